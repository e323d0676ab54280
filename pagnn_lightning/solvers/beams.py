"""A user's own beams on any array: a DFT along a line of antennas, and eigenmodes across lines.

A panel's rows and polarisations see a user almost alike, so a few eigenmodes hold its power.
An array of unknown geometry has lines of one antenna, which leaves only the eigenmodes.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.measures import power

TESTED_DELAYS = 32  # A user's strongest. The others hold little but noise.
# A DFT concentrates 0.2 to 0.7 of what eigenmodes do, and under 0.1 if the ports are shuffled.
MIN_DFT_SHARE = 0.15
MIN_EVIDENCE = 1.3  # Eigenmodes must concentrate the SRS this many times as much as they do noise.


def lines_of(array: AntennaArray) -> Tensor:
    """The ports as ``[line, antenna]``, in evenly spaced lines that are as long as can be."""
    ports, panel = torch.arange(array.antennas), array.panel
    if not isinstance(panel, UniformArray):
        return ports[:, None]
    grid = ports.view(-1, panel.rows, panel.columns)
    return (grid if panel.columns >= panel.rows else grid.mT).flatten(0, 1)


def own_modes(srs: Tensor) -> Tensor:
    """The eigenmodes across lines, as columns: ``[vector, line, mode]``.

    Args:
        srs: ``[vector, line, ..., antenna, tooth]``, in units of the noise.
    """
    lines = srs.shape[1]
    if lines == 1:
        return srs.new_ones(len(srs), 1, 1)
    cells = torch.fft.fft2(srs.detach(), norm="ortho").flatten(2)
    # Beams and delays that hold only noise would blur the modes, so they hardly count.
    excess = 1 - (1 + lines**-0.5) / power(cells).mean(1, keepdim=True).clamp(min=1e-6)
    covariance = (cells * excess.clamp(min=0.01)) @ cells.mH
    return torch.linalg.eigh(covariance.to(torch.complex128))[1].to(srs.dtype)


def follows_lines(srs: Tensor) -> bool:
    """Whether plane waves run along the lines of SRS ``[vector, line, antenna, tooth]``.

    They don't if the ports are in another order, or are not calibrated. The SRS is in units of the
    noise. If it shows too little, they are taken to.
    """
    by_dft, by_modes = _concentration(srs)
    by_chance = _concentration_of_noise(srs.shape[1:])
    return by_modes < MIN_EVIDENCE * by_chance or by_dft >= MIN_DFT_SHARE * (by_modes - by_chance)


def _concentration(srs: Tensor) -> tuple[float, float]:
    """How far a DFT along the lines lowers the mean log power, and how far all ports' modes do."""
    delays = torch.fft.fft(srs, norm="ortho")
    strongest = power(delays).sum((1, 2), keepdim=True).topk(min(TESTED_DELAYS, srs.shape[-1]))[1]
    delays = delays.gather(-1, strongest.expand(*srs.shape[:3], -1))

    def in_modes(values: Tensor) -> Tensor:
        _, strengths, rows = torch.linalg.svd(values.flatten(2), full_matrices=False)
        return strengths[..., None] * rows

    def spread(values: Tensor) -> float:
        return float(power(values).log1p().sum()) / delays.numel()

    across = delays.flatten(2)
    plain = (torch.linalg.eigh(across @ across.mH)[1].mH @ across).view_as(delays)
    in_beams = torch.fft.fft(plain, dim=2, norm="ortho")
    return spread(plain) - spread(in_beams), spread(plain) - spread(in_modes(delays.flatten(1, 2)))


@lru_cache(maxsize=16)
def _concentration_of_noise(shape: tuple[int, ...]) -> float:
    """Modes that are fitted to a vector concentrate even its noise."""
    generator, vectors = torch.Generator().manual_seed(0), max(1, 2**17 // math.prod(shape))
    return _concentration(torch.randn(vectors, *shape, dtype=torch.cfloat, generator=generator))[1]
