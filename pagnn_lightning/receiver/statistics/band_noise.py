"""The noise of wideband SRS, and whether its subcarriers belong together.

Paths arrive within a short time, so the delays far from a user's strongest hold only noise.
"""

import math
from dataclasses import dataclass, fields

import torch
from scipy.special import gammainccinv
from torch import Tensor

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.statistics.noise import BIAS, MIN_GAP, ROUNDING, SIGMAS, Noise
from pagnn_lightning.solvers.combs import Comb, for_each_pattern

QUIET_DELAYS = (0.4, 0.8)  # After the strongest path, as shares of the longest that a comb tells.
MIN_TONES, MIN_QUIET = 8, 16
FILTERED_MARGIN = 0.7  # A user may as well give its mean over the delays.
LOW_QUANTILE, LEAST_AT_QUANTILE = 0.2, 0.15  # One fading direction has 0.22 of its mean there.
TAPER_SCATTER = 1.4  # Under a Hann window, neighbouring delays share their noise.
FALSE_PEAK, MIN_PEAKED = 1e-3, 0.1  # The chance of a peak in noise, and the share that needs one.
# Subcarriers are unrelated if more than this share of what varies along them is white.
MAX_WHITE_SHARE = 0.25
# How far the noise may exceed its given power: in general, and where the delays show a channel.
NOISE_SLACK, NOISE_SLACK_WITH_PATHS = 0.02, 0.3


@dataclass(frozen=True)
class DelayProfile:
    """What each vector shows, ``[vector]``. It is NaN if too few subcarriers in a row are sounded.

    Attributes:
        floor: The power at the quiet delays.
        noise: The same, but without the directions that stand out there, if any do.
        scatter: The relative standard deviation of ``floor`` in noise alone.
        varying: The power that is left without the mean over subcarriers.
        has_peak: 1 if some delay is stronger than chance allows, and otherwise 0.
    """

    floor: Tensor
    noise: Tensor
    scatter: Tensor
    varying: Tensor
    has_peak: Tensor

    @classmethod
    def of(cls, srs: Tensor) -> "DelayProfile":
        """From ``[vector, antenna, subcarrier]``, which is zero where it is not sounded."""
        return cls(*for_each_pattern(_profile, srs, srs.any(1, keepdim=True)))

    def is_white(self, noise_power: float) -> bool:
        """Whether much of the channel is unrelated from one subcarrier to the next."""
        known = self.floor.isfinite()
        if not known.any():
            return False
        floor, varying = float(self.floor[known].mean()), float(self.varying[known].mean())
        uncertainty = (
            SIGMAS * floor * float(self.scatter[known].mean()) / math.sqrt(int(known.sum()))
        )
        in_paths = varying - floor
        has_paths = in_paths > uncertainty + NOISE_SLACK * floor
        white = floor - noise_power * (1 + (NOISE_SLACK_WITH_PATHS if has_paths else NOISE_SLACK))
        return white > max(uncertainty, MAX_WHITE_SHARE * (white + in_paths))


