"""Applying a model to a user's SRS. Start at ``pipeline.py``."""
