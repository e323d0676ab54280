"""Sweeps of runs, with their tables and figures."""
