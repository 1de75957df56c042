"""PyTorch itself as the back end: for GPUs, for what cannot be compiled, and as the oracle."""
