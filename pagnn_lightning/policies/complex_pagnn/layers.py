"""One update of the features d, ``[feature, sample, user, polarization, antenna, subcarrier]``.

    m = t₂ · synthesise(gate(analyse(t₁ · P d)))       positional attention, on beams and delays
    u[k] = ½ Σⱼ c[k, j] / √(1 + |c[k, j]|²) · V d[j]   with c[k, j] = mean(Q d[k] · (K d[j])*)
    d ← d + C [m, u]

The gate weighs each beam alone. The learned tapers t let it compare a beam with its neighbours,
as a monopulse receiver does. A narrowband link has one subcarrier and one delay.

Every map is complex and has no bias. So turning one user's input by a phase turns that user's
output alike, and changes no other's.
"""

import math

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.complex_pagnn.frames import Frame
from pagnn_lightning.policies.complex_pagnn.gate import Gate
from pagnn_lightning.policies.kernel import gating
from pagnn_lightning.radio.measures import power

UPDATE_SCALE, TAPER_SCALE = 0.3, 0.5  # A layer starts near the identity.


class ComplexLinear(nn.Module):
    """The same complex map of every edge's features.

    With ``mixes_parts`` it is any real map of their real and imaginary parts, as in the paper.
    """

    def __init__(self, inputs: int, outputs: int, mixes_parts: bool, scale: float = 1) -> None:
        super().__init__()
        self.inputs, self.mixes_parts = inputs, mixes_parts
        inputs *= 1 + mixes_parts
        # Real numbers, since optimisers and weight files know no others.
        self.weight = nn.Parameter(torch.randn(outputs, inputs, 2) * scale / math.sqrt(2 * inputs))

    def forward(self, edges: Tensor) -> Tensor:
        if self.mixes_parts:
            edges = torch.cat([edges, edges.conj()])
        matrix = torch.view_as_complex(self.weight.to(edges.dtype.to_real()))
        return (matrix @ edges.flatten(1)).view(-1, *edges.shape[1:])


class ComplexLayer(nn.Module):
    """Positional attention by the gate and, if ``between_users``, attention over the users."""

    def __init__(
        self, width: int, gate: Gate, shapes: int, between_users: bool, mixes_parts: bool
    ) -> None:
        super().__init__()
        self.gate, self.between_users = gate, between_users
        self.process = ComplexLinear(width, (1 + 3 * between_users) * width, mixes_parts)
        self.combine = ComplexLinear((1 + between_users) * width, width, mixes_parts, UPDATE_SCALE)
        self.taper = ComplexLinear(shapes, 2 * width, False, TAPER_SCALE) if shapes else None

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        messages, *for_users = self.process(edges).split(len(edges))
        before, after = self.tapers(frame)
        beams = self.gate(frame.analyse(before * messages), frame.places)
        messages = after * frame.synthesise(beams)
        if self.between_users:
            messages = torch.cat([messages, attend_to_users(*for_users)])
        return edges + self.combine(messages)

    def tapers(self, frame: Frame) -> tuple[Tensor, ...]:
        """t₁ and t₂ of each feature, which broadcast against the edges."""
        if self.taper is None:
            return (torch.ones_like(frame.shapes[:1]),) * 2
        return (1 + self.taper(frame.shapes)).chunk(2)


class WithinUsers(nn.Module):
    """A second attention, among the antennas of one user. They lie side by side."""

    def __init__(self, width: int, user_antennas: int, mixes_parts: bool) -> None:
        super().__init__()
        self.user_antennas = user_antennas
        self.process = ComplexLinear(width, 3 * width, mixes_parts)
        self.combine = ComplexLinear(width, width, mixes_parts, UPDATE_SCALE)

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        own = self.process(edges).view(3, len(edges), -1, self.user_antennas, *edges.shape[3:])
        return edges + self.combine(attend_to_users(*own).view(edges.shape))


class UserPositions(nn.Module):
    """An embedding along users: each one's features get factors of its own."""

    def __init__(self, width: int, users: int) -> None:
        super().__init__()
        self.factors = nn.Parameter(torch.zeros(width, 1, users, 1, 1, 1, 2))

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        return edges * (1 + torch.view_as_complex(self.factors.to(edges.dtype.to_real())))


def attend_to_users(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """u, for each feature alone. Its weights keep the phase of the scores, and are below 1."""
    flat = (part.flatten(3) for part in (query, key, value))
    return gating.attend(_attend, *flat).view(value.shape)


def _attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    score = query @ key.mH / key.shape[-1]  # [feature, sample, user, user]
    return (score * (4 + 4 * power(score)).rsqrt()) @ value
