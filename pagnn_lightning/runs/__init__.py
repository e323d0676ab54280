"""What a run is: its settings, and all else that decides its result."""
