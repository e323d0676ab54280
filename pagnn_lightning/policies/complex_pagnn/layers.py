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
from pagnn_lightning.policies.pairs import Pair, block_matrix, split_pairs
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
        self.weight = _complex_weights(outputs, 2 * inputs if mixes_parts else inputs, scale)

    @without_autocast
    def forward(self, edges: Tensor) -> Tensor:
        if self.mixes_parts:
            edges = torch.cat([edges, Pair(*edges).conj().stacked()], FEATURE)
        block = block_matrix(Pair(*self.weight.to(edges.dtype).unbind(-1)))
        outputs = block @ edges.reshape(block.shape[1], -1)
        return outputs.view(2, -1, *edges.shape[2:])


class Tapers(nn.Module):
    """t₁ and t₂ of each feature: 1 plus a complex sum of the frame's shapes."""

    def __init__(self, shapes: int, width: int) -> None:
        super().__init__()
        self.weight = _complex_weights(2 * width, shapes, TAPER_SCALE)

    @without_autocast
    def forward(self, shapes: Tensor) -> list[Pair]:
        sums = self.weight.to(shapes.dtype).movedim(-1, 0) @ shapes.flatten(1)
        real, imag = sums.unflatten(-1, shapes.shape[1:])
        return Pair(1 + real, imag).chunk(2)


def _complex_weights(outputs: int, inputs: int, scale: float) -> nn.Parameter:
    """``[output, input, 2]``. They are real, since optimisers and weight files know no others."""
    return nn.Parameter(torch.randn(outputs, inputs, 2) * scale / math.sqrt(2 * inputs))


class ComplexLayer(nn.Module):
    """Positional attention by the gate and, if ``between_users``, attention over the users.

    Args:
        width: Complex features of an edge.
        gate: Weighs the beams. With None, m is the mean over the antennas, as in a plain GNN.
        shapes: The number of shapes in a taper, or 0 for no tapers.
        between_users: Whether it has the sum u.
        mixes_parts: As for :class:`ComplexLinear`.
    """

    def __init__(
        self, width: int, gate: Gate | None, shapes: int, between_users: bool, mixes_parts: bool
    ) -> None:
        super().__init__()
        self.gate, self.between_users = gate, between_users
        maps = 4 if between_users else 1  # P, Q, K and V, or P alone.
        sums = 2 if between_users else 1  # m and u, or m alone.
        self.process = ComplexLinear(width, maps * width, mixes_parts)
        self.combine = ComplexLinear(sums * width, width, mixes_parts, UPDATE_SCALE)
        self.taper = Tapers(shapes, width) if shapes else None

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        processed = self.process(edges)
        if not self.between_users:
            return edges + self.combine(self._over_antennas(Pair(*processed), frame).stacked())
        messages, query, key, value = split_pairs(processed, 4)
        m, u = self._over_antennas(messages, frame), attend_to_users(query, key, value)
        sums = torch.cat([m.real, u.real, m.imag, u.imag]).unflatten(0, (2, -1))
        return edges + self.combine(sums)

    def _over_antennas(self, messages: Pair, frame: Frame) -> Pair:
        gate = self.gate
        if gate is None:
            return messages.map(lambda part: part.mean(-2, keepdim=True).expand_as(part))

        def gated(values: Pair) -> Pair:
            return frame.synthesise(gate(frame.analyse(values), frame.places))

        if self.taper is None:
            return gated(messages)
        before, after = self.taper(frame.shapes)
        return gated(messages * before) * after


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
        query, key, value = split_pairs(self.process(by_user), 3)
        return edges + self.combine(attend_to_users(query, key, value).stacked()).view(edges.shape)


class UserPositions(nn.Module):
    """An embedding along users: each one's features get factors of its own."""

    def __init__(self, width: int, users: int) -> None:
        super().__init__()
        self.factors = nn.Parameter(torch.zeros(width, 1, users, 1, 1, 1, 2))

    def forward(self, edges: Tensor, frame: Frame) -> Tensor:
        real, imag = self.factors.to(edges.dtype).unbind(-1)
        return (Pair(*edges) * Pair(1 + real, imag)).stacked()


@without_autocast
def attend_to_users(query: Pair, key: Pair, value: Pair) -> Pair:
    """The sum u in the equation above, on ``[feature, sample, user, ...]``.

    Its weights keep the phase of c, and have a magnitude below ½.
    """
    shape = value.real.shape
    entries = math.prod(shape[3:])

    def as_rows(values: Pair) -> Tensor:  # [feature × sample, 2 × user, entry]
        parts = values.map(lambda part: part.reshape(-1, shape[2], entries))
        return torch.cat([parts.real, parts.imag], 1)

    # These matrices are so small that one product of both parts costs little more than one of each.
    products = torch.bmm(as_rows(query), as_rows(key).mT)
    upper, lower = products.chunk(2, 1)
    real_real, real_imag = upper.chunk(2, 2)
    imag_real, imag_imag = lower.chunk(2, 2)
    scores = Pair(real_real + imag_imag, imag_real - real_imag)  # The number of entries times c.
    scale = (entries**2 + scores.power()).rsqrt() / 2
    weights = block_matrix(scores.map(lambda part: scale * part))
    sums = torch.bmm(weights, as_rows(value))
    return Pair(*sums.chunk(2, 1)).map(lambda part: part.view(shape))
