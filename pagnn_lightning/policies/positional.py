"""Positional attention: ρ(n, n′) = f_A(EB(n, n′)), the paper's contribution."""

import math
from functools import lru_cache

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, plane_wave
from pagnn_lightning.solvers.convolution import toeplitz_product


def embed_lags(array: AntennaArray, directions: int) -> Tensor:
    """EB of each distinct lag, real parts then imaginary: ``[lag, 2 × directions]``.

    A level array uses the paper's angles 2π(m − 1)/M. Any other has to tell elevations apart
    too, so its directions are a Fibonacci lattice on the sphere.
    """
    step = torch.arange(directions, dtype=torch.float64)
    if array.is_level:
        azimuth, elevation = 2 * math.pi * step / directions, 0 * step
    else:
        azimuth = math.pi * (3 - math.sqrt(5)) * step
        elevation = ((2 * step + 1) / directions - 1).asin()
    waves = plane_wave(array.lags(), azimuth, elevation).T
    return torch.cat([waves.real, waves.imag], 1)


class PositionalAttention(nn.Module):
    """Σₙ′ f_A(EB(n, n′)) ⊙ d[n′], with one filter for each feature.

    f_A is one linear layer, evaluated once per distinct lag. It starts at zero.

    Args:
        features: Features of an edge.
        gain: A constant factor on f_A. It changes no model, only how far a step of Adam moves it.
        directions: M, the angles that the embedding samples.
        lag_window: If set, the filter fades linearly to zero at this many half-wavelengths, and
            f_A's bias weighs the mean over antennas. No weight then depends on a lag that
            training never saw, which helps a model to move to a larger array.
    """

    def __init__(
        self, features: int, gain: float = 1.0, directions: int = 128, lag_window: int | None = None
    ) -> None:
        super().__init__()
        check_positive(directions=directions, lag_window=1 if lag_window is None else lag_window)
        self.gain = gain
        self.directions = directions
        self.lag_window = lag_window
        self.weight = nn.Parameter(torch.zeros(features, 2 * directions))
        self.bias = nn.Parameter(torch.zeros(features, 1))

    def lag_filter(self, array: AntennaArray) -> Tensor:
        """The attention coefficient of each distinct lag, ``[feature, lag]``."""
        weight = self.weight
        embedding = _embedding(array, self.directions, self.lag_window, weight.dtype, weight.device)
        level = 1 / array.antennas if self.lag_window else self.gain
        return torch.addmm(self.bias, weight, embedding, beta=level, alpha=self.gain)

    def matrix(self, array: AntennaArray) -> Tensor:
        """The attention matrices A, ``[feature, antenna, antenna]``."""
        pairs = self.lag_filter(array).index_select(1, _pair_lags(array, self.weight.device))
        return pairs.unflatten(1, (array.antennas, array.antennas))

    def pair_weights(self, array: AntennaArray) -> Tensor:
        """The same, stored as the kernel takes it: ``[antenna, antenna, feature]``."""
        by_lag = self.lag_filter(array).T.contiguous()
        pairs = by_lag.index_select(0, _pair_lags(array, self.weight.device))
        return pairs.unflatten(0, (array.antennas, array.antennas))

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        """Aggregate ``[feature, sample, user, antenna]`` along the antennas."""
        rows = edges.flatten(1, 2)  # [feature, sample × user, antenna]
        if isinstance(array, UniformArray) and _fft_is_faster(array, rows.shape[1]):
            return toeplitz_product(self.lag_filter(array), rows, array.grid).view_as(edges)
        return (rows @ self.matrix(array).mT).view_as(edges)


def _fft_is_faster(array: UniformArray, rows: int) -> bool:
    """Fitted to CPU timings. Building the matrix costs about as much as using it on 256 rows."""
    smallest, crossover = (64, 1024) if array.is_level else (128, 3072)
    return array.antennas >= smallest and array.antennas * (1 + 256 / rows) > crossover


# Both caches leave inference mode: what validation puts in them, training has to differentiate.
@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _embedding(
    array: AntennaArray,
    directions: int,
    lag_window: int | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    embedding = embed_lags(array, directions).T
    if lag_window:
        embedding *= (1 - 2 * array.lags().norm(dim=-1) / lag_window).clamp(min=0)
    return embedding.to(device, dtype)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _pair_lags(array: AntennaArray, device: torch.device) -> Tensor:
    return array.lag_index().flatten().to(device)
