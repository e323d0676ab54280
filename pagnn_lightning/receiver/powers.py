"""Choosing an input's signal and noise power, given or measured. They set every policy's units."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_positive, check_range
from pagnn_lightning.radio.axes import join_subcarriers
from pagnn_lightning.radio.setting import MAX_SNR_DB
from pagnn_lightning.receiver.measure import (
    Statistics,
    by_user,
    measure,
    sample_gains,
    user_gains,
)
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.noise import Noise
from pagnn_lightning.receiver.view import View

GIVEN_MARGIN = 0.05  # The share by which a given noise power is taken to be off.
# A given noise power is contradicted beyond these factors. A channel can raise a measured one.
MOST_ABOVE, MOST_BELOW = 1.5, 2.5


class UnmeasurableNoise(InputError):
    """The SRS does not show its noise."""


@dataclass(frozen=True)
class Powers:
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

    @property
    def is_measured(self) -> bool:
        noise = self.measured
        return noise is not None and (self.each is noise or self.noise_power == noise.power)

    def gains(self, chunk: Chunk) -> Tensor:
        """Each user's noise amplitude over the mean one, with the axes of the measured chunk."""
        if self.each is None:
            return torch.ones(len(chunk.srs), 1, 1, 1, 1, dtype=torch.float64)
        if isinstance(self.each, Noise):
            powers = self.each.of_each(by_user(chunk.srs)).numpy()
        else:
            powers = self.each[chunk.samples]
        return user_gains(powers, self.noise_power, chunk.srs)

    def gains_in(self, view: View, chunk: Chunk) -> Tensor:
        """:meth:`gains` of a chunk as it was read, with the subcarriers on their own axis."""
        return join_subcarriers(self.gains(view.measured(chunk)), view.parts)

    @property
    def noise_amplitude(self) -> float:
        """The likeliest, and above zero."""
        return math.sqrt(
            max(self.likeliest_noise()[0], self.channel_power * 10 ** (-MAX_SNR_DB / 10))
        )

    def likeliest_noise(self) -> tuple[float, float]:
        """The noise power to measure the motion with, and the share by which it may be off."""
        noise = self.measured
        if noise and not noise.varies and _contradicts(noise, self.noise_power):
            return noise.power, noise.margin
        return self.noise_power, noise.margin if noise and self.is_measured else GIVEN_MARGIN


def choose_powers(
    seen: Statistics,
    notes: Notes,
    noise_power: float | np.ndarray | None,
    snr_db: float | None = None,
    channel_power: float | None = None,
    uses_noise: bool = True,
) -> Powers:
    """What the user gives is obeyed. If they say nothing of the noise, it is the measured one."""
    received, noise_reason, channel_reason = seen.power, "given", "given"
    if isinstance(noise_power, np.ndarray):
        powers, noise_reason = Powers(1.0, seen.table_mean, seen.table), "the mean of those given"
    elif snr_db is not None:
        check_range("snr_db", snr_db, -100, 200)
        snr, noise_reason = 10 ** (snr_db / 10), "from the given SNR"
        powers = Powers(1.0, (channel_power or received * snr / (1 + snr) or 1.0) / snr)
    elif noise_power is not None:
        check_range("noise_power", noise_power, 0)
        powers = Powers(1.0, noise_power)
    else:
        powers, received = _measured(seen, notes, uses_noise)
        noise_reason = "measured" + ", as the mean of the users' own" * (powers.each is not None)
        noise_reason = noise_reason if powers.measured else "not needed"

    if channel_power is None:
        # The difference can't be known to better than the noise's own sampling error.
        floor = powers.noise_power / math.sqrt(max(seen.entries, 1))
        channel_power = max(received - powers.noise_power, floor) or 1.0
        channel_power = channel_power if snr_db is None else powers.noise_power * snr
        channel_reason = f"the SRS's mean power, {received:.4g}, less the noise's"
    check_positive(channel_power=channel_power)
    powers = replace(powers, channel_power=float(channel_power))
    if uses_noise and not powers.measured and powers.noise_power > 0:
        powers = replace(powers, measured=seen.noise)
        noise_reason += f"; the SRS shows {_span(seen.noise) if seen.noise else 'no floor'}"
        _warn_if_contradicted(powers.noise_power, seen, notes)
    notes.choose("noise_power", powers.noise_power, noise_reason)
    snr_text = f"; that is an SNR of {powers.snr_db:.1f} dB" * (powers.noise_power > 0)
    notes.choose("channel_power", powers.channel_power, channel_reason + snr_text)
    return powers


def _measured(seen: Statistics, notes: Notes, uses_noise: bool) -> tuple[Powers, float]:
    """The noise, and the SRS's mean power once the samples' gains are divided out."""
    noise = seen.noise
    if noise is None and uses_noise and seen.entries:
        raise UnmeasurableNoise(
            "The noise power can't be measured, since this SRS has no floor to read it from, as "
            "with i.i.d. fading, more paths than the array resolves, a wrong array or an SNR "
            "below −3 dB; give noise_power (--noise-power or --snr-db)."
        )
    if noise and noise.varies and not uses_noise:  # It is not worth rescaling the samples for.
        noise = None
    if noise is None or not noise.varies:
        return Powers(1.0, noise.power if noise else 0.0, measured=noise), seen.power
    notes.warn(
        f"The noise power runs from {_span(noise)} across the input, so each sample's or user's "
        "own is measured, and is taken as its receiver's gain."
    )
    samples, srs = seen.subsample.samples, seen.subsample.srs
    each = noise.of_each(by_user(srs)).numpy()
    even = srs.movedim(0, -1) / torch.from_numpy(sample_gains(each, each.mean()))
    (evened,) = measure([Chunk(samples, even.movedim(-1, 0))], [View(seen.view.array)])
    return Powers(1.0, float(each.mean()), noise, noise), evened.power


def _warn_if_contradicted(given: float, seen: Statistics, notes: Notes) -> None:
    if seen.entries >= 50 and seen.power < given / 2:
        notes.warn(
            f"The input's mean power, {seen.power:.3g}, is below its stated noise power, "
            f"{given:.3g}; give the noise power in the input's own units."
        )
    elif (noise := seen.noise) and _contradicts(noise, given):
        advice = "leave it out to have it measured"
        if given < noise.quietest:
            advice = "the stated one is right only if the rest is a diffuse part of the channel"
        notes.warn(
            f"The stated noise power of {given:.3g} is used, but the SRS shows {_span(noise)}; "
            f"{advice}."
        )


def _span(noise: Noise) -> str:
    return f"{noise.quietest:.3g} to {noise.loudest:.3g}" if noise.varies else f"{noise.power:.3g}"


def _contradicts(noise: Noise, given: float) -> bool:
    """Users who read high may only have many paths, so the quietest decide."""
    slack = math.exp(noise.margin)
    too_high = given > MOST_ABOVE * slack * noise.quietest
    return too_high or (not noise.varies and given * MOST_BELOW * slack < noise.power)
