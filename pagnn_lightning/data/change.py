"""How fast a file's channels change: their Doppler shift, and how far neighbours stay alike."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0

FASTEST = 0.6  # Cycles per subframe. J₀(2πν) falls steadily up to here.
MAX_PLACES, MAX_LINES = 1024, 8  # The likeness is measured on no more, whatever the file's size.
# Independent channels exceed this at one of 100 distances in about one file of 1,000.
STANDARD_ERRORS = 4.5


def doppler_of(values: np.ndarray, noise_power: float = 0.0) -> float:
    """The largest Doppler shift ν, in cycles per subframe, under Jakes' model.

    Neighbouring subframes have the correlation J₀(2πν). So E|h₁ − h₀|² = 2·(1 − J₀(2πν))·E|h|²,
    and noise adds twice its power to that.

    Args:
        values: ``[time, ..., antenna]``. A vector of zeros has no neighbours.
        noise_power: The variance of one entry's noise.
    """
    is_heard = values.any(-1)
    is_pair = is_heard[1:] & is_heard[:-1]
    earlier, later = values[:-1][is_pair], values[1:][is_pair]
    noise = 2 * noise_power * earlier.size
    energy = _energy(earlier) + _energy(later) - noise
    if energy <= 0:
        return 0.0
    correlation = 1 - (_energy(later - earlier) - noise) / energy
    correlation = np.clip(correlation, j0(2 * math.pi * FASTEST), 1)
    return float(brentq(lambda doppler: j0(2 * math.pi * doppler) - correlation, 0, FASTEST))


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
