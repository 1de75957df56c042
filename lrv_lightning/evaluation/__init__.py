"""Honest errors: the reference, and the baselines beside the learned points."""
