"""The beams and delays in which a channel is sparse, and the way back from them.

Both are oversampled twice, so that a path between two of them still falls into few. All values
here are pairs.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.embedding import Embedding, vectors_of
from pagnn_lightning.policies.pairs import dft, inverse_dft, matmul, to_pairs
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.directions import direction_grid, enough_directions

OVERSAMPLING = 2
PLACES = 5  # The numbers that tell the gate where a beam is.
SHAPES_PER_AXIS = 2  # A slope and a bow.
RIDGE = 1e-3  # Of the largest eigenvalue. Antennas close together leave some near zero.
FEWEST_DELAYS = 32


class Frame:
    """From ``[2, ..., antenna, subcarrier]`` to ``[2, ..., delay, beam]`` and back, for one input.

    Args:
        edges: The input, ``[2, feature, sample, user, panel, antenna, subcarrier]``.
        panel: The antennas of one panel, or of one polarisation.
        delay_share: The part of all delays that is kept. With None, the last axis stays as it is.
        conditions: Numbers that the gates know of the whole link.
        embedding: Gives the beams, if they are not plane waves.

    Attributes:
        places: ``[place, beam]``: the beams' own, and then the conditions.
        shapes: ``[2, shape, 1, 1, 1, antenna, subcarrier]``: what the tapers are sums of.
    """

    def __init__(
        self,
        edges: Tensor,
        panel: AntennaArray,
        delay_share: float | None = None,
        conditions: Sequence[float] = (),
        embedding: Embedding | None = None,
    ) -> None:
        self.beams = Beams(panel, embedding, edges.dtype, edges.device)
        self.delays, subcarriers = None, None
        if delay_share is not None:
            self.delays, subcarriers = Delays(edges, delay_share), edges.shape[-1]
        self.shapes = _taper_shapes(panel, subcarriers, edges.dtype, edges.device)
        ones = torch.ones_like(self.beams.places[:1])
        self.places = torch.cat([self.beams.places, *(value * ones for value in conditions)])

    def analyse(self, values: Tensor) -> Tensor:
        if self.delays is not None:
            values = self.delays.analyse(values)
        return self.beams.analyse(values.mT.contiguous())

    def synthesise(self, beams: Tensor) -> Tensor:
        values = self.beams.synthesise(beams).mT
        return values if self.delays is None else self.delays.synthesise(values)


class Beams:
    """The beams of one panel, each of unit norm.

    A uniform array has evenly spaced sines, which is a DFT. Any other has the directions of the
    paper's embedding, and a user's own embedding gives the beams itself.

    Attributes:
        places: ``[PLACES, beam]``: a constant, 1/N, how near endfire it is (twice), and how high.
    """

    def __init__(
        self, panel: AntennaArray, own: Embedding | None, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.places = _beam_places(panel, own, dtype, device)
        self._grid: Grid | None = None
        if own is None and isinstance(panel, UniformArray):
            self._grid = panel.grid
        else:
            self._matrix, self._inverse = _beam_matrices(panel, own, dtype, device)

    def analyse(self, values: Tensor) -> Tensor:
        """``[2, ..., antenna]`` to ``[2, ..., beam]``."""
        if self._grid is None:
            return matmul(values, self._matrix)
        return dft(values, self._grid, _oversampled(self._grid))

    def synthesise(self, beams: Tensor) -> Tensor:
        """``[2, ..., beam]`` to the ``[2, ..., antenna]`` whose beams are nearest to them."""
        if self._grid is None:
            return matmul(beams, self._inverse.mT)
        return inverse_dft(beams, self._grid, _oversampled(self._grid))


class Delays:
    """Each user's strongest delays. They follow the input, so a timing offset needs no training.

    Args:
        edges: ``[2, feature, sample, user, panel, antenna, subcarrier]``.
        share: The part of all delays that is kept.
    """

    def __init__(self, edges: Tensor, share: float) -> None:
        self._line = (edges.shape[-1],)
        self._bins = _oversampled(self._line)
        (delays,) = self._bins
        kept = min(delays, max(FEWEST_DELAYS, round(share * delays)))
        spectrum = dft(edges.detach(), self._line, self._bins)
        profile = spectrum.square().sum((0, 1, 4, 5), keepdim=True)  # For each sample and user.
        self._strongest = profile.topk(kept).indices

    def analyse(self, values: Tensor) -> Tensor:
        """``[2, ..., subcarrier]`` to ``[2, ..., delay]``. All the delays would keep the power."""
        spectrum = dft(values, self._line, self._bins)
        strongest = self._strongest.expand(*values.shape[:-1], -1)
        return spectrum.gather(-1, strongest) / math.sqrt(OVERSAMPLING)

    def synthesise(self, delays: Tensor) -> Tensor:
        """The way back, with nothing at the other delays."""
        spectrum = delays.new_zeros(*delays.shape[:-1], *self._bins)
        strongest = self._strongest.expand(delays.shape)
        spectrum.scatter_(-1, strongest, math.sqrt(OVERSAMPLING) * delays)
        return inverse_dft(spectrum, self._line, self._bins)


def _oversampled(grid: Grid) -> Grid:
    return tuple(OVERSAMPLING * size for size in grid)


def _directions(panel: AntennaArray) -> tuple[Tensor, Tensor]:
    """The azimuths and elevations of the beams of an array that is not uniform."""
    return direction_grid(enough_directions(panel), panel.is_level)


@constant
def _beam_places(
    panel: AntennaArray, own: Embedding | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """They follow from the sines of each beam's direction, across the panel and up it."""
    if own is not None:  # Its beams have only a rank.
        across = torch.linspace(0, 1, own.per_antenna * panel.antennas)
        up = torch.zeros_like(across)
    elif isinstance(panel, UniformArray):
        rows = 1 if panel.is_level else OVERSAMPLING * panel.rows
        columns = OVERSAMPLING * panel.columns
        up, across = 2 * torch.cartesian_prod(torch.fft.fftfreq(rows), torch.fft.fftfreq(columns)).T
    else:
        azimuth, elevation = _directions(panel)
        up, across = elevation.sin(), azimuth.sin() * elevation.cos()
    ones = torch.ones_like(across)
    return torch.stack([ones, ones / panel.antennas, across.abs(), across**8, up]).to(device, dtype)


