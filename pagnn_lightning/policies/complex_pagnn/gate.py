"""The gate: positional attention that depends on the input.

A constant gain on each beam is a filter along the antennas, as in the paper. Here a small real
network finds each beam's gain from the beams of the same user. It is given only what turning the
user's phase leaves unchanged.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pagnn_lightning.policies.kernel import gating
from pagnn_lightning.policies.pagnn.layers import map_features

FLOOR = 0.1  # A beam with less power than this counts as empty.
POLARIZATION, DELAY, BEAM = -3, -2, -1


class Gate(nn.Module):
    """Multiplies complex ``[feature, sample, user, polarization, delay, beam]`` by 1 + g.

    Args:
        features: An even number of them.
        places: The numbers that describe a beam's place.
        hidden: Units of its two hidden layers.
        has_delays: Whether there are several delays.
        bound: The limit on the real and imaginary part of g, if any.
        sees_input: If not, g depends on the place alone.
    """

    def __init__(
        self,
        features: int,
        places: int,
        hidden: int,
        has_delays: bool,
        bound: float | None,
        sees_input: bool,
    ) -> None:
        super().__init__()
        self.bound, self.sees_input = bound, sees_input
        self.first = _random(hidden, 2 * features * sees_input + places)
        self.second = _random(hidden, (2 + has_delays) * hidden)
        self.last = nn.Parameter(torch.zeros(2 * features, hidden))

    def forward(self, beams: Tensor, places: Tensor) -> Tensor:
        """``places`` is ``[place, beam]``."""
        inputs = beams, places, self.first, self.second, self.last
        if self.sees_input and gating.serves(*inputs):
            return gating.weigh(self._weigh, self.bound, FLOOR, *inputs)
        return self._weigh(*inputs)

    def gains(self, real: Tensor, imaginary: Tensor, places: Tensor, *weights: Tensor) -> Tensor:
        """The real parts of g, then the imaginary ones. The polarisations share them."""
        first, second, last = weights
        places = places[:, None, None, None, None]
        seen = [_invariants(real, imaginary), places] if self.sees_input else [places]
        hidden = silu(map_features(first, seen))
        axes = (BEAM, DELAY)[: second.shape[1] // len(second) - 1]
        means = [hidden.mean(axis, keepdim=True) for axis in axes]
        hidden = silu(map_features(second, [hidden, *means]))
        gains = map_features(last, [hidden]).to(real.dtype)
        return self.bound * (gains / self.bound).tanh() if self.bound else gains

    def _weigh(self, beams: Tensor, places: Tensor, *weights: Tensor) -> Tensor:
        gains = self.gains(beams.real, beams.imag, places, *weights)
        return beams * (1 + torch.complex(*gains.chunk(2)))


def _invariants(real: Tensor, imaginary: Tensor) -> Tensor:
    """Each feature's log power, and the coherence a·b*/power of each pair of features."""
    power = FLOOR + (real.square() + imaginary.square()).mean(POLARIZATION, keepdim=True)
    (a_re, b_re), (a_im, b_im), (a_power, b_power) = (x.chunk(2) for x in (real, imaginary, power))
    products = a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im
    pair_power = (a_power + b_power) / 2
    coherence = [part.mean(POLARIZATION, keepdim=True) / pair_power for part in products]
    return torch.cat([power.log(), *coherence])


def _random(outputs: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) / math.sqrt(inputs))
