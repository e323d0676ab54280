"""The delay, gain and phase by which all of a user's ports change between two soundings."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import power, summed_power
from pagnn_lightning.receiver import thresholds

KINDS = ("timing", "gain", "phase")
OVERSAMPLING = 4


@dataclass(frozen=True)
class Steps:
    """What lies between each sounding and the last one before it that arrived.

    All are ``[user, step]``, and are of the signal without its noise.

    Attributes:
        sizes: With a first axis for ``KINDS``: the delay in turns a subcarrier, the log of the
            amplitude's ratio, and the phase at the band's centre.
        coherence: The size of the two's correlation coefficient, once that delay is taken out.
        correlation: That coefficient itself, with the delay left in.
        signal: Their mean power per entry.
        variance: What the noise adds to the variance of the coefficient.
        gaps: The subframes between them, or 0 if there is no step to measure.
    """

    sizes: Tensor
    coherence: Tensor
    correlation: Tensor
    signal: Tensor
    variance: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, users: Tensor, noise_power: float = 1.0) -> "Steps":
        """From ``[user, port, subframe, subcarrier]``."""
        _, ports, subframes, tones = users.shape
        powers = summed_power(users, 1)
        numbers, sounded = torch.arange(subframes), powers > 0
        latest = (sounded.any(2) * numbers).cummax(1).values[:, :-1]
        gaps, earlier = numbers[1:] - latest, users[:, :, :-1]
        if (gaps > 1).any():
            earlier = users.take_along_dim(latest[:, None, :, None], 2)
        shared = sounded[:, 1:] & sounded.take_along_dim(latest[..., None], 1)
        entries = shared.sum(2) * ports
        noise = entries * noise_power
        before, after = (
            ((part * shared).sum(2) - noise).clamp(min=1e-15)
            for part in (powers.take_along_dim(latest[..., None], 1), powers[:, 1:])
        )
        variance = noise_power * (before + after + noise) / (before * after)
        is_step = (entries > 0) & (variance < 1)

        cross = (
            torch.linalg.vecdot(earlier, users[:, :, 1:], dim=1)
            / (before * after).sqrt()[..., None]
        )
        level = cross.sum(2)
        delay, peak = torch.zeros_like(variance), level
        if tones >= thresholds.MIN_FLOOR_TONES:
            fitted = _delays(cross) * (shared.sum(2) >= thresholds.MIN_FLOOR_TONES)
            fitted_peak = (cross * _turned(-fitted, tones)).sum(2)
            # Fitting a delay to noise gains about a quarter of that variance.
            has_delay = fitted_peak.abs() - level.abs() > thresholds.CANDIDATE_SIGMAS * variance
            delay, peak = fitted * has_delay, fitted_peak.where(has_delay, level)
        sizes = torch.stack([delay, (after / before).log() / 2, peak.angle()])
        signal = (before + after) / (2 * entries.clamp(min=1))
        parts = sizes, peak.abs(), level, signal, variance, gaps
        return cls(*(part * is_step for part in parts))

    def without_offset(self, offset: float) -> "Steps":
        """Without a phase step of so many radians in each subframe."""
        if not offset:
            return self
        turn = phasor(-offset * self.gaps.double())
        delay, gain, phase = self.sizes
        sizes = torch.stack([delay, gain, (phasor(phase) * turn).angle()])
        return replace(self, sizes=sizes, correlation=self.correlation * turn)

    def of_users(self, rows: slice) -> "Steps":
        """Only those of some users."""
        parts = {name: part[..., rows, :] for name, part in vars(self).items()}
        return Steps(**parts)

    def mean(self, values: Tensor) -> Tensor:
        """Over each user's steps, which are the last axis."""
        is_step = self.gaps > 0
        return (values * is_step).sum(-1) / is_step.sum(-1).clamp(min=1)


def foretold(steps: Steps) -> Tensor:
    """Whether a neighbouring step predicts each one's gain and phase far better than holding does.

    Fading is smooth, so its complex amplitude goes on in a straight line or turns as it did. A
    jump does neither.
    """
    _, gain, phase = steps.sizes / steps.gaps.clamp(min=1)
    ratios = torch.polar(gain.exp(), phase)
    padded = pad(ratios, (1, 1), value=1)
    before, after = padded[:, :-2], padded[:, 2:]
    guesses = torch.stack([2 - 1 / before, before, 1 / (2 - after), after])
    errors = power(guesses - ratios).nan_to_num(math.inf).amin(0)
    return errors < thresholds.EXPLAINED_SHARE * power(ratios - 1)


def factors_of(sizes: Tensor, tones: int) -> Tensor:
    """What steps ``[kind, ...]`` multiply the SRS by: ``[..., subcarrier]``."""
    delay, gain, phase = sizes
    return torch.polar(gain.exp(), phase)[..., None] * _turned(delay, tones)


def _delays(cross: Tensor) -> Tensor:
    """The peak of the cross-spectrum's transform, in turns per subcarrier: ``[user, step]``."""
    tones = cross.shape[-1]
    candidates = torch.fft.fftfreq(OVERSAMPLING * tones, dtype=torch.float64)
    fits = torch.fft.fft(cross, len(candidates)).abs() * (1 - candidates.abs())  # A comb repeats.
    delay, across = candidates[fits.argmax(-1)], 2 * math.pi * _from_centre(tones)
    for _ in range(2):  # Newton's method on the peak's height.
        turned = cross * _turned(-delay, tones)
        turned = turned * turned.sum(-1, keepdim=True).sgn().conj()
        step = (turned.imag * across).sum(-1) / (turned.real * across**2).sum(-1).clamp(min=1e-9)
        delay = delay + step.clamp(-0.5 / len(candidates), 0.5 / len(candidates))
    return delay


def _turned(delay: Tensor, tones: int) -> Tensor:
    return phasor(2 * math.pi * delay[..., None] * _from_centre(tones))


def _from_centre(tones: int) -> Tensor:
    return torch.arange(tones, dtype=torch.float64) - (tones - 1) / 2
