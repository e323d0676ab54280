"""The sliding sub-arrays of a ULA or a UPA, on which a few plane waves have a low rank."""

import math
from functools import lru_cache
from itertools import product

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.receiver.thresholds import MIN_SIDE

MAX_WINDOW = 32  # Antennas in a sub-array.
WINDOW_ENTRIES = 2**22  # Held at once.
ROUNDS = 10
LOADING = 0.6  # Of the weaker modes' mean. Less would fit the noise, and more would leave leakage.


@lru_cache(maxsize=16)
def window_for(grid: Grid) -> Grid:
    """The largest sub-array that the grid holds as many times as it has antennas, or ``()``.

    On a grid that is too small for that, each place counts twice: forwards and backwards.
    """

    def places(window: Grid) -> int:
        return math.prod(whole - part + 1 for whole, part in zip(grid, window, strict=True))

    shapes = product(*(range(1, min(size, MAX_WINDOW) + 1) for size in grid))
    windows = [window for window in shapes if MIN_SIDE <= math.prod(window) <= MAX_WINDOW]
    fitting = [window for window in windows if math.prod(window) <= places(window)]
    fitting = fitting or [window for window in windows if math.prod(window) <= 2 * places(window)]
    return max(fitting, key=lambda sides: (math.prod(sides), min(sides)), default=())


def in_parts(vectors: Tensor) -> tuple[Tensor, ...]:
    """So few of ``[vector, antenna]`` at a time that their windows fit into memory."""
    return vectors.split(max(1, WINDOW_ENTRIES // (vectors.shape[1] * MAX_WINDOW)))


def windows_of(vectors: Tensor, grid: Grid) -> Tensor:
    """``[vector, place, antenna of the sub-array]``, from ``[vector, antenna]``."""
    windows = vectors.unflatten(1, grid)
    for axis, size in enumerate(window_for(grid), start=1):
        windows = windows.unfold(axis, size, 1)
    return windows.reshape(len(vectors), -1, math.prod(window_for(grid)))


def covariance_over(windows: Tensor) -> Tensor:
    """Each vector's, forwards and backwards."""
    forwards = windows.mT @ windows.conj() / windows.shape[1]
    return (forwards + forwards.flip(1, 2).conj()) / 2


def refined(vectors: Tensor, is_guessed: Tensor, grid: Grid) -> Tensor:
    """Move some antennas of ``[vector, antenna]`` to where they add least to the weak modes.

    Each round takes their most likely values under the covariance that the last has left. That
    resolves paths within one beam, whose leakage would otherwise pass for noise.
    """
    units = torch.eye(len(is_guessed), dtype=vectors.dtype)[is_guessed]
    places, parts = windows_of(units, grid), []
    for part in in_parts(vectors):
        for _ in range(ROUNDS):
            windows = windows_of(part, grid)
            strengths, modes = torch.linalg.eigh(covariance_over(windows))
            weak = strengths[:, : modes.shape[1] // 2].mean(1, keepdim=True)
            floor = LOADING * weak + 1e-12 * strengths[:, -1:] + 1e-30
            inverse = modes / (strengths + floor)[:, None] @ modes.mH
            curvature = torch.einsum("dpi,vij,epj->vde", places, inverse, places)
            slopes = torch.einsum("dpi,vij,vpj->vd", places, inverse, windows)
            part = part - torch.linalg.solve(curvature, slopes) @ units
        parts.append(part)
    return torch.cat(parts)
