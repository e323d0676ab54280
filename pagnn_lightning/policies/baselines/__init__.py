"""The networks that the paper compares PA-GNN with."""
