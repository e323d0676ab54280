"""The networks in real arithmetic on one link, for engines that have no complex numbers."""
