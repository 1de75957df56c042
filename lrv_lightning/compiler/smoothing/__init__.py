"""Passes that average a payoff over a small cloud around each sample."""
