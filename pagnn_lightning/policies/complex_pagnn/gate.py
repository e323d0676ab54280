"""The gate: positional attention that depends on the input.

A constant gain on each beam is a filter along the antennas, as in the paper. Here a small real
network finds each beam's gain from the beams of the same user. It is given only what turning the
user's phase leaves unchanged.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pagnn_lightning.policies.pagnn.layers import map_features
from pagnn_lightning.policies.pairs import Pair

FLOOR = 0.1  # A beam with less power than this counts as empty.
PANEL, DELAY, BEAM = -3, -2, -1


class Gate(nn.Module):
    """Multiplies complex ``[feature, sample, user, panel, delay, beam]`` by a complex 1 + g.

    Args:
        features: An even number of them.
        places: How many features describe a beam's direction and the link's conditions.
        hidden: Units of its two hidden layers.
        has_delays: Whether there are several delays.
        bound: The limit on the real and imaginary part of g, if any.
        sees_input: If not, g depends on those features alone.
        joins_panels: Whether the panels share g, which then depends on them all.
    """

    def __init__(
        self,
        features: int,
        places: int,
        hidden: int,
        has_delays: bool,
        bound: float | None,
        sees_input: bool,
        joins_panels: bool = True,
    ) -> None:
        super().__init__()
        self.bound, self.sees_input, self.joins_panels = bound, sees_input, joins_panels
        # The second layer also sees the first's means along these, which tell it the noise.
        self.mean_dims = (BEAM, DELAY) if has_delays else (BEAM,)
        invariants = 2 * features if sees_input else 0
        self.first = _random_weights(hidden, invariants + places)
        self.second = _random_weights(hidden, (1 + len(self.mean_dims)) * hidden)
        self.last = nn.Parameter(torch.zeros(2 * features, hidden))

    def forward(self, beams: Pair, places: Tensor) -> Pair:
        """``places`` is ``[place, beam]``."""
        inputs = [places[:, None, None, None, None]]
        if self.sees_input:
            inputs = [_invariants(beams, self.joins_panels), *inputs]
        hidden = _silu(map_features(self.first, inputs))
        means = [_mean(hidden, dim) for dim in self.mean_dims]
        hidden = _silu(map_features(self.second, [hidden, *means]))
        dtype = beams.real.dtype  # Mixed precision ends here.
        if self.bound is None:
            gains = map_features(self.last, [hidden]).to(dtype)
        else:  # b·tanh(x/b) = 2b·σ(2x/b) − b. On some processors the sigmoid is ten times as fast.
            logits = map_features(self.last * (2 / self.bound), [hidden]).to(dtype)
            gains = (2 * self.bound * logits.sigmoid()).sub_(self.bound)
        real, imag = gains.chunk(2)
        return beams * Pair(1 + real, imag)


def _invariants(beams: Pair, joins_panels: bool) -> Tensor:
    """What a common phase leaves unchanged, as real ``[2 × feature, ...]``.

    These are each feature's log power, and the coherence 2·a·b*/(|a|² + |b|²) of each feature a in
    the first half with its partner b in the second.
    """

    def pooled(values: Tensor) -> Tensor:
        return _mean(values, PANEL) if joins_panels else values

    power = FLOOR + pooled(beams.power())
    a, b = beams.chunk(2)
    a_power, b_power = power.chunk(2)
    inverse_power = 2 * (a_power + b_power).reciprocal()
    product = a.times_conjugate(b)
    coherence = product.map(lambda part: pooled(part) * inverse_power)
    return torch.cat([power.log(), coherence.real, coherence.imag])


def _silu(values: Tensor) -> Tensor:
    """In place, and so within the cache, unless a gradient needs the values."""
    return silu(values, inplace=not values.requires_grad)


def _mean(values: Tensor, dim: int) -> Tensor:
    """``Tensor.mean``, whose gradient would take one more pass over all the values."""
    count = values.shape[dim]
    return values if count == 1 else values.sum(dim, keepdim=True) / count


def _random_weights(outputs: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) / math.sqrt(inputs))
