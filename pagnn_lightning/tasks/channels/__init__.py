"""The two tasks on a MU-MISO link: channel estimation and precoding."""
