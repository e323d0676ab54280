"""The beams and delays in which a channel is sparse, and the way back from them.

Both are oversampled twice, so that a path between two of them still falls into few.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.embedding import Embedding, vectors_of
from pagnn_lightning.policies.pairs import DFT, Pair, block_matrix, map_last_axis
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.directions import direction_grid, enough_directions

OVERSAMPLING = 2
PLACES = 5  # How many features describe a beam's direction to the gate. See ``Beams.places``.
SHAPES_PER_AXIS = 2  # A taper has a linear and a quadratic term along each axis.
RIDGE = 1e-3  # Of the largest eigenvalue. Antennas close together leave some near zero.
FEWEST_DELAYS = 32
Conditions = Sequence[float | Tensor]  # A tensor among them holds one number, or one a beam.


class Frame:
    """The oversampled transform from ``[..., antenna, subcarrier]`` to ``[..., delay, beam]``.

    It is built for one input, whose strongest delays it keeps. ``analyse`` is the transform, and
    ``synthesise`` the way back.

    Args:
        edges: The input, ``[2, feature, sample, user, panel, antenna, subcarrier]``.
        panel: The antennas of one panel, or of one polarisation. Any further entries of that axis,
            such as a surface's direct path, have no place on it, and are in no beam.
        delay_share: The part of all delays that is kept. With None, the last axis stays as it is.
        conditions: Numbers that the gates know of the whole link.
        embedding: Gives the beams, if they are not plane waves.

    Attributes:
        places: ``[feature, beam]``: :attr:`Beams.places`, and then the conditions.
        shapes: ``[shape, 1, 1, 1, antenna, subcarrier]``: the basis functions of the tapers.
    """

    def __init__(
        self,
        edges: Tensor,
        panel: AntennaArray,
        delay_share: float | None = None,
        conditions: Conditions = (),
        embedding: Embedding | None = None,
    ) -> None:
        self.beams = Beams(panel, embedding, edges.dtype, edges.device)
        self.delays, subcarriers = None, None
        if delay_share is not None:
            self.delays, subcarriers = Delays(edges, delay_share), edges.shape[-1]
        self.shapes = _taper_shapes(panel, subcarriers, edges.dtype, edges.device)
        self._placed, self._unplaced = panel.antennas, edges.shape[-2] - panel.antennas
        self.shapes = self._padded(self.shapes)
        ones = torch.ones_like(self.beams.places[:1])
        self.places = torch.cat([self.beams.places, *(value * ones for value in conditions)])

    def analyse(self, values: Pair) -> Pair:
        if self._unplaced:
            values = values.map(lambda part: part[..., : self._placed, :])
        if self.delays is not None:
            values = self.delays.analyse(values)
        return self.beams.analyse(values.map(_transposed))

    def synthesise(self, beams: Pair) -> Pair:
        values = self.beams.synthesise(beams).map(_transposed)
        if self.delays is not None:
            values = self.delays.synthesise(values)
        return values.map(self._padded)

    def _padded(self, values: Tensor) -> Tensor:
        """``[..., antenna, subcarrier]``, with zeros for the entries that have no place."""
        return pad(values, (0, 0, 0, self._unplaced)) if self._unplaced else values


class Beams:
    """The beams of one panel, each of unit norm.

    A uniform array has evenly spaced sines, which is a DFT. Any other has the directions of the
    paper's embedding, and a user's own embedding gives the beams itself.

    Attributes:
        places: ``[PLACES, beam]``: 1, 1/N, |u|, u⁸ and v. Here u and v are the sines of a beam's
            direction across the panel and up it, so u⁸ marks the beams near endfire.
    """

    def __init__(
        self,
        panel: AntennaArray,
        embedding: Embedding | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.places = _beam_places(panel, embedding, dtype, device)
        self._dft = None
        if embedding is None and isinstance(panel, UniformArray):
            gain = math.sqrt(OVERSAMPLING ** len(panel.grid))  # For beams of unit norm.
            self._dft = DFT(panel.grid, _oversampled(panel.grid), gain)
        else:
            self._to_beams, self._from_beams = _beam_matrices(panel, embedding, dtype, device)

    def analyse(self, values: Pair) -> Pair:
        """``[..., antenna]`` to ``[..., beam]``."""
        if self._dft is None:
            return map_last_axis(self._to_beams, values)
        return self._dft.analyse(values)

    def synthesise(self, beams: Pair) -> Pair:
        """``[..., beam]`` to the ``[..., antenna]`` whose beams are nearest to them."""
        if self._dft is None:
            return map_last_axis(self._from_beams, beams)
        return self._dft.synthesise(beams)


class Delays:
    """Each user's strongest delays. They follow the input, so a timing offset needs no training.

    Args:
        edges: ``[2, feature, sample, user, panel, antenna, subcarrier]``.
        share: The part of all delays that is kept.
    """

    def __init__(self, edges: Tensor, share: float) -> None:
        subcarriers = edges.shape[-1]
        delays = OVERSAMPLING * subcarriers
        kept = min(delays, max(FEWEST_DELAYS, round(share * delays)))
        self._dft = DFT((subcarriers,), (delays,))
        power = self._dft.analyse(Pair(*edges.detach())).power()
        profile = power.sum((3, 4), keepdim=True).sum(0, keepdim=True)  # Of each sample and user.
        self._strongest = profile.topk(kept).indices

    def analyse(self, values: Pair) -> Pair:
        """``[..., subcarrier]`` to ``[..., delay]``."""
        return self._dft.analyse(values, self._strongest)

    def synthesise(self, delays: Pair) -> Pair:
        """The way back, with nothing at the other delays."""
        return self._dft.synthesise(delays, self._strongest)


def _transposed(values: Tensor) -> Tensor:
    return values.mT


def _oversampled(grid: Grid) -> Grid:
    return tuple(OVERSAMPLING * size for size in grid)


def _directions(panel: AntennaArray) -> tuple[Tensor, Tensor]:
    """The azimuths and elevations of the beams of an array that is not uniform."""
    return direction_grid(enough_directions(panel), panel.is_level)


@constant
def _beam_places(
    panel: AntennaArray, embedding: Embedding | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """:attr:`Beams.places`, ``[PLACES, beam]``."""
    if embedding is not None:  # Its beams have no direction, so their index stands in for one.
        across = torch.linspace(0, 1, embedding.per_antenna * panel.antennas)
        up = torch.zeros_like(across)
    elif isinstance(panel, UniformArray):
        rows = 1 if panel.is_level else OVERSAMPLING * panel.rows
        columns = OVERSAMPLING * panel.columns
        up, across = 2 * torch.cartesian_prod(torch.fft.fftfreq(rows), torch.fft.fftfreq(columns)).T
    else:
        azimuth, elevation = _directions(panel)
        up, across = elevation.sin(), azimuth.sin() * elevation.cos()
    ones = torch.ones_like(across)
    places = torch.stack([ones, ones / panel.antennas, across.abs(), across**8, up])
    return places.to(device, dtype, non_blocking=True)


@constant
def _beam_matrices(
    panel: AntennaArray, embedding: Embedding | None, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The block matrices to the beams and back. The way back is damped where no beam reaches."""
    if embedding is None:
        vectors = panel.steering(*_directions(panel))
    else:
        vectors = vectors_of(embedding, panel, embedding.per_antenna * panel.antennas)
    to_beams = vectors.conj().resolve_conj() / math.sqrt(panel.antennas)  # [beam, antenna]
    gram = to_beams.mH @ to_beams
    damping = RIDGE * torch.linalg.matrix_norm(gram, 2) * torch.eye(len(gram))
    from_beams = torch.linalg.solve(gram + damping, to_beams.mH)

    def as_block(matrix: Tensor) -> Tensor:
        return block_matrix(Pair(matrix.real, matrix.imag)).to(device, dtype, non_blocking=True)

    return as_block(to_beams), as_block(from_beams)


@constant
def _taper_shapes(
    panel: AntennaArray, subcarriers: int | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A linear and a quadratic function across the panel, up it, and along any subcarriers.

    Each has zero mean. The result is ``[shape, 1, 1, 1, antenna, subcarrier]``.
    """
    _, across, up = panel.positions().T
    coordinates = [across[:, None], up[:, None]]  # [antenna, subcarrier]
    if subcarriers is not None:
        coordinates.append(torch.arange(subcarriers).double())
    shapes = []
    for coordinate in coordinates:
        offset = coordinate - coordinate.mean()
        slope = offset / offset.square().mean().sqrt().clamp(min=1e-6)
        shapes += [slope, slope.square() - slope.square().mean()]
    stacked = torch.stack(torch.broadcast_tensors(*shapes))
    return stacked[:, None, None, None].to(device, dtype, non_blocking=True)
