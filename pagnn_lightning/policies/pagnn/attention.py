"""Positional attention, the paper's contribution."""

from functools import lru_cache

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError, check_positive, warn_out_of_range
from pagnn_lightning.policies.embedding import Embedding, vectors_of
from pagnn_lightning.policies.pagnn.embedding import embedding
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.directions import aliases, enough_directions
from pagnn_lightning.solvers.convolution import toeplitz_product


class PositionalAttention(nn.Module):
    """y[n] = Σₙ′ f_A(EB(n, n′)) ⊙ d[n′]: a filter along the antennas for each feature.

    f_A is one linear layer, evaluated once per distinct lag. It starts at zero.

    Args:
        features: Features of an edge.
        gain: A constant factor on f_A. It changes no model, only how far a step of Adam moves it.
        directions: M, the angles that the embedding samples. A ULA needs about 4N.
        lag_window: If set, the filter fades linearly to zero at this many half-wavelengths, and
            f_A's bias weighs the mean over antennas. No weight then depends on a lag that
            training never saw, which helps a model to move to a larger array.
        embedding: Replaces the paper's along the antennas. Each pair of them is then a lag, and
            a ``lag_window`` holds only along subcarriers.

    Example:
        >>> from pagnn_lightning.radio import UniformArray
        >>> attention, array = PositionalAttention(features=8), UniformArray(16)
        >>> attention(torch.randn(8, 100, 16), array).shape  # [feature, ..., antenna]
        torch.Size([8, 100, 16])
        >>> attention.matrix(array).shape
        torch.Size([8, 16, 16])
    """

    def __init__(
        self,
        features: int,
        gain: float = 1.0,
        directions: int = 128,
        lag_window: int | None = None,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__()
        check_positive(gain=gain, directions=directions)
        check_positive(lag_window=1 if lag_window is None else lag_window)
        self.embedding = embedding
        self.gain = gain
        self.directions = directions
        self.lag_window = lag_window
        self.weight = nn.Parameter(torch.zeros(features, 2 * directions))
        self.bias = nn.Parameter(torch.zeros(features, 1))
        self._has_warned = False

    def restart_with(self, directions: int) -> None:
        """Start f_A at zero for that many directions. An optimiser that holds it stays valid."""
        self.directions = directions
        self.weight.data = self.weight.new_zeros(len(self.weight), 2 * directions)
        self.weight.grad = None

    def lag_filter(self, array: AntennaArray) -> Tensor:
        """ρ = f_A(EB) at each distinct lag, ``[feature, lag]``."""
        weight = self.weight
        if own := self._own_embedding(array):
            vectors = _own_vectors(own, array, self.directions, weight.device)
            mixed = torch.complex(*weight.float().chunk(2, 1)).conj()[:, None] * vectors.T
            return self.gain * ((mixed @ vectors.conj()).real.flatten(1).to(weight) + self.bias)
        self._warn_if_aliased(array)
        waves = embedding(array, self.directions, self.lag_window, weight.dtype, weight.device)
        level = 1 / array.antennas if self.lag_window else self.gain
        return torch.addmm(self.bias, weight, waves, beta=level, alpha=self.gain)

    def pair_lags(self, array: AntennaArray) -> Tensor:
        """Each antenna pair's place in the filter, ``[antenna × antenna]``."""
        if self._own_embedding(array):
            return torch.arange(array.antennas**2, device=self.weight.device)
        return _pair_lags(array, self.weight.device)

    def matrix(self, array: AntennaArray) -> Tensor:
        """The attention matrices A[n, n′] = ρ(n, n′), ``[feature, antenna, antenna]``."""
        pairs = self.lag_filter(array).index_select(1, self.pair_lags(array))
        return pairs.unflatten(1, (array.antennas, array.antennas))

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        """Aggregate real ``[feature, ..., antenna]`` along the antennas."""
        if (len(edges), edges.shape[-1]) != (len(self.weight), array.antennas):
            raise InputError(
                f"The attention takes [{len(self.weight)} features, ..., {array.antennas} antennas]"
                f", but is given {list(edges.shape)}."
            )
        rows = edges[:, None].flatten(1, -2)  # [feature, row, antenna]
        is_toeplitz = not self._own_embedding(array)
        if is_toeplitz and isinstance(array, UniformArray) and _fft_is_faster(array, rows.shape[1]):
            return toeplitz_product(self.lag_filter(array), rows, array.grid).view_as(edges)
        return (rows @ self.matrix(array).mT).view_as(edges)

    def _own_embedding(self, array: AntennaArray) -> Embedding | None:
        return self.embedding if array.elements == "antennas" else None

    def _warn_if_aliased(self, array: AntennaArray) -> None:
        if not self._has_warned and aliases(array, self.directions, self.lag_window):
            self._has_warned = True
            warn_out_of_range(
                f"{self.directions} directions alias on this array of {array.antennas} "
                f"{array.elements}, which needs {enough_directions(array, self.lag_window)}; train "
                "with that many (directions: auto), or with a lag_window."
            )


def _fft_is_faster(array: UniformArray, rows: int) -> bool:
    """Fitted to CPU timings. Building the matrix costs about as much as using it on 256 rows."""
    smallest, crossover = (64, 1024) if array.is_level else (128, 3072)
    return array.antennas >= smallest and array.antennas * (1 + 256 / rows) > crossover


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # What validation puts in the cache, training has to differentiate.
def _pair_lags(array: AntennaArray, device: torch.device) -> Tensor:
    """The lag of each antenna pair, ``[antenna × antenna]``."""
    return array.lag_index().flatten().to(device, non_blocking=True)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _own_vectors(own: Embedding, array: AntennaArray, count: int, device: torch.device) -> Tensor:
    return vectors_of(own, array, count).to(device, torch.complex64)
