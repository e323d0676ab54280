"""Limited feedback: how a user puts its channel into a few bits, and what they then tell."""
