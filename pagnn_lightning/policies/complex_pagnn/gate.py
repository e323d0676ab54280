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

FLOOR = 0.1  # A beam with less power than this counts as empty.
PANEL, DELAY, BEAM = -3, -2, -1


class Gate(nn.Module):
    """Multiplies the pairs ``[2, feature, sample, user, panel, delay, beam]`` by 1 + g.

    The panels share g, which is complex.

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
        # The second layer also sees the first's means along these, which tell it the noise.
        self.mean_dims = (BEAM, DELAY) if has_delays else (BEAM,)
        invariants = 2 * features if sees_input else 0
        self.first = _random_weights(hidden, invariants + places)
        self.second = _random_weights(hidden, (1 + len(self.mean_dims)) * hidden)
        self.last = nn.Parameter(torch.zeros(2 * features, hidden))

    def forward(self, beams: Tensor, places: Tensor) -> Tensor:
        """``places`` is ``[place, beam]``."""
        real, imaginary = beams
        inputs = [places[:, None, None, None, None]]
        if self.sees_input:
            inputs = [_invariants(real, imaginary), *inputs]
        hidden = silu(map_features(self.first, inputs))
        means = [hidden.mean(dim, keepdim=True) for dim in self.mean_dims]
        hidden = silu(map_features(self.second, [hidden, *means]))
        gains = map_features(self.last, [hidden]).to(beams.dtype)
        if self.bound is not None:
            gains = self.bound * (gains / self.bound).tanh()
        gain_real, gain_imaginary = gains.chunk(2)
        turned = torch.stack([-imaginary, real])  # j · beams
        return beams.addcmul(gain_real, beams).addcmul(gain_imaginary, turned)


def _invariants(real: Tensor, imaginary: Tensor) -> Tensor:
    """Each feature's log power, and the coherence a·b*/power of each two features a and b."""
    power = FLOOR + (real.square() + imaginary.square()).mean(PANEL, keepdim=True)
    a_real, b_real = real.chunk(2)
    a_imaginary, b_imaginary = imaginary.chunk(2)
    a_power, b_power = power.chunk(2)
    mean_power = (a_power + b_power) / 2
    product_real = a_real * b_real + a_imaginary * b_imaginary
    product_imaginary = a_imaginary * b_real - a_real * b_imaginary
    coherence_real = product_real.mean(PANEL, keepdim=True) / mean_power
    coherence_imaginary = product_imaginary.mean(PANEL, keepdim=True) / mean_power
    return torch.cat([power.log(), coherence_real, coherence_imaginary])


def _random_weights(outputs: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) / math.sqrt(inputs))
