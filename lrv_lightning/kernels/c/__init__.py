"""Portable source, for export."""
