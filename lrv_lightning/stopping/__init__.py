"""Optimal stopping: what is known on each date, how a rule is learned, and what it loses."""
