"""Checkpoints and weight files: their format, what they may hold, and those that are shipped."""
