"""Splitting a file's samples so that no channel is on both sides of a split."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pagnn_lightning.data.setting import Split


def assign_splits(
    values: np.ndarray, origins: np.ndarray, val_fraction: float, test_fraction: float, seed: int
) -> np.ndarray:
    """The split of each sample of ``[sample, user, antenna, subframe]``, then any subcarrier.

    Samples stay together if they have the same origin or share a vector, directly or through
    others. These families are shuffled, and dealt out until each split has its share.
    """
    samples, _, antennas = values.shape[:3]
    vectors = np.moveaxis(values, 2, -1).reshape(-1, antennas)
    active = np.flatnonzero(vectors.any(1))  # All-zero users are no link between samples.
    _, identity = np.unique(_as_bytes(vectors[active]), return_inverse=True)
    ends = (origins[active // (len(vectors) // samples)], samples + identity)
    graph = coo_array((np.ones(len(active), bool), ends), shape=(samples + len(active),) * 2)
    _, family = np.unique(
        connected_components(graph, directed=False)[1][origins], return_inverse=True
    )

    sizes = np.bincount(family)
    order = np.random.default_rng(seed).permutation(len(sizes))
    middle = (np.cumsum(sizes[order]) - sizes[order] / 2) / samples
    dealt = np.array([Split.TEST, Split.VAL, Split.TRAIN])
    splits = np.empty(len(sizes), int)
    splits[order] = dealt[np.digitize(middle, [test_fraction, test_fraction + val_fraction])]
    return splits[family]


def distinct_rows(vectors: np.ndarray) -> np.ndarray:
    """The indices of the first of each repeated row, without the all-zero ones."""
    rows = vectors.reshape(len(vectors), np.prod(vectors.shape[1:]))
    firsts = np.sort(np.unique(_as_bytes(rows), return_index=True)[1])
    return firsts[rows[firsts].any(1)]


def _as_bytes(rows: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(rows + 0)  # Adding 0 turns −0 into 0.
    return rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize))).ravel()
