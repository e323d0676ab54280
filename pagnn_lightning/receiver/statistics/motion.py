"""Measuring how a channel changes from one sounded subframe to the next.

Under Jakes' model neighbouring subframes have the correlation J₀(2πν), for a largest Doppler shift
of ν cycles per subframe. A frequency offset, or an oscillator's jumps, also turn all of a user's
antennas by one phase. That changes no user's best precoder, so it can be taken out.
"""

import math
from dataclasses import dataclass

from scipy.optimize import brentq
from scipy.special import bdtrc, j0
from torch import Tensor

from pagnn_lightning.radio.measures import power

SIGMAS = 4.0  # One sample then raises a false alarm less than once in a thousand.
USER_SCATTER = 0.354  # Of the ν that one user shows, relative to ν, if it has a single ray.
MODEL_ERROR = 0.04  # Relative. A smaller error in ν costs no rate.
MIN_OFFSET = 0.03  # Radians per subframe. Nor does a smaller offset.
MIN_COHERENCE = 0.45  # J₀ never falls below −0.41, so a stronger negative one is a phase step.
JUMP_COHERENCE = 0.6  # Fast users keep about 0.5 by chance, so jumps show only above this.
STILL_COHERENCE = 0.9
SPREAD_SHARE = 0.75  # Of a clustered channel's change, what is left without its mean phase step.
# A fading user may change several times as much as the median one. A single ray changes by under a
# fifth of the mean in one case of five.
FASTER, SLOWER, FAR_BY_CHANCE = (5, 20), 0.2, (0.03, 5e-4, 0.2)
FASTEST = 0.6  # Cycles per subframe. J₀ falls steadily up to here.


@dataclass(frozen=True)
class Motion:
    """What the SRS shows of its channel's change. Shifts are in cycles per subframe.

    Attributes:
        doppler: The largest Doppler shift.
        least: The lowest that it can be, with ``most`` the highest.
        offset: A phase step that all users share, in radians per subframe, or 0.
        jumps: Whether each user has phase steps of its own.
        differs: Whether some users move far faster or slower than that shift allows.
    """

    doppler: float
    least: float
    most: float
    offset: float
    jumps: bool
    differs: bool = False

    def contradicts(self, doppler: float) -> bool:
        return not self.least <= doppler <= self.most


def measure_motion(
    users: Tensor, noise_power: float, noise_margin: float, expected: float, distinct: float
) -> Motion | None:
    """The motion in complex128 SRS, or None if there is too little signal to show any.

    Args:
        users: ``[user, subframe, antenna]``, with at least two subframes.
        noise_power: The variance of one entry.
        noise_margin: By what share that may be off.
        expected: The Doppler shift that is given or assumed.
        distinct: At most this many of the users move independently. Subcarriers of one do not.
    """
    # Users count by their power, which is unbiased, but only up to a ceiling, or one would rule.
    strengths, antennas = power(users).mean((1, 2)), users.shape[-1]
    scales = strengths.clamp(min=max(3 * float(strengths.median()), 10 * noise_power))[:, None]
    users = users * scales.rsqrt()[..., None]
    powers = power(users).mean(-1)
    is_pair = (powers[:, 1:] > 0) & (powers[:, :-1] > 0)
    noises = noise_power / scales * is_pair  # [user, pair]
    signals = (powers[:, 1:] + powers[:, :-1]) / 2 * is_pair - noises
    signal, noise = float(signals.sum()), float(noises.sum())
    noise_variance = float(noises.square().sum()) / antennas
    if signal <= noise * noise_margin + SIGMAS * math.sqrt(noise_variance):
        return None
    products, mixed = _products(users), 2 * noises * signals.clamp(min=0) / antennas
    variances = mixed + noises.square() / antennas  # Of the products.
    correlation = complex(products.sum()) / signal
    coherence = float((power(products) - variances / 2).clamp(min=0).sqrt().sum()) / signal
    count = signal**2 / float(signals.sum(1).square().sum()) * min(1, distinct / len(users))
    errors = SIGMAS / math.sqrt(max(1.0, count))  # Of a mean over users, in one user's scatters.

    def noise_uncertainty(change: float) -> float:
        variance = 1.5 * (noise_variance + max(change, 0) * float(mixed.sum()))
        return SIGMAS * math.sqrt(variance) / signal

    # Movement alone turns each user's phase by a random step, whose variance is up to 2·change.
    change = max(_change_at(expected), 1 - coherence)
    offset = math.atan2(correlation.imag, correlation.real)
    by_noise = SIGMAS * math.sqrt(float(variances.sum()) / 2) / signal
    least_offset = max(MIN_OFFSET, math.hypot(errors * math.sqrt(2 * change), by_noise))
    if abs(correlation) < MIN_COHERENCE or abs(offset) < least_offset:
        offset = 0.0
    steady = abs(correlation) if offset else correlation.real
    # Phases jump if their steps lower the correlation more than the rest of the change does, and
    # more than the expected movement would. Over a long period that is no limit for a still user.
    slack = noise_uncertainty(change) + MIN_OFFSET**2
    if coherence > STILL_COHERENCE and _change_at(expected) > 1 - MIN_COHERENCE:
        change = 1 - coherence
    jumps = coherence > JUMP_COHERENCE and coherence - steady > change * (1 + errors) + slack

    change = (1 - coherence) / SPREAD_SHARE if jumps else 1 - steady
    uncertainty = noise_uncertainty(change) + noise_margin * noise / signal
    share = errors * USER_SCATTER + MODEL_ERROR * (4 if jumps else 1)
    most = _doppler_at(change + uncertainty) / (1 - share) if share < 1 else math.inf
    turned = (
        products.abs() if jumps else (products * complex(math.cos(offset), -math.sin(offset))).real
    )
    each = signals.sum(1).clamp(min=1e-30)
    doubts = (SIGMAS * variances.sum(1).sqrt() + noise_margin * noises.sum(1)) / each
    differs = _differ(1 - turned.sum(1) / each, doubts, change)
    return Motion(
        _doppler_at(change),
        _doppler_at(change - uncertainty) / (1 + share),
        math.inf if most >= FASTEST / 2 else most,  # Beyond its first zero, J₀ tells little.
        offset,
        jumps,
        differs,
    )


def _differ(changes: Tensor, doubts: Tensor, mean: float) -> bool:
    """Whether more users' changes are far from the mean than one speed for all would give."""
    usual = max(float(changes.median()), 0) + MIN_OFFSET**2
    far = [changes - doubts > factor * usual for factor in FASTER]
    far.append(changes + doubts < SLOWER * mean)
    odds = (bdtrc(int(f.sum()) - 1, len(f), p) for f, p in zip(far, FAR_BY_CHANCE, strict=True))
    return bool(min(odds) < 3e-3)


def _products(srs: Tensor) -> Tensor:
    """The mean over antennas of each subframe times the conjugate of the one before."""
    return (srs[..., 1:, :] * srs[..., :-1, :].conj()).mean(-1)


def _change_at(doppler: float) -> float:
    return 1 - float(j0(2 * math.pi * min(doppler, FASTEST)))


def _doppler_at(change: float) -> float:
    change = min(max(change, 0), _change_at(FASTEST))
    return float(brentq(lambda doppler: _change_at(doppler) - change, 0, FASTEST))
