"""Vector code for this processor."""