@constant
def _beam_matrices(
    panel: AntennaArray, own: Embedding | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Two matrices ``[2, antenna, beam]``: that of the beams, and the transpose of its inverse.

    The inverse is damped where no beam reaches.
    """
    if own is None:
        vectors = panel.steering(*_directions(panel))
    else:
        vectors = vectors_of(own, panel, own.per_antenna * panel.antennas)
    matrix = vectors.mH / math.sqrt(panel.antennas)
    gram = matrix @ matrix.mH
    damping = RIDGE * torch.linalg.matrix_norm(gram, 2) * torch.eye(len(gram))
    inverse = torch.linalg.solve(gram + damping, matrix).mH
    return torch.stack([to_pairs(matrix), to_pairs(inverse.mT)]).to(device, dtype)


@constant
def _taper_shapes(
    panel: AntennaArray, subcarriers: int | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A slope and a bow across the panel, up it, and along the subcarriers if there are any."""
    _, across, up = panel.positions().T
    coordinates = [across[:, None], up[:, None]]  # [antenna, subcarrier]
    if subcarriers is not None:
        coordinates.append(torch.arange(subcarriers).double())
    shapes = []
    for coordinate in coordinates:
        offset = coordinate - coordinate.mean()
        slope = offset / offset.square().mean().sqrt().clamp(min=1e-6)
        shapes += [slope, slope.square() - slope.square().mean()]
    stacked = torch.stack(torch.broadcast_tensors(*shapes))[:, None, None, None]
    return to_pairs(stacked.cdouble()).to(device, dtype)