@dataclass
class DelayMeter:
    """Reads vectors that hold all of a user's antennas, each with all its subcarriers."""

    antennas: int
    scatter: float
    max_share: float = 1.0

    def read(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        bands = vectors.unflatten(1, (self.antennas, -1))
        noise = DelayProfile.of(bands[:, bands.any((0, 2))]).noise
        return noise.log(), torch.zeros_like(noise)


def measure_band_noise(srs: Tensor, filtered: float | None = None) -> Noise | None:
    """The noise in complex128 ``[vector, antenna, subcarrier]``, or None if it does not show.

    Noise that has been filtered out of the quiet delays is known to be that strong at the others.
    """
    if filtered:
        return Noise(filtered, FILTERED_MARGIN, filtered, filtered, DelayMeter(srs.shape[1], 0))
    profile = DelayProfile.of(srs[:, srs.any((0, 2))])  # A dead port has no noise.
    known = profile.noise.isfinite()
    if not known.any() or profile.has_peak[known].mean() < MIN_PEAKED:
        return None
    readings, scatter = profile.noise[known], float(profile.scatter[known].mean())
    meter = DelayMeter(srs.shape[1], scatter)
    low, typical, high = readings.quantile(readings.new_tensor([0.1, 0.5, 0.9])).tolist()
    if typical <= math.exp(ROUNDING) * float(power(srs).mean()):
        return Noise(0.0, BIAS, 0.0, 0.0, meter)
    margin = BIAS + SIGMAS * scatter / math.sqrt(len(readings))
    if high > low * math.exp(2 * SIGMAS * scatter + MIN_GAP):
        return (
            None
            if profile.is_white(float(readings.mean()))
            else Noise(typical, margin, low, high, meter)
        )
    typical /= 1 - scatter**2 / 3  # A mean of powers has its median that far below its mean.
    return None if profile.is_white(typical) else Noise(typical, margin, typical, typical, meter)


def _profile(srs: Tensor, sounded: Tensor) -> list[Tensor]:
    comb = Comb(srs, sounded)
    values = comb.srs[..., _longest_run(comb.present)]
    vectors, antennas, tones = values.shape
    if tones < MIN_TONES:
        return [srs.real.new_full([vectors], math.nan)] * len(fields(DelayProfile))
    window = torch.hann_window(tones + 2, periodic=False, dtype=torch.float64)[1:-1]
    delays = torch.fft.ifft(values * window * window.square().mean().rsqrt(), norm="ortho")
    quiet = delays[..., round(QUIET_DELAYS[0] * tones) : round(QUIET_DELAYS[1] * tones)]
    floor, scatter = power(quiet).mean((1, 2)), TAPER_SCATTER / math.sqrt(quiet[0].numel())
    rest = (_beside(*quiet.chunk(2, -1)) + _beside(*quiet.chunk(2, -1)[::-1])) / 2
    if quiet.shape[-1] >= MIN_QUIET:
        floor, rest = _without_late_paths(quiet, floor, rest, scatter)
    noise = torch.where(rest < floor * (1 - 2 * scatter), rest, floor)

    peak = power(torch.fft.ifft(values, norm="ortho")).mean(1).amax(1)
    by_chance = gammainccinv(antennas, FALSE_PEAK / tones) / antennas
    has_peak = peak > by_chance * power(values).mean((1, 2))
    received = srs[..., sounded]
    varying = received.var(-1).mean(1)
    return [floor, noise, torch.full_like(floor, scatter), varying, has_peak.to(floor)]


def _without_late_paths(
    quiet: Tensor, floor: Tensor, rest: Tensor, scatter: float
) -> tuple[Tensor, Tensor]:
    """They fill only some of the quiet delays, and some beams. What is white fills them all."""
    ceiling = power(quiet).mean(1).quantile(LOW_QUANTILE, 1) / LEAST_AT_QUANTILE
    taper = torch.hann_window(quiet.shape[1] + 2, periodic=False, dtype=torch.float64)[1:-1, None]
    beams = power(torch.fft.fft(quiet * taper / taper.norm(), dim=1)).flatten(1)
    usual = beams.median(1).values / math.log(2)
    is_sparse = usual < rest * math.exp(-2 * SIGMAS * scatter - BIAS)
    return floor.minimum(ceiling), usual.where(is_sparse, rest)


def _beside(first: Tensor, second: Tensor) -> Tensor:
    """The power of ``second`` in each direction but the strongest of ``first``: ``[vector]``."""
    strongest = torch.linalg.svd(first, full_matrices=False)[0][..., : first.shape[1] // 2]
    rest = second - strongest @ (strongest.mH @ second)
    return power(rest).mean(2).sum(1) / (first.shape[1] - strongest.shape[2])


def _longest_run(present: Tensor) -> slice:
    gaps = torch.cat(
        [torch.tensor([-1]), (~present).nonzero().flatten(), torch.tensor([len(present)])]
    )
    longest = int(gaps.diff().argmax())
    return slice(int(gaps[longest]) + 1, int(gaps[longest + 1]))
