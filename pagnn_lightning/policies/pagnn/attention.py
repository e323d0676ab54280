"""Positional attention, the paper's contribution: a sum over antennas, weighted by f_A(EB(n, n′)).

EB(n, n′) = [a(φ₁)ₙ a(φ₁)ₙ′*, …, a(φ_M)ₙ a(φ_M)ₙ′*], for the steering vectors a of M directions. It
depends on the lag pₙ − pₙ′ alone, so it is evaluated once for each distinct lag.
"""

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError, check_positive, warn_out_of_range
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.embedding import Embedding, steering_pairs
from pagnn_lightning.policies.pagnn.layers import Aggregation
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, plane_wave
from pagnn_lightning.radio.directions import aliases, direction_grid, enough_directions, window
from pagnn_lightning.solvers.convolution import toeplitz_product

MAX_ENTRIES = 2**30  # Lags × 2M: 4 GB in float32, which a UPA of 64 × 64 takes.
LAGS_AT_ONCE = 512  # Bounds the float64 intermediates.


class PositionalAttention(Aggregation):
    """The paper's sum y[n] = Σₙ′ f_A(EB(n, n′)) ⊙ m[n′] of the messages m over the antennas n′.

    EB(n, n′) holds a[n]·a[n′]* for the steering vectors a of M directions, as real and imaginary
    parts. f_A is one linear layer, which starts at zero. The sum is not divided by N.

    Args:
        features: The number of features of a message.
        gain: A constant factor on f_A. It changes no model, only how far a step of Adam moves it.
        directions: M. A ULA of N antennas needs about 4N. A UPA's lie on a Fibonacci sphere.
        lag_window: If set, the filter fades linearly to zero at this many half-wavelengths, and
            f_A's bias weighs the mean over antennas. No weight then depends on a lag that training
            never saw, which helps a model to move to a larger array.
        embedding: Replaces the paper's. Each pair of antennas then has a weight of its own.

    Example:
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
        if lag_window is not None:
            check_positive(lag_window=lag_window)
            if embedding is not None:
                raise InputError("A lag_window fades the paper's embedding, so give no other.")
        self.gain = gain
        self.directions = directions
        self.lag_window = lag_window
        self.embedding = embedding
        self.weight = nn.Parameter(torch.zeros(features, 2 * directions))
        self.bias = nn.Parameter(torch.zeros(features, 1))
        self._has_warned = False

    def forward(
        self,
        messages: Tensor,
        array: AntennaArray | None,
        dim: int = -1,
        edges: Tensor | None = None,
    ) -> Tensor:
        """Filter real ``[feature, ..., antenna]`` along ``dim``, for the antennas of ``array``."""
        if array is None:
            raise InputError("Give the network an array for each axis with positional attention.")
        features = len(self.weight)
        if (messages.shape[0], messages.shape[dim]) != (features, array.antennas):
            raise InputError(
                f"The attention takes [{features} features, ..., {array.antennas} antennas], "
                f"but is given {list(messages.shape)}."
            )
        along_last = messages.movedim(dim, -1)
        rows = along_last.reshape(features, -1, array.antennas)
        is_toeplitz = self.embedding is None and isinstance(array, UniformArray)
        if is_toeplitz and _fft_is_faster(array, rows.shape[1]):
            sums = toeplitz_product(self.lag_filter(array), rows, array.grid)  # type: ignore[attr-defined]
        else:
            sums = rows @ self.matrix(array).mT
        return sums.view(along_last.shape).movedim(-1, dim)

    def matrix(self, array: AntennaArray) -> Tensor:
        """The attention matrices f_A(EB(n, n′)), real ``[feature, antenna, antenna]``."""
        if self.embedding is not None:
            return self._custom_matrix(self.embedding, array)
        by_pair = self.lag_filter(array).index_select(1, pair_lags(array, self.weight.device))
        return by_pair.unflatten(1, (array.antennas, array.antennas))

    def lag_filter(self, array: AntennaArray) -> Tensor:
        """f_A(EB) at each of ``array.lags()``, real ``[feature, lag]``, for the paper's EB."""
        self._warn_if_aliased(array)
        weight = self.weight
        waves = _embedding(array, self.directions, self.lag_window, weight.dtype, weight.device)
        bias_gain = 1 / array.antennas if self.lag_window else self.gain
        return torch.addmm(self.bias, weight, waves, beta=bias_gain, alpha=self.gain)

    def restart_with(self, directions: int) -> None:
        """Start f_A at zero for that many directions. An optimiser that holds it stays valid."""
        self.directions = directions
        self.weight.data = self.weight.new_zeros(len(self.weight), 2 * directions)
        self.weight.grad = None

    def _custom_matrix(self, embedding: Embedding, array: AntennaArray) -> Tensor:
        """A[n, n′] for a custom embedding: Σₘ uₘ Re(aₘ[n] aₘ[n′]*) + vₘ Im(aₘ[n] aₘ[n′]*)."""
        weight = self.weight
        real, imag = steering_pairs(embedding, array, self.directions, weight.dtype, weight.device)
        u, v = weight[:, None].chunk(2, -1)  # f_A's weights, each [feature, 1, direction].
        sums = (u * real.T + v * imag.T) @ real + (u * imag.T - v * real.T) @ imag
        return self.gain * (sums + self.bias[..., None])

    def _warn_if_aliased(self, array: AntennaArray) -> None:
        if torch.compiler.is_dynamo_compiling():  # A graph can't warn, so the validation does.
            return
        if not self._has_warned and _aliases(array, self.directions, self.lag_window):
            self._has_warned = True
            warn_out_of_range(
                f"{self.directions} directions alias on this array of {array.antennas} "
                f"{array.elements}, which needs {enough_directions(array, self.lag_window)}; train "
                "with that many (directions: auto), or with a lag_window."
            )


def embed_lags(lags: Tensor, directions: int, is_level: bool) -> Tensor:
    """EB of ``[lag, 3]`` in wavelengths, real parts then imaginary: ``[lag, 2 × directions]``."""
    waves = plane_wave(lags, *direction_grid(directions, is_level)).T
    return torch.cat([waves.real, waves.imag], 1)


@constant
def _embedding(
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


@constant
def pair_lags(array: AntennaArray, device: torch.device) -> Tensor:
    """The index of each antenna pair's lag in the filter, ``[antenna × antenna]``."""
    return array.lag_index().flatten().to(device, non_blocking=True)


_aliases = constant(aliases)


def _fft_is_faster(array: AntennaArray, rows: int) -> bool:
    """Fitted to CPU timings. Building the matrix costs about as much as using it on 256 rows."""
    if torch.compiler.is_compiling():  # The FFT is complex, which a compiler or ONNX can't take.
        return False
    smallest, crossover = (64, 1024) if array.is_level else (128, 3072)
    return array.antennas >= smallest and array.antennas * (1 + 256 / rows) > crossover
