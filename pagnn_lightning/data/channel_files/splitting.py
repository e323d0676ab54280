"""Splitting a file, so that no test channel is a copy or a near neighbour of a training one."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pagnn_lightning.data.channel_files.likeness import reach_of_likeness
from pagnn_lightning.data.channel_files.tracks import ANTENNA, Part, Tracks, renumbered
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError

SplitKind = Literal["auto", "samples", "users", "time", "random"]
LEFT_OUT = -1  # The label of what belongs to no split, such as a gap.
MIN_ORIGINS = 6  # With fewer, the default fractions leave no whole track for validation.
MIN_BLOCKS = 4  # A standard error from fewer would itself be too uncertain.
TRAINING_PER_GAP = 7  # The training's share is at least so many times a measured gap.


@dataclass(frozen=True)
class Shares:
    """How much of a file is held out, and the seed that says which."""

    val: float
    test: float
    seed: int

    def counts(self, length: int) -> tuple[int, int, int]:
        """How many of ``length`` go to training (with the gaps), to validation and to testing."""
        test = round(self.test * length)
        val = min(round(self.val * length), length - test)
        return length - val - test, val, test


@dataclass(frozen=True)
class Division:
    """A file's parts, and how they came about.

    Attributes:
        kind: The axis that was cut into blocks, or ``random``.
        parts: Each split's share of the file.
        gap: The samples, users or subframes between two parts.
    """

    kind: SplitKind
    parts: dict[Split, Part]
    gap: int = 0

    def __str__(self) -> str:
        masks = [
            self.parts[split].times if self.kind == "time" else self.parts[split].samples
            for split in Split
        ]
        train, val, test = (int(mask.sum()) for mask in masks)
        noun = {"time": "subframes", "users": "users"}.get(self.kind, "samples")
        counts = f"Of its {noun}, {train:,} are for training"
        if test:
            counts += f", {val:,} for validation and {test:,} for testing"
        else:
            counts += f" and {val:,} for validation"
        if self.kind == "random":
            return f"{counts}, dealt at random."
        gaps = f", with {self.gap:,} left out between blocks" if self.gap else ""
        return f"{counts}, in blocks{gaps}."


def divide(tracks: Tracks, kind: SplitKind, shares: Shares, gap: int | None) -> Division:
    """Split a file. Unless the gap is given, it reaches as far as the channels stay alike."""
    if kind == "auto":
        kind = _natural_kind(tracks)
    if kind == "users":
        tracks = tracks.one_user_a_sample()
    if kind == "random":
        splits = assign_splits(tracks.values, tracks.origins, shares.val, shares.test, shares.seed)
        return Division(kind, _parts_by_sample(tracks, splits))

    places = tracks.by_time() if kind == "time" else tracks.by_origin()
    if gap is None:
        training, _, _ = shares.counts(len(places))
        gap = reach_of_likeness(places, max_distance=training // TRAINING_PER_GAP)
    splits = blocks(len(places), shares, gap)
    if kind == "time":
        return Division(kind, _parts_by_time(tracks, splits), gap)
    families = _families(tracks.values, tracks.origins)
    splits = _without_repeats(splits[tracks.origins], families)
    return Division(kind, _parts_by_sample(tracks, splits), gap)


def _parts_by_sample(tracks: Tracks, splits: np.ndarray) -> dict[Split, Part]:
    return {split: replace(Part.whole(tracks), samples=splits == split) for split in Split}


def _parts_by_time(tracks: Tracks, splits: np.ndarray) -> dict[Split, Part]:
    return {split: replace(Part.whole(tracks), times=splits == split) for split in Split}


def _natural_kind(tracks: Tracks) -> SplitKind:
    """Whole tracks have the least in common. A file of only a few is cut along its longest axis."""
    if tracks.origin_count >= MIN_ORIGINS:
        return "samples"
    lengths: dict[SplitKind, int] = {
        "samples": tracks.origin_count,
        "time": tracks.subframes,
        "users": tracks.users,
    }
    return max(lengths, key=lambda kind: lengths[kind])


def blocks(length: int, shares: Shares, gap: int) -> np.ndarray:
    """The split of each index on an axis, ``[length]``: training, gap, validation, gap, test.

    The gaps come out of the training's share. A seed other than 0 shifts the blocks cyclically. The
    test block's end then meets the training block, so it needs a gap too.
    """
    train, val, test = shares.counts(length)
    before_val = gap if val else 0
    before_test = gap if test else 0
    after_test = gap if shares.seed else 0
    gaps = before_val + before_test + after_test
    if gaps > train:
        raise InputError(f"Gaps of {gap:,} take more than the training's share of {train:,}.")
    splits = np.repeat(
        [Split.TRAIN, LEFT_OUT, Split.VAL, LEFT_OUT, Split.TEST, LEFT_OUT],
        [train - gaps, before_val, val, before_test, test, after_test],
    )
    shift = np.random.default_rng(shares.seed).integers(length) if shares.seed else 0
    return np.roll(splits, shift)


def _without_repeats(splits: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Each sample's split ``[sample]``, with no family (see :func:`_families`) in two splits.

    A family stays in the last split that it has, in the order training, validation, test. Its other
    samples become ``LEFT_OUT``.
    """
    last_split = np.full(families.max() + 1, LEFT_OUT)
    np.maximum.at(last_split, families, splits)
    return np.where(splits == last_split[families], splits, LEFT_OUT)


