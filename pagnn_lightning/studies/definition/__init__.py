"""What a study file says: its methods, its sweep and its metrics."""
