"""The terms of a structured note: their meaning, their file, and the schedule that they make."""
