"""PyTorch itself as the back end: for what cannot be compiled, and as the oracle."""
