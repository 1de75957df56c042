# Targets from the problem's formula.
name: exact
