"""Tests of a user's payoff: that it compiles faithfully, jumps, and scales as it claims."""
