"""The receiver, which applies a model to a user's SRS. Start at ``pipeline.py``."""
