"""The DFT from a grid of one or two axes to a finer grid of bins, and the way back.

A 2-D FFT of the padded grid would also transform the rows that hold only zeros. These take the
last axis first, and a short first axis by a matrix product, which is faster than many tiny FFTs.
"""

from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid

MAX_MATRIX_SIZE = 16  # A longer first axis takes an FFT.


def padded_dft(values: Tensor, bins: Grid) -> Tensor:
    """``fftn(values, bins)``: ``[..., *grid]`` to ``[..., *bins]``."""
    values = torch.fft.fft(values, bins[-1])
    if len(bins) == 1:
        return values
    size = values.shape[-2]
    if size > MAX_MATRIX_SIZE:
        return torch.fft.fft(values, bins[0], -2)
    forward, _ = _matrices(size, bins[0], values.dtype, values.device)
    return forward @ values


def cropped_idft(values: Tensor, grid: Grid) -> Tensor:
    """The leading corner of ``ifftn(values)``: ``[..., *bins]`` to ``[..., *grid]``."""
    if len(grid) == 2 and grid[0] > MAX_MATRIX_SIZE:
        values = torch.fft.ifft(values, dim=-2)[..., : grid[0], :]
    elif len(grid) == 2:
        _, inverse = _matrices(grid[0], values.shape[-2], values.dtype, values.device)
        values = inverse @ values
    return torch.fft.ifft(values)[..., : grid[-1]]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _matrices(
    size: int, bins: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The padded DFT ``[bin, entry]``, and the cropped inverse ``[entry, bin]``."""
    waves = torch.fft.fft(torch.eye(size, dtype=torch.complex128), bins, 0)
    forward, inverse = (
        matrix.contiguous().to(device, dtype, non_blocking=True)
        for matrix in (waves, waves.mH.resolve_conj() / bins)
    )
    return forward, inverse
