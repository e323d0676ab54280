"""The speed of a file's users, from how fast its channels change."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0

from pagnn_lightning.data.channel_files.tracks import Tracks
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting

MAX_DOPPLER = 0.6  # Cycles per subframe. J₀(2πν) falls steadily up to here.
MAX_LAG = 8  # Subframes.
# Up to so many Doppler cycles in a lag, any Doppler spectrum has about Jakes' correlation.
MAX_CYCLES = 0.15
# A given speed is contradicted beyond this factor. Few paths can show about that much by chance.
SPEED_FACTOR = 1.5
SPEED_SLACK_KMH = 3.0


def measured_speed_kmh(tracks: Tracks, setting: Setting, noise_power: float) -> float:
    """The speed that the tracks show. ``noise_power`` is relative to the channel's power."""
    doppler = doppler_of(tracks.by_time(), noise_share=noise_power / (1 + noise_power))
    speed_kmh = doppler / setting.subframe_s / max_doppler_hz(1, setting.carrier_hz)
    # Rounded, so that runs on different processors have the same setting.
    return float(f"{speed_kmh:.3g}")


def speeds_differ(speed_kmh: float, other_kmh: float) -> bool:
    """Whether they are further apart than a measurement's error explains."""
    slower, faster = sorted([speed_kmh, other_kmh])
    return faster > SPEED_FACTOR * slower + SPEED_SLACK_KMH


def doppler_of(values: np.ndarray, noise_share: float = 0.0) -> float:
    """The largest Doppler shift ν, in cycles per subframe, under Jakes' model.

    Subframes that lie n apart have the correlation (1 − s)·J₀(2πνn), if noise has the share s of
    the power.

    Args:
        values: ``[time, ..., antenna]``. Vectors of zeros are left out.
        noise_share: s, as far as it is known.
    """
    nearest = _correlation(values, 1)
    doppler = _solve(lambda shift: _jakes(shift, 1), nearest / (1 - noise_share), MAX_DOPPLER)
    lag = min(len(values) - 1, MAX_LAG, int(MAX_CYCLES / max(doppler, 1e-9)))
    if not noise_share or lag < 2 or nearest <= 0:
        return doppler
    # A slow channel changes by less than the error of s. The ratio of two lags is free of s.
    ratio = _correlation(values, lag) / nearest
    return _solve(lambda shift: _jakes(shift, lag) / _jakes(shift, 1), ratio, MAX_DOPPLER / lag)


def _jakes(doppler: float, lag: int) -> float:
    return float(j0(2 * math.pi * doppler * lag))


def _solve(function: Callable[[float], float], value: float, upper: float) -> float:
    """The x in [0, upper] where a decreasing ``function`` equals ``value``, or the nearer end."""
    reachable = min(max(value, function(upper)), function(0))
    return float(brentq(lambda x: function(x) - reachable, 0, upper))


def _correlation(values: np.ndarray, lag: int) -> float:
    """The real part of the correlation between vectors a and b that lie ``lag`` subframes apart.

    It is computed as 1 − E|a − b|² / E(|a|² + |b|²), which keeps its precision near 1.
    """
    is_active = np.asarray(values.any(-1))
    is_pair = is_active[lag:] & is_active[:-lag]
    if not is_pair.any():
        return 1.0
    earlier, later = values[:-lag][is_pair], values[lag:][is_pair]
    return 1 - _energy(later - earlier) / (_energy(earlier) + _energy(later))


def _energy(values: np.ndarray) -> float:
    return float(np.square(np.abs(values)).sum(dtype=np.float64))
