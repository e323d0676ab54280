"""What wideband SRS holds over the delays.

Paths arrive within a short time, so the delays far from a user's strongest hold only noise.
"""

import math
from dataclasses import dataclass, fields

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.solvers.combs import Comb, for_each_pattern

QUIET_DELAYS = (0.4, 0.8)  # After the strongest path, as shares of the longest that a comb tells.
LOW_QUANTILE, LEAST_AT_QUANTILE = 0.2, 0.15  # One fading direction has 0.22 of its mean there.
TAPER_SCATTER = 1.4  # Under a Hann window, neighbouring delays share their noise.


@dataclass(frozen=True)
class DelayProfile:
    """What each sounding shows, ``[sounding]``. It is NaN with too few subcarriers in a row.

    Attributes:
        floor: The power that fills all the quiet delays.
        noise: That which fills all their directions too.
        varying: The power that is left without the mean over subcarriers.
        has_peak: 1 if some delay is stronger than chance allows, and otherwise 0.
    """

    floor: Tensor
    noise: Tensor
    varying: Tensor
    has_peak: Tensor

    @classmethod
    def of(cls, soundings: Tensor) -> "DelayProfile":
        """From ``[sounding, port, subcarrier]``, which is zero where it is not sounded."""
        live = soundings[:, soundings.any((0, 2))]  # A dead port has no noise.
        return cls(*for_each_pattern(_profile, live, live.any(1, keepdim=True)))


def quiet_delays(soundings: Tensor, sounded: Tensor) -> Tensor:
    """``[sounding, port, delay]``, with no delays if too few subcarriers in a row are sounded."""
    if sounded.sum() < thresholds.MIN_FLOOR_TONES:
        return soundings[..., :0]
    return _quiet_part(_longest_run(Comb(soundings, sounded)))


def hann(length: int) -> Tensor:
    """A Hann window with a mean power of 1, and no zeros at its ends."""
    window = torch.hann_window(length + 2, periodic=False, dtype=torch.float64)[1:-1]
    return window * window.square().mean().rsqrt()


def _profile(soundings: Tensor, sounded: Tensor) -> list[Tensor]:
    values = _longest_run(Comb(soundings, sounded))
    count, ports, tones = values.shape
    quiet = _quiet_part(values)
    if not quiet.numel():
        return [values.real.new_full([count], math.nan)] * len(fields(DelayProfile))
    floor = power(quiet).mean((1, 2))

    # Late paths fill only some directions and some beams, and noise fills them all.
    early, late = quiet.chunk(2, -1)
    beside_paths = (_beside(early, late) + _beside(late, early)) / 2
    beams = power(torch.fft.fft(quiet * hann(ports)[:, None], dim=1, norm="ortho"))
    usual_beam = beams.flatten(1).median(1).values / math.log(2)
    scatter = TAPER_SCATTER / math.sqrt(quiet[0].numel())
    noise = beside_paths.where(beside_paths < floor * math.exp(-thresholds.SIGMAS * scatter), floor)
    # A median scatters half as much again as a mean.
    noise = usual_beam.where(usual_beam < noise * math.exp(-2 * thresholds.SIGMAS * scatter), noise)

    peak = power(torch.fft.ifft(values, norm="ortho")).mean(1).amax(1)
    by_chance = gammainccinv(ports, thresholds.FALSE_ALARM / tones) / ports
    has_peak = peak > by_chance * power(values).mean((1, 2))
    varying = soundings[..., sounded].var(-1).mean(1)
    # What is white fills all the quiet delays, and late paths only some.
    white = floor.minimum(power(quiet).mean(1).quantile(LOW_QUANTILE, 1) / LEAST_AT_QUANTILE)
    return [white, noise + 1e-30 * power(values).mean((1, 2)), varying, has_peak.to(floor)]


def _quiet_part(values: Tensor) -> Tensor:
    tones = values.shape[-1]
    if tones < thresholds.MIN_FLOOR_TONES:
        return values[..., :0]
    delays = torch.fft.ifft(values * hann(tones), norm="ortho")
    return delays[..., round(QUIET_DELAYS[0] * tones) : round(QUIET_DELAYS[1] * tones)]


def _beside(first: Tensor, second: Tensor) -> Tensor:
    """The power of ``second`` in each direction but the strongest of ``first``: ``[sounding]``."""
    strongest = torch.linalg.svd(first, full_matrices=False)[0][..., : first.shape[1] // 2]
    rest = second - strongest @ (strongest.mH @ second)
    return power(rest).mean(2).sum(1) / (first.shape[1] - strongest.shape[2])


def _longest_run(comb: Comb) -> Tensor:
    """The SRS on the longest run of the comb's tones that are all sounded."""
    gaps = (~pad(comb.present, (1, 1))).nonzero().flatten() - 1
    longest = int(gaps.diff().argmax())
    return comb.srs[..., int(gaps[longest]) + 1 : int(gaps[longest + 1])]
