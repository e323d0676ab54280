"""Products with Toeplitz and block-Toeplitz matrices, as zero-padded FFTs."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, crop, grid_axes
from pagnn_lightning.solvers.transforms import gradient_is_transformed, is_transformed

CACHED_VALUES = 2**18  # Transformed at once on a CPU, so that their spectra stay in its cache.


def toeplitz_product(taps: Tensor, rows: Tensor, grid: Grid) -> Tensor:
    """Σₙ′ taps[n − n′] · rows[n′], with one filter for each feature.

    Args:
        taps: ``[feature, lag]``, with the lags from 1 − N to N − 1 along each axis of the grid.
        rows: Real ``[feature, row, antenna]``.
        grid: The array's shape.
    """
    dtype = torch.promote_types(rows.dtype, torch.float32)
    taps = taps[:, None].unflatten(-1, [2 * size - 1 for size in grid]).to(dtype)
    padded = torch.nn.functional.pad(taps, (0, 1) * len(grid))
    circular = padded.roll([1 - size for size in grid], grid_axes(grid))  # Lag 0 comes first.
    convolve = _convolve if is_transformed() else _Convolution.apply
    return convolve(circular, rows.unflatten(-1, grid).to(dtype), grid).flatten(2).to(rows.dtype)


def _convolve(taps: Tensor, signal: Tensor, grid: Grid) -> Tensor:
    return crop(_signal(_spectrum(taps, grid) * _spectrum(signal, grid), grid), grid)


class _Convolution(torch.autograd.Function):
    """Autograd would take a complex FFT of twice the length for each real one."""

    @staticmethod
    def forward(ctx: Any, taps: Tensor, signal: Tensor, grid: Grid) -> Tensor:
        result = signal.new_empty(signal.shape)
        response, spectra = _spectrum(taps, grid), []
        for part in _parts(signal):
            spectra.append(_spectrum(signal[part], grid))
            result[part] = crop(_signal(spectra[-1] * response[part], grid), grid)
        ctx.save_for_backward(taps, signal, response, *spectra)
        ctx.grid = grid
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        taps, signal, response, *spectra = ctx.saved_tensors
        grid = ctx.grid
        if gradient_is_transformed(gradient):
            pull_back = torch.func.vjp(partial(_convolve, grid=grid), taps, signal)[1]
            return *pull_back(gradient), None
        d_response, d_signal = torch.empty_like(response), gradient.new_empty(gradient.shape)
        adjoint = response.conj().resolve_conj()
        for part, spectrum in zip(_parts(gradient), spectra, strict=True):
            d_product = _spectrum(gradient[part], grid)
            d_response[part] = (spectrum.conj() * d_product).sum(1, keepdim=True)
            d_signal[part] = crop(_signal(d_product.mul_(adjoint[part]), grid), grid)
        return _signal(d_response, grid), d_signal, None


def _parts(signal: Tensor) -> list[slice]:
    step = max(1, CACHED_VALUES // max(1, signal[0].numel())) if signal.is_cpu else len(signal)
    return [slice(first, first + step) for first in range(0, len(signal), step)]


def _spectrum(signal: Tensor, grid: Grid) -> Tensor:
    return torch.fft.rfftn(signal, [2 * size for size in grid], grid_axes(grid))


def _signal(spectrum: Tensor, grid: Grid) -> Tensor:
    return torch.fft.irfftn(spectrum, [2 * size for size in grid], grid_axes(grid))
