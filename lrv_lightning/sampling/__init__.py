"""Standard normal point sets, and the seeds that they come from."""
