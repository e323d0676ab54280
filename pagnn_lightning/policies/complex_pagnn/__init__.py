"""Complex PA-GNN: this project's extension of the paper's network."""
