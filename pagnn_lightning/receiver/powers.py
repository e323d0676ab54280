"""Choosing an input's signal and noise power, given or measured. They set every policy's units."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.setting import MAX_SNR_DB
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.measure import sample_gains, table_mean, user_gains
from pagnn_lightning.receiver.notes import UNMEASURED, Notes
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.noise import Noise, mean_power
from pagnn_lightning.receiver.statistics.users import each_user

_UNSET = 1.0  # In place of the channel power, which is chosen after the noise power.
_GIVE_NOISE = "give noise_power (--noise-power or --snr-db)"


@dataclass(frozen=True)
class Stated:
    """What the user says of the powers. A noise power is one number or ``[sample, user]``."""

    noise_power: float | np.ndarray | None = None
    snr_db: float | None = None
    channel_power: float | None = None

    @property
    def has_noise(self) -> bool:
        return self.noise_power is not None or self.snr_db is not None


@dataclass(frozen=True)
class Powers:
    """The mean powers per entry, in the input's own units.

    Noise that differs between samples is taken as their receivers' gain, and divided out.

    Attributes:
        channel_power: That of the channel.
        noise_power: That which the model is told.
        table: The user's noise powers ``[sample, user]``, if there are several.
        shown: What the SRS itself shows, if that is needed.
        is_given: Whether the noise power is the user's.
    """

    channel_power: float
    noise_power: float
    table: np.ndarray | None = None
    shown: Noise | None = None
    is_given: bool = True

    @property
    def snr_db(self) -> float:
        """The largest stands in for no noise at all, which the solvers can't divide by."""
        ratio = self.noise_power / self.channel_power
        return max(-MAX_SNR_DB, min(-10 * math.log10(ratio or 1e-300), MAX_SNR_DB))

    @property
    def is_known(self) -> bool:
        """Whether the noise power is given or proven. Otherwise it is a cautious choice."""
        return self.is_given or self.shown is None or self.shown.is_proven

    @property
    def varies(self) -> bool:
        """Whether the users' noise powers differ."""
        if self.is_given or self.shown is None:
            return self.table is not None
        return self.shown.span is not None

    def gains(self, chunk: Chunk) -> Tensor:
        """Each user's noise amplitude over the mean one, with five axes."""
        if not self.varies:
            return torch.ones(len(chunk.srs), 1, 1, 1, 1, dtype=torch.float64)
        if self.table is not None:
            return user_gains(self.table[chunk.samples], self.noise_power, chunk.srs)
        assert self.shown is not None
        powers = self.shown.of_each(each_user(chunk.srs), len(chunk.srs)).numpy()
        return user_gains(powers, self.noise_power, chunk.srs)

    @property
    def _likeliest(self) -> Noise | None:
        """The measured noise, if it is used or contradicts the given one."""
        noise = self.shown
        if noise is None or not self.is_given:
            return noise
        return noise if not noise.span and _contradicts(noise, self.noise_power) else None

    @property
    def noise_amplitude(self) -> float:
        """The likeliest, and above zero. The motion is measured with it."""
        noise = self._likeliest
        likeliest = noise.power if noise and self.is_given else self.noise_power
        return math.sqrt(max(likeliest, self.channel_power * 10 ** (-MAX_SNR_DB / 10)))

    @property
    def noise_error(self) -> float:
        """The standard error of that power's log."""
        return self._likeliest.error if self._likeliest else 0.0

    @property
    def noise_margin(self) -> float:
        """How far off that log may be at most."""
        return self._likeliest.margin if self._likeliest else thresholds.GIVEN_NOISE_DOUBT


