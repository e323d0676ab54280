"""A user's file as the source of channels. Start at ``source.py``."""
