"""An input's channel power and noise, stated or measured. They set the units of every policy."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pagnn_lightning.errors import InputError, check_positive, check_range, warn_out_of_range
from pagnn_lightning.inference.survey import (
    Blocks,
    Survey,
    by_user,
    heard_bands,
    heard_users,
    survey,
)
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.setting import MAX_SNR_DB
from pagnn_lightning.solvers.band_noise import measure_band_noise
from pagnn_lightning.solvers.noise import Noise, measure_noise

STATED_MARGIN = 0.05  # The share by which a stated noise power is taken to be off.
# A stated noise power is contradicted beyond these factors. A channel can raise a measured one.
MOST_OVERSTATED, MOST_UNDERSTATED = 1.5, 2.5


class UnmeasurableNoise(InputError):
    """The SRS does not show its noise."""


@dataclass(frozen=True)
class StatedLevels:
    """What the user says, in the input's units. The noise is measured if they say nothing of it.

    Attributes:
        noise_power: One number, or one for each ``[sample, user]``.
        snr_db: The mean channel power over the noise power.
        channel_power: Per entry.
    """

    noise_power: float | np.ndarray | None = None
    snr_db: float | None = None
    channel_power: float | None = None


@dataclass(frozen=True)
class Levels:
    """The mean powers per entry, in the input's own units.

    Noise that differs between samples is taken as their receivers' gain, and divided out.

    Attributes:
        channel_power: That of the channel.
        noise_power: That of the noise.
        each: Where users' noise powers differ, their table or their measurement.
        measured: What the SRS itself shows, if that is needed and there is a floor to see.
    """

    channel_power: float
    noise_power: float
    each: np.ndarray | Noise | None = None
    measured: Noise | None = None

    @property
    def snr_db(self) -> float:
        """The largest stands in for no noise at all, which the solvers can't divide by."""
        ratio = self.noise_power / self.channel_power
        return max(-MAX_SNR_DB, min(-10 * math.log10(ratio or 1e-300), MAX_SNR_DB))

    def gains(self, samples: np.ndarray, srs: np.ndarray) -> np.ndarray:
        """Each user's noise amplitude over the mean one, with the axes of the SRS."""
        shape = (len(srs), 1, srs.shape[Axis.USER], *[1] * (srs.ndim - Axis.SUBFRAME))
        if self.each is None:
            return np.ones(shape)
        if isinstance(self.each, Noise):
            powers = self.each.of_each(by_user(srs)).numpy()
        else:
            powers = self.each[samples]
            if np.any((powers == 0) & srs.any((Axis.ANTENNA, *range(Axis.SUBFRAME, srs.ndim)))):
                raise InputError("Among several noise powers, only an all-zero user's may be 0.")
        return np.sqrt(_without_zeros(powers) / self.noise_power).reshape(shape)

    def believed_noise(self) -> tuple[float, float]:
        """The noise power to measure the motion with, and the share by which it may be off."""
        noise = self.measured
        if noise and not noise.varies and _contradicts(noise, self.noise_power):
            return noise.power, noise.margin
        return self.noise_power, noise.margin if noise and self.is_measured else STATED_MARGIN

    @property
    def is_measured(self) -> bool:
        noise = self.measured
        return noise is not None and (self.each is noise or self.noise_power == noise.power)


def find_levels(
    blocks: Blocks, array: AntennaArray, stated: StatedLevels, needs_noise: bool
) -> tuple[Levels, Survey]:
    """Go through the input once. The survey's excerpt has the users' gains divided out."""
    table = stated.noise_power if isinstance(stated.noise_power, np.ndarray) else None
    if table is not None:
        levels = Levels(1.0, float(table[table > 0].mean()), table)
        seen = survey(blocks, lambda samples: sample_gains(table[samples], levels.noise_power))
    elif stated.noise_power is None and stated.snr_db is None:
        levels, seen = _measured(survey(blocks), array, needs_noise)
    else:
        seen = survey(blocks)
        levels = Levels(1.0, _stated_noise(stated, seen))
    seen = replace(seen, excerpt=seen.excerpt / levels.gains(seen.samples, seen.excerpt))

    channel_power = stated.channel_power
    if channel_power is None and stated.snr_db is not None:
        channel_power = levels.noise_power * 10 ** (stated.snr_db / 10)
    elif channel_power is None:
        # The difference can't be known to better than the noise's own sampling error.
        floor = levels.noise_power / math.sqrt(max(seen.entries, 1))
        channel_power = max(seen.power - levels.noise_power, floor) or 1.0
    check_positive(channel_power=channel_power)
    levels = replace(levels, channel_power=channel_power)
    is_checked = needs_noise and not levels.measured and levels.noise_power > 0
    return (_checked(levels, seen, array) if is_checked else levels), seen


