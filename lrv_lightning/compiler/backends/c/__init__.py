"""The one writer of C, for the export and for CUDA."""
