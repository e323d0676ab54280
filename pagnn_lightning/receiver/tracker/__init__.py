"""Following users from one sounding to the next. Start at ``channel_tracker.py``."""
