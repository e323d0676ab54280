"""Closed-form and iterative algorithms, as batched functions of tensors."""
