"""The one inspection of SRS, for the functions, the commands, the tracker and ``SRSFile``.

It believes only what the SRS proves. Its stages each see the SRS without what those before found:
the hardware's faults, the receiver's gain steps and outliers, the noise, and what changes in time.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.hardware import PORT_NOISE_CURE, Hardware, find_hardware
from pagnn_lightning.receiver.measure import Survey
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.powers import Stated, choose_powers
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.geometry import fits_array
from pagnn_lightning.receiver.statistics.levels import NO_LEVELS, Levels
from pagnn_lightning.receiver.statistics.meters import Meter
from pagnn_lightning.receiver.statistics.noise import (
    READ_SOUNDINGS,
    Noise,
    mean_power,
    noise_over_antennas,
    noise_over_delays,
    white_power,
)
from pagnn_lightning.receiver.statistics.ports import filled_in
from pagnn_lightning.receiver.statistics.users import each_user, latest_arrived, some_users
from pagnn_lightning.receiver.timing import Lookahead, gaps_in, measure_timing

FILTERED_ERROR = 0.15  # Of the log of a filtered noise, whose mean over the delays may be given.
NOISE_USERS = 512
UNRELATED = "seem unrelated or out of order"


@dataclass(frozen=True)
class Inquiry:
    """What the inspection is told.

    Attributes:
        array: The antennas, with all their polarisations.
        stated: The user's powers.
        is_checked: Whether to look for impairments.
        uses_noise: Whether the model needs a noise power.
        ahead: What is asked of a model that looks past the last sounding.
        distinct_users: At most so many of the users move independently.
        port_noise: The user's noise amplitudes of the ports, over their root mean square.
        hardware: The faults, if they are known already.
    """

    array: AntennaArray
    stated: Stated = field(default_factory=Stated)
    is_checked: bool = True
    uses_noise: bool = True
    ahead: Lookahead | None = None
    distinct_users: float = math.inf
    port_noise: Tensor | None = None
    hardware: Hardware | None = None


@torch.inference_mode()
def inspect(survey: Survey, inquiry: Inquiry, notes: Notes) -> Findings:
    """All that the survey's subsample shows. Each finding gets a line in the notes."""
    raw, ahead = survey.subsample, inquiry.ahead
    hardware = _hardware(raw.srs, inquiry, notes)
    sound = hardware.removed(raw.srs)
    levels = Levels.of(sound) if inquiry.is_checked else NO_LEVELS
    if (levels.gains != 1).any():
        notes.found("receiver_gain_steps", "some", "they are divided out")
    level = levels.removed(sound)
    # The corrections take the same share of the whole input's power as of the subsample's.
    received = survey.power
    if survey.entries and level is not raw.srs:
        received *= mean_power(each_user(level)) / mean_power(each_user(raw.srs))

    whitened = Chunk(raw.samples, hardware.whitened(level))
    noise, objection = _noise(whitened, inquiry, hardware)
    extrapolates = ahead is not None and raw.srs.shape[Axis.SUBFRAME] > 1
    powers = choose_powers(
        inquiry.stated, noise, received, survey.entries, whitened, extrapolates, notes
    )
    findings = Findings(hardware, powers, inquiry.is_checked, ahead, objection=objection)
    if not survey.entries:
        return findings

    users = findings.in_noise_units(level, powers.gains(whitened))
    if ahead:
        timing = measure_timing(
            users, powers, ahead, inquiry.distinct_users, inquiry.is_checked, notes
        )
    else:
        timing = gaps_in(users)
    if timing.misses:
        timing = replace(timing, may_be_fade=_may_be_fade(each_user(level), users))
    has_delays = inquiry.uses_noise and users.shape[-1] >= thresholds.MIN_TONES and not objection
    fits = not has_delays or fits_array(some_users(users[:, :, -1:]), inquiry.array)
    has_bursts = (levels.outliers > 0).float().mean() > thresholds.CANDIDATE_FALSE_ALARM
    if has_bursts:
        notes.found("interference", "in some soundings", "those are not relied on")
    return replace(findings, timing=timing, fits_array=fits)


