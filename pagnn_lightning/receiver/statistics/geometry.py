"""Whether SRS fits the array that it is said to come from."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.combs import Comb

MIN_LINE = 3  # Along fewer antennas, a plane wave can't be told from any other.
TESTED_ENTRIES = 2**16
TESTED_DELAYS = 32  # A user's strongest. The others hold little but noise.
# A DFT concentrates 0.2 to 0.7 of what eigenmodes do, and under 0.1 if the ports are shuffled.
MIN_DFT_SHARE = 0.15
MIN_COHERENCE = 0.45  # Few paths, whose modes beat any DFT, have more. Shuffled ports have less.
MIN_EVIDENCE = 1.3  # Eigenmodes must concentrate the SRS this many times as much as they do noise.


def fits_array(srs: Tensor, array: AntennaArray) -> bool:
    """Whether plane waves run along the array's lines, in SRS ``[vector, port, subcarrier]``.

    They don't if the ports are in another order, or are not calibrated. The SRS is in units of the
    noise. If it shows too little, they are taken to.
    """
    lines = lines_of(array)
    if lines.shape[1] < MIN_LINE or not len(srs):
        return True
    sounded = srs[0].any(0)
    alike = srs[(srs.any(1) == sounded).all(1)][: max(1, TESTED_ENTRIES // srs[0].numel())]
    lined = Comb(alike.to(torch.complex64), sounded).srs[:, lines]
    if _coherence(lined) > MIN_COHERENCE:
        return True
    by_dft, by_modes = _concentration(lined)
    by_chance = _concentration_of_noise(lined.shape[1:])
    return by_modes < MIN_EVIDENCE * by_chance or by_dft >= MIN_DFT_SHARE * (by_modes - by_chance)


def _coherence(srs: Tensor) -> float:
    """How steadily the phase steps along the lines, at the strongest delays. A plane wave has 1."""
    delays = torch.fft.fft(srs, norm="ortho")
    strengths = (power(delays).mean((1, 2)) - 1).clamp(min=0)
    steps = (delays[:, :, 1:] * delays[:, :, :-1].conj()).mean(2)
    along = (steps.sum(1).abs() / srs.shape[1] * (strengths > 3)).sum(1)
    return float((along / (strengths * (strengths > 3)).sum(1).clamp(min=1e-9)).mean())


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
