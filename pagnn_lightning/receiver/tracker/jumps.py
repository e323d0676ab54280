"""Whether a sounding follows from those before it, as it is or after a jump."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import fdtri

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.significance import independent_entries
from pagnn_lightning.receiver.statistics.steps import Steps, factors_of
from pagnn_lightning.receiver.tracker.soundings import UserSounding, energy


class Jump(NamedTuple):
    """What all of a user's ports are multiplied by, from one sounding on.

    Attributes:
        gain: The ratio of the amplitudes.
        phasors: Its phase and its delay, ``[subcarrier]``.
    """

    gain: float
    phasors: np.ndarray


class Verdict(NamedTuple):
    """What a sounding is.

    Attributes:
        follows: Whether it follows from those before, once any ``jump`` is taken out.
        is_outlier: Whether its power is far from the last one's, or is that of the noise.
        is_surprise: Whether its error, as it came, is significantly and far above the usual one.
    """

    follows: bool
    is_outlier: bool
    is_surprise: bool = False
    jump: Jump | None = None


@dataclass(frozen=True)
class Expectation:
    """What a track expects of its next sounding.

    Attributes:
        guess: Its prediction, ``[port, subcarrier]``.
        error: The running error of such a prediction one subframe ahead, with the noise.
        backtests: The soundings that this error is worth. Without any, nothing is a surprise.
        lead: The subframes since the last sounding.
        latest: On each subcarrier, the last sounding that has covered it.
        last_power: That of the last sounding.
        noise_power: That of a sounding.
    """

    guess: np.ndarray
    error: float
    backtests: float
    lead: int
    latest: np.ndarray
    last_power: float
    noise_power: float

    def judge(self, sounding: UserSounding, aligns: bool) -> Verdict:
        """Look for a jump if the sounding is a surprise or an outlier, or always if it aligns."""
        is_empty = self._is_empty(sounding)
        ratio = sounding.power / self.last_power
        is_outlier = is_empty or max(ratio, 1 / ratio) > thresholds.OUTLIER_RATIO
        guess = sounding.covered(self.guess)
        can_compare = (aligns or self.backtests) and sounding.power_of(self.latest)
        if is_empty or not can_compare:
            return Verdict(not is_outlier, is_outlier)
        residual = sounding.srs - guess
        is_surprise = self._is_surprise(residual, sounding)
        if not (aligns or is_surprise or is_outlier):
            return Verdict(True, is_outlier)

        jump = self._jump(guess, sounding)
        aligned = sounding.srs * (jump.phasors.conj() / jump.gain)
        if is_coherent(guess, aligned) and not self._is_surprise(aligned - guess, sounding):
            explains = energy(aligned - guess) < thresholds.EXPLAINED_SHARE * energy(residual)
            is_fade = not (aligns or is_surprise or explains)
            return Verdict(True, is_outlier, is_surprise, None if is_fade else jump)
        is_worse_than_zero = energy(residual) > energy(sounding.srs)
        follows = not (is_outlier or (is_surprise and is_worse_than_zero))
        return Verdict(follows, is_outlier, is_surprise)

    def _is_empty(self, sounding: UserSounding) -> bool:
        """Whether it has just the noise's power, where the user has far more."""
        sampling_error = thresholds.SIGMAS / sounding.entries**0.5
        doubt = (thresholds.GIVEN_NOISE_DOUBT + sampling_error) * self.noise_power
        if abs(sounding.power - self.noise_power) > doubt:
            return False
        signal = sounding.power_of(self.latest) - self.noise_power
        has_fallen = signal > thresholds.OUTLIER_RATIO * doubt
        return has_fallen and not is_coherent(self.latest, sounding.srs)

    def _is_surprise(self, residual: np.ndarray, sounding: UserSounding) -> bool:
        """Whether an error is significantly and far above the usual one, by Fisher's F."""
        ratio = sounding.power_of(residual) / (self.lead**2 * max(self.error, self.noise_power))
        if ratio < thresholds.MIN_SURPRISE:
            return False
        freedom = 2 * float(independent_entries(torch.from_numpy(residual)))
        return bool(ratio > fdtri(freedom, freedom * self.backtests, 1 - thresholds.FALSE_ALARM))

    def _jump(self, guess: np.ndarray, sounding: UserSounding) -> Jump:
        """A guess is weaker than the channel by its error, so the gain allows for that."""
        pair = torch.from_numpy(np.stack([guess, sounding.srs], 1, dtype=np.complex128))
        sizes = Steps.of(pair[None], 0).sizes[:, 0, 0]
        phasors = factors_of(sizes, guess.shape[1]).sgn().to(torch.complex64).numpy()
        expected_power = sounding.power_of(guess) + (self.error if self.backtests else 0)
        return Jump(math.sqrt(sounding.power / expected_power), phasors)


def is_coherent(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the two have more in common than white noise has with anything."""
    shared = (first != 0) & (second != 0)
    first, second = first[shared], second[shared]
    if len(first) < 2:
        return False
    coherence = abs(complex(np.vdot(first, second))) ** 2 / (energy(first) * energy(second))
    return max(0, 1 - coherence) ** (len(first) - 1) < thresholds.CANDIDATE_FALSE_ALARM


def aligned_error_share(guess: np.ndarray, sounding: UserSounding) -> float:
    """The least share of the guess's error that is left, whatever jump is taken out.

    It is that which the best factor on each subcarrier leaves, over the dimensions that remain.
    That bounds every gain, phase and delay, and is far quicker to find than the best of those.
    """
    ports = len(guess)
    if ports == 1:
        return 0.0
    cross = np.vecdot(guess.T, sounding.srs.T)
    fitted = cross / np.sqrt(np.vecdot(guess.T, guess.T).real + 1e-30)
    left = max(sounding.power - energy(fitted) / sounding.entries, 0) * ports / (ports - 1)
    return left / (sounding.power_of(sounding.srs - guess) + 1e-30)
