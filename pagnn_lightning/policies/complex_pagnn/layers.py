"""One update of the features d: pairs ``[2, feature, sample, user, panel, antenna, subcarrier]``.

    m = t₂ · synthesise(gate(analyse(t₁ · P d)))       positional attention, on beams and delays
    u[k] = ½ Σⱼ c[k, j] / √(1 + |c[k, j]|²) · V d[j]   with c[k, j] = mean(Q d[k] · (K d[j])*)
    d ← d + C [m, u]

The gate weighs each beam alone. The learned tapers t let it compare a beam with its neighbours,
as a monopulse receiver does. A panel is one polarisation of the array. A narrowband link has one
subcarrier and one delay.

Every map is complex and has no bias. So turning one user's input by a phase turns that user's
output alike, and changes no other's.
"""

import math

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.complex_pagnn.frames import Frame
from pagnn_lightning.policies.complex_pagnn.gate import Gate
from pagnn_lightning.policies.pairs import conjugate, multiply, times_j
from pagnn_lightning.radio.devices import without_autocast

FEATURE, SAMPLE, USER = 1, 2, 3
UPDATE_SCALE, TAPER_SCALE = 0.3, 0.5  # A layer starts near the identity.


class ComplexLinear(nn.Module):
    """The same complex map of every edge's features, on pairs ``[2, feature, ...]``.

    With ``mixes_parts`` it is any real map of their real and imaginary parts, as in the paper.
    """

    def __init__(self, inputs: int, outputs: int, mixes_parts: bool, scale: float = 1) -> None:
        super().__init__()
        self.mixes_parts = mixes_parts
        columns = 2 * inputs if mixes_parts else inputs
        weight = torch.randn(outputs, columns, 2) * scale / math.sqrt(2 * columns)
        self.weight = nn.Parameter(weight)

    @without_autocast
    def forward(self, edges: Tensor) -> Tensor:
        if self.mixes_parts:
            edges = torch.cat([edges, conjugate(edges)], FEATURE)
        weight = self.weight.to(edges.dtype).movedim(-1, 0)
        block = torch.cat([weight, times_j(weight)], -1).flatten(0, 1)  # [[Re, −Im], [Im, Re]]
        outputs = block @ edges.reshape(block.shape[1], -1)
        return outputs.view(2, -1, *edges.shape[2:])


class ComplexLayer(nn.Module):
    """Positional attention by the gate and, if ``between_users``, attention over the users.

    Args:
        width: Complex features of an edge.
        gate: Weighs the beams.
        shapes: The number of shapes in a taper, or 0 for no tapers.
        between_users: Whether it has the sum u.
        mixes_parts: As for :class:`ComplexLinear`.
    """

    def __init__(
        self, width: int, gate: Gate, shapes: int, between_users: bool, mixes_parts: bool
    ) -> None:
        super().__init__()
        self.width, self.gate, self.between_users = width, gate, between_users
        maps, sums = (4, 2) if between_users else (1, 1)  # P, Q, K and V; and m and u.
        self.process = ComplexLinear(width, maps * width, mixes_parts)
        self.combine = ComplexLinear(sums * width, width, mixes_parts, UPDATE_SCALE)
        self.taper = ComplexLinear(shapes, 2 * width, False, TAPER_SCALE) if shapes else None

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        messages = self.process(edges)
        if not self.between_users:
            return edges + self.combine(self._over_antennas(messages, frame))
        messages, query, key, value = messages.split(self.width, FEATURE)
        sums = [self._over_antennas(messages, frame), attend_to_users(query, key, value)]
        return edges + self.combine(torch.cat(sums, FEATURE))

    def _over_antennas(self, messages: Tensor, frame: Frame) -> Tensor:
        def gated(values: Tensor) -> Tensor:
            return frame.synthesise(self.gate(frame.analyse(values), frame.places))

        if self.taper is None:
            return gated(messages)
        real, imaginary = self.taper(frame.shapes)
        before, after = torch.stack([1 + real, imaginary]).chunk(2, FEATURE)
        return multiply(gated(multiply(messages, before)), after)


class WithinUsers(nn.Module):
    """A second attention, among the antennas of one user. They lie side by side."""

    def __init__(self, width: int, user_antennas: int, mixes_parts: bool) -> None:
        super().__init__()
        self.user_antennas = user_antennas
        self.process = ComplexLinear(width, 3 * width, mixes_parts)
        self.combine = ComplexLinear(width, width, mixes_parts, UPDATE_SCALE)

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        # Each user becomes a sample, whose users are its antennas.
        by_user = edges.unflatten(USER, (-1, self.user_antennas)).flatten(SAMPLE, USER)
        query, key, value = self.process(by_user).chunk(3, FEATURE)
        return edges + self.combine(attend_to_users(query, key, value)).view(edges.shape)


class UserPositions(nn.Module):
    """An embedding along users: each one's features get factors of its own."""

    def __init__(self, width: int, users: int) -> None:
        super().__init__()
        self.factors = nn.Parameter(torch.zeros(width, 1, users, 1, 1, 1, 2))

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        return edges + multiply(edges, self.factors.to(edges.dtype).movedim(-1, 0))


@without_autocast
def attend_to_users(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """u, for each feature alone. Its weights keep the phase of the scores, and are below 1.

    With a user's real and imaginary parts in one row, Re(q·k*) is the dot product of the rows of q
    and k, and Im(q·k*) is that of q and jk. So one real product gives both parts of c.
    """

    def as_rows(pairs: Tensor) -> Tensor:  # [feature, sample, user, 2 × entry]
        return pairs.movedim(0, USER).flatten(USER)

    def with_turned(pairs: Tensor) -> Tensor:  # The users' rows, and then those of j times each.
        return torch.cat([as_rows(pairs), as_rows(times_j(pairs))], -2)

    entries = math.prod(value.shape[USER + 1 :])
    scores = as_rows(query) @ with_turned(key).mT / entries
    scores = scores.unflatten(-1, (2, -1))  # [feature, sample, user, 2, user]
    weights = scores * (4 + 4 * scores.square().sum(-2, keepdim=True)).rsqrt()
    sums = weights.flatten(-2) @ with_turned(value)
    return sums.unflatten(-1, (2, *value.shape[USER + 1 :])).movedim(USER, 0)