def sample_gains(powers: np.ndarray, mean: float) -> np.ndarray:
    """Each sample's noise amplitude over the mean one, from noise powers ``[sample, user]``."""
    return np.sqrt(_without_zeros(powers).mean(1) / mean)


def _without_zeros(powers: np.ndarray) -> np.ndarray:
    """A silent user's zero becomes its sample's mean, which leaves that as it is."""
    mean = powers.sum(1, keepdims=True) / (powers > 0).sum(1, keepdims=True).clip(min=1)
    return np.where(powers > 0, powers, np.where(mean > 0, mean, 1))


def _stated_noise(stated: StatedLevels, seen: Survey) -> float:
    if stated.snr_db is None:
        check_range("noise_power", noise_power := float(stated.noise_power or 0), 0)
        return noise_power
    check_range("snr_db", stated.snr_db, -100, 200)
    snr = 10 ** (stated.snr_db / 10)
    return (stated.channel_power or seen.power * snr / (1 + snr) or 1.0) / snr


def _noise_in(seen: Survey, array: AntennaArray) -> Noise | None:
    if not seen.entries:
        return None
    if seen.excerpt.ndim > Axis.SUBCARRIER:
        return measure_band_noise(heard_bands(seen.excerpt))
    return measure_noise(heard_users(seen.excerpt), array)


def _measured(seen: Survey, array: AntennaArray, needs_noise: bool) -> tuple[Levels, Survey]:
    noise = _noise_in(seen, array)
    if noise is None and needs_noise and seen.entries:
        raise UnmeasurableNoise(
            "The noise power can't be measured, since this SRS has no floor to read it from, as "
            "with i.i.d. fading, more paths than the array resolves, a wrong array or an SNR "
            "below −3 dB; give noise_power (--noise-power or --snr-db)."
        )
    if noise and noise.varies and not needs_noise:  # It is not worth rescaling the samples for.
        noise = None
    if noise is None or not noise.varies:
        return Levels(1.0, noise.power if noise else 0.0, measured=noise), seen
    warn_out_of_range(
        f"The noise power runs from {noise.quietest:.3g} to {noise.loudest:.3g} across the input, "
        "so each sample's or user's own is measured, and is taken as its receiver's gain."
    )
    powers = noise.of_each(by_user(seen.excerpt)).numpy()
    levels = Levels(1.0, float(powers.mean()), noise, noise)
    even = (seen.excerpt.T / sample_gains(powers, levels.noise_power)).T
    return levels, replace(seen, power=survey(lambda: iter([(seen.samples, even)])).power)


def _checked(levels: Levels, seen: Survey, array: AntennaArray) -> Levels:
    """Warn if the SRS clearly contradicts the stated noise, which is obeyed all the same."""
    stated = levels.noise_power
    noise = _noise_in(seen, array)
    if seen.entries >= 50 and seen.power < stated / 2:
        warn_out_of_range(
            f"The input's mean power, {seen.power:.3g}, is below its stated noise power, "
            f"{stated:.3g}; give the noise power in the input's own units."
        )
    elif noise and _contradicts(noise, stated):
        span = f"{noise.quietest:.3g} to {noise.loudest:.3g}"
        advice = "leave it out to have it measured"
        if stated < noise.quietest:
            advice = "the stated one is right only if the rest is a diffuse part of the channel"
        warn_out_of_range(
            f"The stated noise power of {stated:.3g} is used, but the SRS shows "
            f"{span if noise.varies else format(noise.power, '.3g')}; {advice}."
        )
    return replace(levels, measured=noise)


def _contradicts(noise: Noise, stated: float) -> bool:
    """Users who read high may only have many paths, so the quietest decide."""
    slack = math.exp(noise.margin)
    too_high = stated > MOST_OVERSTATED * slack * noise.quietest
    return too_high or (not noise.varies and stated * MOST_UNDERSTATED * slack < noise.power)
