"""Complex arithmetic on pairs: real tensors ``[2, ...]`` of a real and an imaginary part.

``torch.compile`` generates no code for complex tensors, and ONNX has none. So the networks compute
on pairs, and the same code then trains, compiles and exports.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.policies.constants import constant
from pagnn_lightning.radio.angular import Grid, crop, grid_axes
from pagnn_lightning.radio.devices import without_autocast

FFT_FROM_POINTS = 33  # For fewer, a product with the DFT's matrix is faster.


def to_pairs(values: Tensor) -> Tensor:
    """Complex ``[...]`` to ``[2, ...]``."""
    return torch.stack([values.real, values.imag])


def to_complex(pairs: Tensor) -> Tensor:
    """``[2, ...]`` to complex ``[...]``, in at least single precision."""
    real, imaginary = pairs.to(torch.promote_types(pairs.dtype, torch.float32))
    return torch.complex(real, imaginary)


def conjugate(pairs: Tensor) -> Tensor:
    real, imaginary = pairs
    return torch.stack([real, -imaginary])


def times_j(pairs: Tensor) -> Tensor:
    real, imaginary = pairs
    return torch.stack([-imaginary, real])


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """a·b = Re(a)·b + Im(a)·jb, entry by entry. If one of them is smaller, let it be ``b``."""
    real, imaginary = a
    return torch.addcmul(real * b, imaginary, times_j(b))


@without_autocast
def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """``[2, ..., n]`` times one matrix ``[2, n, m]``."""
    real, imaginary = matrix
    return rows @ real + times_j(rows) @ imaginary


def dft(values: Tensor, grid: Grid, bins: Grid) -> Tensor:
    """The DFT of a line or a plane of N points, scaled by 1/√N. It is unitary if bins = grid.

    Args:
        values: ``[2, ..., point]``, with the points row by row.
        grid: The number of points along each axis.
        bins: The number of bins along each axis. With more bins than points it is oversampled.

    Returns:
        ``[2, ..., bin]``.
    """
    if _uses_matrix(grid):
        return matmul(values, _dft_matrix(grid, bins, False, values.dtype, values.device))
    return to_pairs(_fft(to_complex(values), grid, bins))


def inverse_dft(spectrum: Tensor, grid: Grid, bins: Grid) -> Tensor:
    """``[2, ..., bin]`` to the ``[2, ..., point]`` whose :func:`dft` is nearest to it."""
    if _uses_matrix(grid):
        return matmul(spectrum, _dft_matrix(grid, bins, True, spectrum.dtype, spectrum.device))
    return to_pairs(_inverse_fft(to_complex(spectrum), grid, bins))


def _uses_matrix(grid: Grid) -> bool:
    """PyTorch's FFT is complex, so a graph that is compiled or exported takes the matrix."""
    return math.prod(grid) < FFT_FROM_POINTS or torch.compiler.is_compiling()


def _fft(values: Tensor, grid: Grid, bins: Grid) -> Tensor:
    scaled = values.unflatten(-1, grid) / math.sqrt(math.prod(grid))
    return torch.fft.fftn(scaled, bins, grid_axes(grid)).flatten(-len(grid))


def _inverse_fft(spectrum: Tensor, grid: Grid, bins: Grid) -> Tensor:
    padded = torch.fft.ifftn(spectrum.unflatten(-1, bins), dim=grid_axes(grid))
    return crop(padded, grid).flatten(-len(grid)) * math.sqrt(math.prod(grid))


@constant
def _dft_matrix(
    grid: Grid, bins: Grid, is_inverse: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if is_inverse:
        matrix = _inverse_fft(torch.eye(math.prod(bins), dtype=torch.cdouble), grid, bins)
    else:
        matrix = _fft(torch.eye(math.prod(grid), dtype=torch.cdouble), grid, bins)
    return to_pairs(matrix).to(device, dtype)
