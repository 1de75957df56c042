"""Numerical helpers that payoffs and formulas share. They know no contract."""
