"""The beams and delays in which a channel is sparse, and the way back from them.

Both are oversampled twice, so that a path between two of them still falls into few.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.policies.embedding import Embedding, vectors_of
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.directions import direction_grid, enough_directions
from pagnn_lightning.radio.measures import power

OVERSAMPLING = 2
PLACES = 5  # The numbers that tell the gate where a beam is.
SHAPES_PER_AXIS = 2
FFT_FROM_ANTENNAS = 33  # Below that, a product with the matrix is faster.
RIDGE = 1e-3  # Of the largest eigenvalue. Antennas close together leave some near zero.
FEWEST_DELAYS = 32


class Frame:
    """From ``[..., antenna, subcarrier]`` to ``[..., delay, beam]`` and back, for one input.

    Args:
        edges: The input, ``[feature, sample, user, polarization, antenna, subcarrier]``.
        panel: The antennas of one polarisation.
        delay_share: The part of all delays that is kept, or None on a narrowband link.
        side_information: What the gates know of the whole link.
        embedding: Gives the beams, if they are not plane waves.

    Attributes:
        places: ``[place, beam]``: the beams' own, and then the side information.
        shapes: ``[shape, 1, 1, 1, antenna, subcarrier]``: what the tapers are sums of.
    """

    def __init__(
        self,
        edges: Tensor,
        panel: AntennaArray,
        delay_share: float | None,
        side_information: Sequence[float],
        embedding: Embedding | None = None,
    ) -> None:
        self._beams = _beams_of(panel, embedding, edges.dtype, edges.device)
        self._delays = Delays(edges, delay_share) if delay_share else None
        own = self._beams.places
        self.places = torch.cat([own, *(value * own[:1] for value in side_information)])
        subcarriers = edges.shape[-1] if delay_share else None
        self.shapes = _taper_shapes(panel, subcarriers, edges.dtype, edges.device)

    def analyse(self, values: Tensor) -> Tensor:
        return self._beams.analyse((self._delays.analyse(values) if self._delays else values).mT)

    def synthesise(self, beams: Tensor) -> Tensor:
        values = self._beams.synthesise(beams).mT
        return self._delays.synthesise(values) if self._delays else values


class Beams:
    """The beams of one polarisation's antennas, each of unit norm.

    A uniform array has evenly spaced sines, and any other the directions of the paper's embedding.

    Attributes:
        places: ``[PLACES, beam]``: a constant, 1/N, how near endfire it is (twice), and how high.
    """

    def __init__(
        self, panel: AntennaArray, own: Embedding | None, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.antennas, self._matrices = panel.antennas, None
        matrix: Tensor | None
        if own:
            vectors = vectors_of(own, panel, own.per_antenna * panel.antennas)
            across = torch.linspace(0, 1, len(vectors))
            up, matrix = 0 * across, vectors.mH / math.sqrt(panel.antennas)
        elif isinstance(panel, UniformArray):
            self._grid = panel.grid
            self._padded = [OVERSAMPLING * size for size in panel.grid]
            *rows, columns = (2 * torch.fft.fftfreq(size) for size in self._padded)
            up, across = torch.cartesian_prod(*rows or [torch.zeros(1)], columns).T
            is_small = panel.antennas < FFT_FROM_ANTENNAS
            matrix = (
                self.analyse(torch.eye(panel.antennas, dtype=torch.cdouble)) if is_small else None
            )
        else:
            azimuth, elevation = direction_grid(enough_directions(panel), panel.is_level)
            up, across = elevation.sin(), azimuth.sin() * elevation.cos()
            matrix = panel.steering(azimuth, elevation).mH / math.sqrt(panel.antennas)
        if matrix is not None:
            pair = (
                matrix,
                _inverse(matrix, RIDGE if own or not isinstance(panel, UniformArray) else 0),
            )
            self._matrices = [part.to(device, dtype).resolve_conj().contiguous() for part in pair]
        ones = torch.ones_like(across)
        places = torch.stack([ones, ones / panel.antennas, across.abs(), across**8, up])
        self.places = places.to(device, dtype.to_real())

    def analyse(self, values: Tensor) -> Tensor:
        """``[..., antenna]`` to ``[..., beam]``."""
        if self._matrices:
            return values.contiguous() @ self._matrices[0]
        scaled = values.unflatten(-1, self._grid) / math.sqrt(self.antennas)
        return torch.fft.fftn(scaled, self._padded).flatten(-len(self._grid))

    def synthesise(self, beams: Tensor) -> Tensor:
        """``[..., beam]`` to the ``[..., antenna]`` whose beams are nearest to them."""
        if self._matrices:
            return beams @ self._matrices[1]
        padded = torch.fft.ifftn(beams.unflatten(-1, self._padded), self._padded)
        values = padded[(..., *map(slice, self._grid))] * math.sqrt(self.antennas)
        return values.flatten(-len(self._grid))


@lru_cache(maxsize=64)
@torch.inference_mode(False)  # What validation puts in the cache, training has to differentiate.
def _beams_of(
    panel: AntennaArray, own: Embedding | None, dtype: torch.dtype, device: torch.device
) -> Beams:
    return Beams(panel, own, dtype, device)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _taper_shapes(
    panel: AntennaArray, subcarriers: int | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A slope and a bow across the panel, up it, and along the band if there is one."""
    _, across, up = panel.positions().T[..., None]
    shapes = []
    for axis in (across, up, *([torch.arange(subcarriers).double()] if subcarriers else [])):
        offset = axis - axis.mean()
        slope = offset / offset.square().mean().sqrt().clamp(min=1e-6)
        shapes += [slope, slope.square() - slope.square().mean()]
    return torch.stack(torch.broadcast_tensors(*shapes))[:, None, None, None].to(device, dtype)


def _inverse(matrix: Tensor, ridge: float) -> Tensor:
    """The right inverse of ``[antenna, beam]``, damped where no plane wave reaches."""
    gram = matrix @ matrix.mH
    damping = ridge * torch.linalg.matrix_norm(gram, 2) * torch.eye(len(gram))
    return torch.linalg.solve(gram + damping, matrix).mH


class Delays:
    """Each user's strongest delays. They follow the SRS, so a timing offset needs no training.

    Args:
        srs: ``[subframe, sample, user, polarization, antenna, subcarrier]``.
        share: The part of all delays that is kept.
    """

    def __init__(self, srs: Tensor, share: float) -> None:
        self.subcarriers = srs.shape[-1]
        self._all = OVERSAMPLING * self.subcarriers
        kept = min(self._all, max(FEWEST_DELAYS, round(share * self._all)))
        profile = power(torch.fft.ifft(srs.detach(), self._all)).sum((0, 3, 4), keepdim=True)
        self._strongest = profile.topk(kept).indices

    def analyse(self, values: Tensor) -> Tensor:
        """``[..., subcarrier]`` to ``[..., delay]``."""
        delays = torch.fft.ifft(values, self._all, norm="ortho")
        return delays.gather(-1, self._strongest.expand(*values.shape[:-1], -1))

    def synthesise(self, delays: Tensor) -> Tensor:
        """The way back, with nothing at the other delays."""
        whole = delays.new_zeros(*delays.shape[:-1], self._all)
        whole = whole.scatter_(-1, self._strongest.expand(delays.shape), delays)
        return torch.fft.fft(whole, norm="ortho")[..., : self.subcarriers]