def _hardware(srs: Tensor, inquiry: Inquiry, notes: Notes) -> Hardware:
    hardware = inquiry.hardware
    if hardware is None and inquiry.is_checked:
        hardware = find_hardware(srs, inquiry.array, notes, inquiry.distinct_users)
    hardware = hardware or Hardware()
    if inquiry.port_noise is None:
        return hardware
    notes.choose("unequal_port_noise", "given", PORT_NOISE_CURE)
    return replace(hardware, port_noise=inquiry.port_noise)


def _noise(
    subsample: Chunk, inquiry: Inquiry, hardware: Hardware
) -> tuple[Noise | None, str | None]:
    """What the SRS shows of its noise, and why not to take its subcarriers together, if not."""
    srs, stated = subsample.srs, inquiry.stated.noise_power
    if not inquiry.uses_noise or not srs.any():
        return None, None
    if hardware.filtered_noise:
        return Noise(hardware.filtered_noise, Meter(1), 0, True, FILTERED_ERROR), None
    if not isinstance(stated, float | int | None):
        table = torch.from_numpy(stated[subsample.samples])[:, None, :, None, None]
        stated = float(stated[stated > 0].mean())
        srs = srs * (stated / table.where(table > 0, stated)).sqrt()
    users = some_users(latest_arrived(each_user(srs), READ_SOUNDINGS), most=NOISE_USERS)

    in_band = noise_over_delays(users)
    if in_band is None:
        return _noise_with_dead_ports(users, inquiry.array, hardware), None
    white, varying = white_power(users)
    if in_band.is_proven and thresholds.CLEAR_RATIO * white < varying:
        return in_band, None

    # Much of what varies along the band is white. That is noise, unless the noise is weaker.
    over_antennas = noise_over_antennas(users, inquiry.array)
    proven = [each for each in (in_band, over_antennas) if each.is_proven]
    if not proven:
        is_stated_noise = bool(stated and white < _slack(in_band) * stated)
        return in_band, None if is_stated_noise else UNRELATED
    best = proven[0]
    if over_antennas.is_proven and _slack(over_antennas) * over_antennas.power < best.power:
        best = over_antennas
    noise_power = best.power if stated is None else stated
    is_louder = white > _slack(best) * noise_power and not best.span
    if is_louder and thresholds.CLEAR_RATIO * (white - noise_power) > varying:
        return proven[-1], UNRELATED
    return best, None


def _noise_with_dead_ports(users: Tensor, array: AntennaArray, hardware: Hardware) -> Noise:
    """The noise over the antennas, of which some may have been filled in.

    A filled port fits some of the other ports' noise, so the meter reads only a share of that. To
    find the share, we add noise of a known power, fill the ports in again, and read once more.
    """
    noise = noise_over_antennas(users, array)
    dead, grid = hardware.dead, hardware.grid
    if dead is None or not grid or not noise.is_proven or noise.span or not noise.power:
        return noise
    seeded = torch.Generator().manual_seed(0)
    added = math.sqrt(noise.power) * torch.randn(users.shape, dtype=users.dtype, generator=seeded)
    is_heard = users.ne(0) & ~dead[:, None, None]
    noisier = filled_in((users + added) * is_heard, dead, grid)
    before, after = (float(noise.of_each(each, 1).median()) for each in (users, noisier))
    share = (after - before) / noise.power
    return replace(noise, power=max(noise.power, before / share)) if 0 < share < 1 else noise


def _may_be_fade(as_received: Tensor, without_empty: Tensor) -> bool:
    """Whether all that is missed is one sounding of only noise, as a deep fade can leave it."""
    empty = as_received.any((1, 3)) & ~without_empty.any((1, 3))
    return int(empty.sum()) == 1 and not gaps_in(as_received).misses


def _slack(noise: Noise) -> float:
    """A power must be so many times that noise's to be clearly another."""
    return math.sqrt(thresholds.SAME_RATIO) * math.exp(noise.margin)
