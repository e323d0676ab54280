"""How many directions it takes to tell an array's lags apart.

The paper spaces M = 128 directions evenly in angle. Their sines lie 2π/M apart at broadside, so
the plane waves from them repeat after about M/π half-wavelengths. On a longer array, a weight for
a short lag comes back at a long one, and no sum of those waves is a short filter.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray

PAPER_DIRECTIONS = 128
ALIASING_SHARE = math.pi / 4  # With less of what an array needs, the first alias is in its reach.


def direction_grid(directions: int, is_level: bool) -> tuple[Tensor, Tensor]:
    """Their azimuths and elevations in radians, in float64.

    A level array uses the paper's angles φₘ = 2π(m − 1)/M. Any other has to tell elevations apart
    too, so its directions are a Fibonacci lattice on the sphere.
    """
    step = torch.arange(directions, dtype=torch.float64)
    if is_level:
        return 2 * math.pi * step / directions, 0 * step
    return math.pi * (3 - math.sqrt(5)) * step, ((2 * step + 1) / directions - 1).asin()


def enough_directions(array: AntennaArray, lag_window: int | None = None) -> int:
    """A multiple of the paper's M: 4N for a ULA and 8N for a UPA, half a wavelength apart."""
    return PAPER_DIRECTIONS * max(1, math.ceil(_needed(array, lag_window) / PAPER_DIRECTIONS))


def aliases(array: AntennaArray, directions: int, lag_window: int | None = None) -> bool:
    """Whether that many directions are too few for the array's lags within the window."""
    return directions < ALIASING_SHARE * _needed(array, lag_window)


def window(lags: Tensor, lag_window: int) -> Tensor:
    """1 at lag 0, falling linearly to 0 at ``lag_window`` half-wavelengths: ``[lag]``."""
    return (1 - 2 * lags.norm(dim=-1) / lag_window).clamp(min=0)


@lru_cache(maxsize=1024)
def _needed(array: AntennaArray, lag_window: int | None) -> int:
    """The directions that it takes to tell apart the array's lags within the window."""
    lags = array.lags()
    if lag_window:
        lags = lags[window(lags, lag_window) > 0]
    if array.is_level:  # 4 for each half-wavelength of the aperture.
        needed = 8 * float(lags.norm(dim=-1).max())
    else:  # 8 for each half-wavelength square of the array's largest face.
        needed = 8 * float((2 * lags.amax(0) + 1).topk(2).values.prod())
    return min(round(needed), 8 * len(lags))  # A sparse array has few lags to tell apart.
