"""What wideband SRS holds over the delays.

Paths arrive within a short time, so the delays far from a user's strongest hold only noise.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.significance import TINY
from pagnn_lightning.solvers.combs import Comb, for_each_pattern

QUIET_DELAYS = (0.4, 0.8)  # After the strongest path, as shares of the longest that a comb tells.
LOW_QUANTILE, LEAST_AT_QUANTILE = 0.2, 0.15  # One fading direction has 0.22 of its mean there.
TAPER_SCATTER = 1.4  # Under a Hann window, neighbouring delays share their noise.
TESTED_TONES = 192  # A longer band shows the same delays, only more finely.


def noise_and_peaks(soundings: Tensor) -> list[Tensor]:
    """Each sounding's noise power, and 1 or 0 for whether a delay is stronger than chance allows.

    The soundings are ``[sounding, port, subcarrier]``, and zero where they are not sounded. Both
    results are NaN for one with too few subcarriers in a row.
    """
    return _for_each_sounding(_noise_and_peaks, soundings)


def white_and_varying(soundings: Tensor) -> list[Tensor]:
    """Likewise the power that fills all the quiet delays, and all that varies along the band."""
    return _for_each_sounding(_white_and_varying, soundings)


def quiet_delays(soundings: Tensor, sounded: Tensor) -> Tensor:
    """``[sounding, port, delay]``, with no delays if too few subcarriers in a row are sounded."""
    if sounded.sum() < thresholds.MIN_FLOOR_TONES:
        return soundings[..., :0]
    return _quiet_part(_longest_run(short_comb(soundings, sounded)))


def short_comb(soundings: Tensor, sounded: Tensor) -> Comb:
    """That of the first ``TESTED_TONES`` subcarriers that are sounded."""
    end = int(sounded.nonzero()[:TESTED_TONES][-1]) + 1
    return Comb(soundings[..., :end], sounded[:end])


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def hann(length: int) -> Tensor:
    """A Hann window with a mean power of 1, and no zeros at its ends."""
    window = torch.hann_window(length + 2, periodic=False, dtype=torch.float64)[1:-1]
    return window * window.square().mean().rsqrt()


def _for_each_sounding(
    measure: Callable[[Tensor, Tensor], list[Tensor]], soundings: Tensor
) -> list[Tensor]:
    is_live = soundings.any((0, 2))  # A dead port has no noise.
    live = soundings if is_live.all() else soundings[:, is_live]
    return for_each_pattern(measure, live, live.any(1, keepdim=True))


def _noise_and_peaks(soundings: Tensor, sounded: Tensor) -> list[Tensor]:
    scaled, unit = _in_single_precision(soundings)
    values = _longest_run(short_comb(scaled, sounded))
    _, ports, tones = values.shape
    quiet = _quiet_part(values)
    if not quiet.numel():
        return [torch.full_like(unit, math.nan)] * 2
    floor = power(quiet).mean((1, 2)) + TINY

    # Late paths fill only some directions and some beams, and noise fills them all.
    early, late = (quiet * floor.rsqrt()[:, None, None]).chunk(2, -1)
    beside_paths = floor * (_beside(early, late) + _beside(late, early)) / 2
    beams = power(torch.fft.fft(quiet * hann(ports).float()[:, None], dim=1, norm="ortho"))
    usual_beam = beams.flatten(1).median(1).values / math.log(2)
    scatter = TAPER_SCATTER / math.sqrt(quiet[0].numel())
    noise = beside_paths.where(beside_paths < floor * math.exp(-thresholds.SIGMAS * scatter), floor)
    # A median scatters more than a mean.
    noise = usual_beam.where(usual_beam < noise * math.exp(-2 * thresholds.SIGMAS * scatter), noise)

    profile = power(torch.fft.ifft(values, norm="ortho")).mean(1)
    by_chance = gammainccinv(ports, thresholds.FALSE_ALARM / tones) / ports
    has_peak = profile.amax(1) > by_chance * profile.mean(1)
    return [(noise + TINY) * unit, has_peak.to(unit)]


def _white_and_varying(soundings: Tensor, sounded: Tensor) -> list[Tensor]:
    scaled, unit = _in_single_precision(soundings)
    # The whole band resolves the gaps between late paths best.
    profile = power(_quiet_part(_longest_run(Comb(scaled, sounded)))).mean(1)
    if not profile.numel():
        return [torch.full_like(unit, math.nan)] * 2
    # What is white fills all the quiet delays, and late paths only some.
    white = profile.mean(1).minimum(profile.quantile(LOW_QUANTILE, 1) / LEAST_AT_QUANTILE)
    pilots = soundings if sounded.all() else soundings[..., sounded]
    varying = power(pilots - pilots.mean(2, keepdim=True)).mean((1, 2))
    return [white * unit, varying]


def _in_single_precision(soundings: Tensor) -> tuple[Tensor, Tensor]:
    """The soundings, each scaled to fit complex64; and the units of their powers."""
    peaks = torch.view_as_real(soundings).flatten(1).abs().amax(1)
    scaled = (soundings * (1 / peaks)[:, None, None]).to(torch.complex64)
    return scaled, peaks.square()


def _quiet_part(values: Tensor) -> Tensor:
    tones = values.shape[-1]
    if tones < thresholds.MIN_FLOOR_TONES:
        return values[..., :0]
    delays = torch.fft.ifft(values * hann(tones).to(values.real.dtype), norm="ortho")
    return delays[..., round(QUIET_DELAYS[0] * tones) : round(QUIET_DELAYS[1] * tones)]


def _beside(first: Tensor, second: Tensor) -> Tensor:
    """The power of ``second`` in each direction but the strongest of ``first``: ``[sounding]``.

    One step of the power method finds those directions well enough.
    """
    start = first[..., : first.shape[1] // 2]
    strongest = torch.linalg.qr(first @ (first.mH @ start))[0]
    rest = second - strongest @ (strongest.mH @ second)
    return power(rest).mean(2).sum(1) / (first.shape[1] - strongest.shape[2])


def _longest_run(comb: Comb) -> Tensor:
    """The SRS on the longest run of the comb's tones that are all sounded."""
    if comb.is_whole:
        return comb.srs
    gaps = (~pad(comb.present, (1, 1))).nonzero().flatten() - 1
    longest = int(gaps.diff().argmax())
    return comb.srs[..., int(gaps[longest]) + 1 : int(gaps[longest + 1])]
