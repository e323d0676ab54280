"""What SRS shows by itself: its noise, its motion, and whether it fits an array."""
