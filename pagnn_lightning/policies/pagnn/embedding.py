"""EB(n, n′) = [a(φ₁)ₙ a(φ₁)ₙ′*, …, a(φ_M)ₙ a(φ_M)ₙ′*], for the steering vectors a of M directions.

It depends on the lag pₙ − pₙ′ alone, so it is evaluated once for each distinct lag.
"""

from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.arrays import AntennaArray, plane_wave
from pagnn_lightning.radio.directions import direction_grid, window

MAX_ENTRIES = 2**30  # Lags × 2M: 4 GB in float32, which a UPA of 64 × 64 takes.
LAGS_AT_ONCE = 512  # Bounds the float64 intermediates.


def embed_lags(lags: Tensor, directions: int, is_level: bool) -> Tensor:
    """EB of ``[lag, 3]`` in wavelengths, real parts then imaginary: ``[lag, 2 × directions]``."""
    waves = plane_wave(lags, *direction_grid(directions, is_level)).T
    return torch.cat([waves.real, waves.imag], 1)


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # What validation puts in the cache, training has to differentiate.
def embedding(
    array: AntennaArray,
    directions: int,
    lag_window: int | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """EB of the array's distinct lags under the window, if any: ``[2 × directions, lag]``."""
    lags = array.lags()
    if 2 * directions * len(lags) > MAX_ENTRIES:
        raise InputError(
            f"An embedding of {directions:,} directions for {len(lags):,} lags is too large; give "
            "fewer directions, with a lag_window to keep them from aliasing."
        )
    parts = []
    for part in lags.split(LAGS_AT_ONCE):
        waves = embed_lags(part, directions, array.is_level)
        if lag_window:
            waves *= window(part, lag_window)[:, None]
        parts.append(waves.to(device, dtype, non_blocking=True))
    return torch.cat(parts).T
