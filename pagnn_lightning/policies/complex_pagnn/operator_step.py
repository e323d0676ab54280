"""The step that pulls the features back to the pilots, where those are fewer than the antennas.

    d ← d + E x + B x − WΦ(d + A d)

Here x = Wy is the network's input, E is the map that embeds it, and A and B are small learned maps
of the features. Without them this is a step of gradient descent on ‖Ey − Φd‖², which replaces the
part of d that the pilots see by what was received. So WΦ is a second attention over the antennas,
given by the link and not learned.
"""

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.complex_pagnn.layers import UPDATE_SCALE, ComplexLinear
from pagnn_lightning.policies.pairs import Pair, block_matrix, map_last_axis
from pagnn_lightning.radio.operator import Operator

PANEL, ANTENNA = 4, 5  # Axes of the edges.


class PilotAttention:
    """WΦ on pairs ``[2, feature, sample, user, panel, antenna, subcarrier]``.

    Attributes:
        input_gain: The factor that gives x a mean power of 1.
    """

    def __init__(self, operator: Operator, like: Tensor) -> None:
        def parts(matrix: Tensor) -> Pair:
            real, imag = torch.view_as_real(matrix).to(like, non_blocking=True).unbind(-1)
            return Pair(real, imag)

        self._to_pilots = block_matrix(parts(operator.matrix))
        self._from_pilots = block_matrix(parts(operator.back_projection))
        self.input_gain = operator.estimated_power.to(like, non_blocking=True).rsqrt()

    def __call__(self, edges: Tensor) -> Tensor:
        vectors = Pair(*edges.flatten(PANEL, ANTENNA).mT)
        seen = map_last_axis(self._from_pilots, map_last_axis(self._to_pilots, vectors))
        return seen.stacked().mT.reshape(edges.shape)


class OperatorStep(nn.Module):
    """The equation above. ``mixes_parts`` is as for :class:`ComplexLinear`."""

    def __init__(self, inputs: int, width: int, mixes_parts: bool) -> None:
        super().__init__()
        self.of_edges = ComplexLinear(width, width, mixes_parts, UPDATE_SCALE)  # A
        self.of_input = ComplexLinear(inputs, width, mixes_parts, UPDATE_SCALE)  # B

    def forward(
        self, edges: Tensor, inputs: Tensor, embedded: Tensor, attention: PilotAttention
    ) -> Tensor:
        """From d, x, Ex and WΦ."""
        return edges + embedded + self.of_input(inputs) - attention(edges + self.of_edges(edges))
