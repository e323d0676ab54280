"""A wide band whose paths have nearly the same delay, as a band of fewer tones.

N subcarriers resolve N delays. If a user's paths lie within a few of those, n ≪ N tones across the
same band hold its whole channel. The map to them has orthonormal rows, so the noise stays white
and keeps its power. A model then takes the n tones as it would any band, in n/N of the time.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from scipy.special import gammainccinv
from torch import Tensor

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import in_full_precision, take, upload
from pagnn_lightning.radio.measures import summed_power

# A window has so many tones, or that times a power of two, and at most half the subcarriers.
MIN_TONES = 96
# The share of a window's delays that the paths may span. Towards its ends a path is distorted.
FILL = 0.25
OUTER_WEIGHT = 1e-4  # That of the delays beyond that share, in the fit of the map.
FALSE_ALARM = 1e-3  # The chance that noise passes for a path of a user, which only costs time.


@dataclass(frozen=True)
class DelayWindow:
    """The delays around the paths of some vectors. A vector is one user of one sample.

    Attributes:
        rows: The vectors' numbers, on the CPU.
        subcarriers: N, those of the band.
        tones: n. If it is N, the window is the whole band and changes nothing.
        centres: The middle of each vector's paths, in turns of phase per subcarrier.
    """

    rows: Tensor
    subcarriers: int
    tones: int
    centres: Tensor

    @classmethod
    def whole(cls, srs: Tensor) -> "DelayWindow":
        """All the delays, for all of ``[vector, ..., subcarrier]``."""
        return cls(torch.arange(len(srs)), srs.shape[-1], srs.shape[-1], torch.zeros(len(srs)))

    @property
    def is_whole(self) -> bool:
        return self.tones == self.subcarriers

    @in_full_precision
    def narrowed(self, values: Tensor) -> Tensor:
        """``[vector, port, subframe, subcarrier]`` to ``[vector, port, subframe, tone]``."""
        if self.is_whole:
            return values
        resampling = upload(_resampling(self.subcarriers, self.tones), values)
        return (values * self._timing(values).conj()) @ resampling.T

    @in_full_precision
    def widened(self, values: Tensor) -> Tensor:
        """The way back, for any two axes between the vectors and the tones."""
        if self.is_whole:
            return values
        resampling = upload(_resampling(self.subcarriers, self.tones), values)
        return (values @ resampling) * self._timing(values)

    def _timing(self, like: Tensor) -> Tensor:
        numbers = torch.arange(self.subcarriers, dtype=torch.float64)
        turns = (self.centres[:, None, None, None] * numbers).frac()
        return upload(phasor(2 * math.pi * turns), like)


def delay_windows(srs: Tensor, mask: Tensor, lines: Tensor) -> list[DelayWindow]:
    """The narrowest window that holds each vector's paths, with one window for each count of tones.

    Only a band of which each sounding covers all the subcarriers is narrowed.

    Args:
        srs: ``[vector, port, subframe, subcarrier]``, in units of the noise.
        mask: What they all sound, ``[subframe, subcarrier]``, on the CPU.
        lines: The ports as ``[line, antenna]``.
    """
    subcarriers, arrived = srs.shape[-1], mask.any(1)
    if subcarriers < 2 * MIN_TONES or not arrived.any() or not mask[arrived].all():
        return [DelayWindow.whole(srs)]
    first, last = _extent(take(srs.detach(), 2, arrived.nonzero()[:, 0]), lines)
    doublings = ((last - first + 1) / (FILL * MIN_TONES)).log2().ceil().clamp(min=0)
    tones = MIN_TONES * 2 ** doublings.long()
    tones = tones.where(2 * tones <= subcarriers, subcarriers)
    centres = (first + last).double() / (2 * subcarriers)
    windows = []
    for count in tones.unique().tolist():
        rows = (tones == count).nonzero()[:, 0]
        windows.append(DelayWindow(rows, subcarriers, count, centres[rows]))
    return windows


def _extent(srs: Tensor, lines: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last DFT bin of the band that holds a path: each ``[vector]``, on the CPU.

    The statistic is the power of a beam and delay, summed over the lines and the soundings. In
    noise it has a gamma distribution. The bins are counted outwards from the strongest, so they
    may lie below 0 or beyond N.
    """
    subcarriers = srs.shape[-1]
    hann = (math.pi * (torch.arange(subcarriers) + 0.5) / subcarriers).sin().square()
    taper = upload(hann * hann.square().mean().rsqrt(), srs)
    by_line = take(srs, 1, lines.flatten()).unflatten(1, lines.shape) * taper
    cells = torch.fft.fft2(by_line.transpose(2, 3), norm="ortho").flatten(1, 2)
    powers = summed_power(cells, 1)  # [vector, beam, delay]
    threshold = float(gammainccinv(cells.shape[1], FALSE_ALARM / powers[0].numel()))
    profile = powers.amax(1).cpu()

    strongest = profile.argmax(1)
    half = subcarriers // 2
    offsets = (torch.arange(subcarriers) - strongest[:, None] + half) % subcarriers - half
    of_paths = offsets.where(profile > threshold, 0)
    return strongest + of_paths.amin(1), strongest + of_paths.amax(1)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _resampling(subcarriers: int, tones: int) -> Tensor:
    """``[tone, subcarrier]`` with orthonormal rows, which best maps a path to the same path.

    That is an orthogonal Procrustes problem. Its solution is the polar factor of the correlation
    between the tones and the subcarriers, and evenly spread delays have a sinc as theirs.
    """
    places = (torch.arange(subcarriers, dtype=torch.float64) + 0.5) * tones / subcarriers
    distances = torch.arange(tones)[:, None] + 0.5 - places
    correlation = (FILL * distances).sinc() + OUTER_WEIGHT * distances.sinc()
    left, _, right = torch.linalg.svd(correlation, full_matrices=False)
    return (left @ right).to(torch.complex64)
