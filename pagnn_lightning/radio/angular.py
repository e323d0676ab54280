"""The angular domain of a uniform array: a 1-D DFT for a ULA and a 2-D one for a UPA."""

import math

import torch
from torch import Tensor

Grid = tuple[int, ...]


def grid_axes(grid: Grid) -> tuple[int, ...]:
    """The trailing axes that a grid occupies."""
    return tuple(range(-len(grid), 0))


def to_angles(vectors: Tensor, grid: Grid, bins: Grid | None = None) -> Tensor:
    """Correlate with unit-norm steering vectors, so white noise keeps its variance in each bin.

    Args:
        vectors: ``[..., antenna]``.
        grid: The array's shape.
        bins: Angles along each axis; by default the array's shape, which makes it unitary.

    Returns:
        ``[..., *bins]``.
    """
    spectrum = torch.fft.fftn(vectors.unflatten(-1, grid), s=bins or grid, dim=grid_axes(grid))
    return spectrum * math.prod(grid) ** -0.5


def crop(values: Tensor, grid: Grid) -> Tensor:
    """The leading ``grid``-sized corner of the trailing axes."""
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        values = values.narrow(axis, 0, size)
    return values