def alike_labels(part: Part, users: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A label ``[window]`` for each window. Windows with different labels are nearly independent.

    A part of many tracks is cut into runs of neighbours that are alike. One of few tracks is cut by
    its users, and into stretches of time.

    Args:
        part: The windows' part.
        users: Each window's user, as sample × users + user within the part.
        times: Where each window begins in the part's time.
    """
    tracks = part.tracks
    origins = renumbered(tracks.origins[part.samples])
    origin_count = int(origins.max()) + 1
    sample, user = np.divmod(users, tracks.users)
    if origin_count >= MIN_BLOCKS:
        return origins[sample] // _block_length(tracks.by_origin(), origin_count)
    subframes = int(part.times.sum())
    stretch = times // _block_length(tracks.by_time(), subframes)
    shape = (origin_count, tracks.users, subframes)
    return np.ravel_multi_index((origins[sample], user, stretch), shape)


def _block_length(places: np.ndarray, part_length: int) -> int:
    """How many places share a label: those that are alike, but leaving ``MIN_BLOCKS`` labels."""
    return 1 + reach_of_likeness(places, max_distance=max(0, part_length // MIN_BLOCKS - 1))


def assign_splits(
    values: np.ndarray, origins: np.ndarray, val_fraction: float, test_fraction: float, seed: int
) -> np.ndarray:
    """The split of each sample, with whole families dealt at random until each has its share."""
    families = _families(values, origins)
    sizes = np.bincount(families)
    order = np.random.default_rng(seed).permutation(len(sizes))
    # Line the families up in that order. Each goes to the share that its middle lies in.
    middles = (np.cumsum(sizes[order]) - sizes[order] / 2) / len(values)
    shares = np.digitize(middles, [test_fraction, test_fraction + val_fraction])
    splits = np.empty(len(sizes), int)
    splits[order] = np.array([Split.TEST, Split.VAL, Split.TRAIN])[shares]
    return splits[families]


def _families(values: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Each sample's family number ``[sample]``, for values as in :class:`Tracks`.

    A family is a set of samples that must not be split: they have the same origin or share an
    antenna vector, directly or through other samples.
    """
    samples = len(values)
    vectors = np.moveaxis(values, ANTENNA, -1).reshape(-1, values.shape[ANTENNA])
    active = np.flatnonzero(vectors.any(1))  # All-zero users are no link between samples.
    # A graph joins each origin to the vectors that it has. The vectors' nodes come second.
    vectors_per_sample = len(vectors) // samples
    origin_nodes = origins[active // vectors_per_sample]
    vector_nodes = samples + renumbered(_as_bytes(vectors[active]))
    nodes = samples + len(active)
    edges = np.ones(len(active), bool)
    graph = coo_array((edges, (origin_nodes, vector_nodes)), shape=(nodes, nodes))
    _, components = connected_components(graph, directed=False)
    return renumbered(components[origins])


def distinct_rows(vectors: np.ndarray) -> np.ndarray:
    """The indices of the first of each repeated row, without the all-zero ones."""
    if not vectors.size:
        return np.empty(0, int)
    rows = vectors.reshape(len(vectors), -1)
    _, firsts = np.unique(_as_bytes(rows), return_index=True)
    firsts.sort()
    return firsts[rows[firsts].any(1)]


def _as_bytes(rows: np.ndarray) -> np.ndarray:
    """Each row as one value, so that ``np.unique`` compares whole rows quickly."""
    rows = np.ascontiguousarray(rows + 0)  # Adding 0 turns −0 into 0.
    return rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize))).ravel()