def choose_powers(
    stated: Stated,
    shown: Noise | None,
    received: float,
    entries: int,
    subsample: Chunk,
    extrapolates: bool,
    notes: Notes,
) -> Powers:
    """What the user gives is obeyed. If they say nothing of the noise, it is the measured one.

    Args:
        stated: What they give.
        shown: What the SRS shows of its noise, if that is needed.
        received: The SRS's mean power, over so many ``entries``.
        subsample: The SRS that the noise was read in.
        extrapolates: Whether the model will. Too little noise is then the danger, since it is
            taken for motion. For an estimate too much is, since channel is taken for noise.
        notes: They get both choices.
    """
    if stated.has_noise:
        powers, reason = _given(stated, received)
        if shown is not None and powers.noise_power > 0:
            powers, reason = replace(powers, shown=shown), f"{reason}; the SRS shows {shown}"
            _warn_if_contradicted(powers.noise_power, shown, received, entries, notes)
    elif shown is None:
        powers, reason = Powers(_UNSET, 0.0, is_given=False), "not needed"
    elif shown.span:
        powers, received = _varying(shown, subsample, notes)
        reason = "measured, as the mean of the users' own"
    elif shown.is_proven:
        powers, reason = Powers(_UNSET, shown.power, None, shown, is_given=False), "measured"
        if subsample.srs.shape[Axis.SUBFRAME :].numel() == 1:
            reason += " in one sounding, so any diffuse part of the channel counts as noise"
    else:
        powers, reason = _cautious(shown, extrapolates, notes)

    channel_power, channel_reason = stated.channel_power, "given"
    if channel_power is None:
        noise_power = powers.noise_power if powers.is_known else 0.0
        # The difference can't be known to better than the noise's own sampling error.
        floor = noise_power / math.sqrt(max(entries, 1))
        channel_power = max(received - noise_power, floor) or 1.0
        if stated.snr_db is not None:
            channel_power = noise_power * 10 ** (stated.snr_db / 10)
        channel_reason = f"the SRS's mean power, {received:.4g}, less the noise's"
    check_positive(channel_power=channel_power)
    powers = replace(powers, channel_power=float(channel_power))
    if powers.is_known and powers.noise_power > 0:
        channel_reason += f"; that is an SNR of {powers.snr_db:.1f} dB"
    notes.choose("noise_power", powers.noise_power, reason)
    notes.choose("channel_power", powers.channel_power, channel_reason)
    return powers


def _given(stated: Stated, received: float) -> tuple[Powers, str]:
    noise_power = stated.noise_power
    if isinstance(noise_power, np.ndarray):
        return Powers(_UNSET, table_mean(noise_power), noise_power), "the mean of those given"
    if stated.snr_db is not None:
        check_range("snr_db", stated.snr_db, -100, 200)
        snr = 10 ** (stated.snr_db / 10)
        channel_power = stated.channel_power or received * snr / (1 + snr) or 1.0
        return Powers(_UNSET, channel_power / snr), "from the given SNR"
    assert noise_power is not None
    check_range("noise_power", noise_power, 0)
    return Powers(_UNSET, noise_power), "given"


def _varying(noise: Noise, subsample: Chunk, notes: Notes) -> tuple[Powers, float]:
    """Also returns the SRS's mean power once the samples' gains are divided out."""
    notes.warn(
        f"The noise power runs from {noise} across the input, so each sample's or user's own is "
        "measured, and is taken as its receiver's gain."
    )
    srs = subsample.srs
    each = noise.of_each(each_user(srs), len(srs)).numpy()
    gains = torch.from_numpy(sample_gains(each, each.mean())).view(-1, 1, 1, 1, 1)
    powers = Powers(_UNSET, float(each.mean()), None, noise, is_given=False)
    return powers, mean_power(each_user(srs / gains))


def _cautious(bound: Noise, extrapolates: bool, notes: Notes) -> tuple[Powers, str]:
    if extrapolates:
        noise_power, cure = bound.power, "a prediction stays near the last sounding"
    else:
        noise_power, cure = 0.0, "none is taken out"
    notes.warn(
        f"The noise power {UNMEASURED}, since this SRS has no floor to read it from, so {cure}"
        f"; for a better answer, {_GIVE_NOISE}."
    )
    reason = f"it can't be measured, and is {bound}; {cure}"
    return Powers(_UNSET, noise_power, None, bound, is_given=False), reason


def _warn_if_contradicted(
    given: float, shown: Noise, received: float, entries: int, notes: Notes
) -> None:
    doubt = 1 + thresholds.SIGMAS / math.sqrt(entries)
    if thresholds.SAME_RATIO * received * doubt < given:
        notes.warn(
            f"The input's mean power, {received:.3g}, is below its stated noise power, "
            f"{given:.3g}; give the noise power in the input's own units."
        )
    elif _contradicts(shown, given):
        advice = "leave it out to have it measured"
        if given < shown.power and not shown.span:
            advice = "the stated one is right only if the rest is a diffuse part of the channel"
        notes.warn(
            f"The stated noise power of {given:.3g} is used, but the SRS shows {shown}; {advice}."
        )


def _contradicts(noise: Noise, given: float) -> bool:
    """Users who read high may only have many paths, so the quietest decide."""
    if not noise.is_proven:
        return False
    slack = thresholds.SAME_RATIO * math.exp(thresholds.SIGMAS * noise.error)
    if noise.span:
        return given > slack * noise.span[0]
    return not noise.power / (slack * math.exp(noise.margin)) <= given <= slack * noise.power
