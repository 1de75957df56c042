"""From a PyTorch function to a graph of scalar nodes."""
