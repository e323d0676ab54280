"""Adaptive positional attention: this project's extension of PA-GNN."""
