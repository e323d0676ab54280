"""How fast a file's channels change: their Doppler shift, and how far neighbours stay alike."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0

FASTEST = 0.6  # Cycles per subframe. J₀(2πν) falls steadily up to here.
MAX_LAG, MAX_TURN = 8, 0.15  # Subframes, and cycles. Within that, any Doppler spectrum fits J₀.
MAX_PLACES, MAX_LINES = 1024, 8  # The likeness is measured on no more, whatever the file's size.
# Independent channels exceed this at one of 100 distances in about one file of 1,000.
STANDARD_ERRORS = 4.5


def doppler_of(values: np.ndarray, noise_share: float = 0.0) -> float:
    """The largest Doppler shift ν, in cycles per subframe, under Jakes' model.

    Subframes that lie n apart have the correlation (1 − s)·J₀(2πνn), if noise has the share s of
    the power.

    Args:
        values: ``[time, ..., antenna]``. A vector of zeros has no neighbours.
        noise_share: s, as far as it is known.
    """
    nearest = _correlation(values, 1)
    doppler = _solved(lambda shift: _jakes(shift, 1), nearest / (1 - noise_share), FASTEST)
    lag = min(len(values) - 1, MAX_LAG, int(MAX_TURN / max(doppler, 1e-9)))
    if not noise_share or lag < 2 or nearest <= 0:
        return doppler
    # A slow channel changes by less than the error of s. The ratio of two lags is free of s.
    ratio = _correlation(values, lag) / nearest
    return _solved(lambda shift: _jakes(shift, lag) / _jakes(shift, 1), ratio, FASTEST / lag)


def _jakes(doppler: float, lag: int) -> float:
    return float(j0(2 * math.pi * doppler * lag))


def _solved(falling: Callable[[float], float], value: float, most: float) -> float:
    """Where a falling function has that value, or else the nearer of 0 and ``most``."""
    value = min(max(value, falling(most)), falling(0))
    return float(brentq(lambda place: falling(place) - value, 0, most))


def _correlation(values: np.ndarray, lag: int) -> float:
    """Its real part, as 1 − E|a − b|² / E(|a|² + |b|²), which stays exact when it is near 1."""
    is_heard = np.asarray(values.any(-1))
    is_pair = is_heard[lag:] & is_heard[:-lag]
    if not is_pair.any():
        return 1.0
    earlier, later = values[:-lag][is_pair], values[lag:][is_pair]
    return 1 - _energy(later - earlier) / (_energy(earlier) + _energy(later))


def reach_of_likeness(values: np.ndarray, most: int) -> int:
    """The largest distance, up to ``most``, at which channels are more alike than far ones.

    The likeness of two vectors is |aᴴb|² / (‖a‖²‖b‖²). It ignores gains and phases, and after the
    fading has changed it stays high for as long as the paths keep their directions.

    Args:
        values: ``[place, ..., antenna]``, along samples or along time.
        most: The largest distance to look at.
    """
    step = math.ceil(len(values) / MAX_PLACES)
    directions = _directions(values[::step])  # [line, place, antenna]
    places = directions.shape[1]
    distances = np.abs(np.subtract.outer(np.arange(places), np.arange(places))).ravel()
    pairs, sums, squares = np.zeros((3, places))  # Of each distance.
    for line in directions:
        likeness = np.square(np.abs(line @ line.conj().T)).ravel()
        is_heard = line.any(-1)
        # The matrix holds each pair twice.
        pairs += np.bincount(distances, np.outer(is_heard, is_heard).ravel()) / 2
        sums += np.bincount(distances, likeness) / 2
        squares += np.bincount(distances, likeness**2) / 2

    far = slice(max(1, places // 4), None)
    if not pairs[far].any():
        return 0
    usual = sums[far].sum() / pairs[far].sum()
    variance = max(squares[far].sum() / pairs[far].sum() - usual**2, 1e-6)
    is_alike = sums - pairs * usual > STANDARD_ERRORS * np.sqrt(pairs * variance)
    last = int(np.flatnonzero(is_alike[: most // step + 1]).max(initial=0))
    # The places that were stepped over, up to the first that is not alike, may be alike too.
    return min(most, (last + 1) * step - 1)


def _directions(values: np.ndarray) -> np.ndarray:
    """Unit vectors ``[line, place, antenna]``. A line is, say, one user on one subcarrier."""
    lines = values.reshape(len(values), -1, values.shape[-1]).swapaxes(0, 1)
    active = np.flatnonzero(lines.any((1, 2)))
    lines = lines[active[:: max(1, math.ceil(len(active) / MAX_LINES))]]
    norms = np.linalg.norm(lines, axis=-1, keepdims=True)
    return (lines / np.where(norms > 0, norms, 1)).astype(np.complex64)


def _energy(values: np.ndarray) -> float:
    return float(np.square(np.abs(values)).sum(dtype=np.float64))
