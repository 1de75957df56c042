"""A run: its plan, its start, the loop, checkpoints, several processes, and `fit`."""
