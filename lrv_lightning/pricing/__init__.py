"""Saved pricers: their format, their checks on contracts, prices and Greeks."""
