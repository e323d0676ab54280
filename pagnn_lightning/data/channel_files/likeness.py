"""How far along a file its channels stay alike, which is the gap that a split needs."""

import math

import numpy as np

# A place is an index along the axis that is split. Larger files are subsampled to these sizes.
MAX_PLACES = 1024
MAX_SERIES = 8
# Independent channels exceed this threshold at one of 100 distances in about one file of 1,000.
STANDARD_ERRORS = 4.5
MIN_VARIANCE = 1e-6  # Keeps rounding from counting, where all channels are equally alike.


def reach_of_likeness(values: np.ndarray, max_distance: int) -> int:
    """The largest distance along the first axis at which channels are more alike than far ones.

    The likeness of two vectors is |aᴴb|² / (‖a‖²‖b‖²). It ignores gains and phases, and after the
    fading has changed it stays high for as long as the paths keep their directions.

    Args:
        values: ``[place, ..., antenna]``, where the places are samples or subframes.
        max_distance: The largest distance to look at, in places.
    """
    step = math.ceil(len(values) / MAX_PLACES)
    pairs, sums, squares = _likeness_by_distance(_unit_vectors(values[::step]))
    far = slice(max(1, len(pairs) // 4), None)
    far_pairs = pairs[far].sum()
    if not far_pairs:
        return 0
    far_mean = sums[far].sum() / far_pairs
    far_variance = max(squares[far].sum() / far_pairs - far_mean**2, MIN_VARIANCE)

    excess = sums - pairs * far_mean
    is_alike = excess > STANDARD_ERRORS * np.sqrt(pairs * far_variance)
    last_alike = int(np.flatnonzero(is_alike[: max_distance // step + 1]).max(initial=0))
    # The places that were stepped over, up to the first that is not alike, may be alike too.
    return min(max_distance, (last_alike + 1) * step - 1)


def _likeness_by_distance(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The count of pairs, and the sums of their likeness and of its square, each ``[distance]``."""
    places = np.arange(vectors.shape[1])
    distances = np.abs(np.subtract.outer(places, places)).ravel()
    pairs, sums, squares = np.zeros((3, len(places)))
    for series in vectors:
        likeness = np.square(np.abs(series @ series.conj().T)).ravel()
        is_active = series.any(-1)
        # The matrix holds each pair twice.
        pairs += np.bincount(distances, np.outer(is_active, is_active).ravel()) / 2
        sums += np.bincount(distances, likeness) / 2
        squares += np.bincount(distances, likeness**2) / 2
    return pairs, sums, squares


def _unit_vectors(values: np.ndarray) -> np.ndarray:
    """A few series as unit vectors, ``[series, place, antenna]``.

    A series is, say, one user on one subcarrier.
    """
    series = values.reshape(len(values), -1, values.shape[-1]).swapaxes(0, 1)
    active = np.flatnonzero(series.any((1, 2)))
    step = max(1, math.ceil(len(active) / MAX_SERIES))
    series = series[active[::step]]
    norms = np.linalg.norm(series, axis=-1, keepdims=True)
    return (series / np.where(norms > 0, norms, 1)).astype(np.complex64)
