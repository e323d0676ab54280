"""Batches as pure functions of seed, split and position.

Sample i of a split is always the same, and batch p holds a known run of samples. So workers, ranks
and a resumed run need no shared state to avoid repeating or skipping one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.utils.data import Dataset

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.split import Split
from pagnn_lightning.radio.draws import Draws

if TYPE_CHECKING:
    from pagnn_lightning.data.sampled import SampledData

# Keys of the random choices that are not samples. They continue the numbering of Split.
SETTING_KEY, ORDER_KEY, PROBE_KEY = 3, 4, 5
FIXED_SEED = 0  # The seed of the validation and the test set, which all runs share.


@dataclass(frozen=True)
class Shard:
    """This process's place among the ranks, and the device that it draws on."""

    rank: int = 0
    ranks: int = 1
    device: torch.device | str = "cpu"


@dataclass(frozen=True)
class Origin:
    """The point that a stream counts from: batch ``position`` begins with sample ``sample``.

    A resumed run moves it, since its earlier batches may have had another size.
    """

    position: int = 0
    sample: int = 0


@dataclass(frozen=True)
class TrainingStream(Dataset[Batch]):
    """Endless batches of ``batch_size`` samples on each rank."""

    data: "SampledData"
    batch_size: int
    shard: Shard
    origin: Origin = Origin()

    @property
    def stride(self) -> int:
        """How many sample numbers are reserved for one rank's batch, which may use fewer."""
        return self.data.largest_batch(self.batch_size)

    def first_sample(self, position: int) -> int:
        """The number of the first sample in the first rank's batch."""
        batches = (position - self.origin.position) * self.shard.ranks
        return self.origin.sample + batches * self.stride

    def __getitem__(self, position: int) -> Batch:
        first = self.first_sample(position) + self.shard.rank * self.stride
        samples = range(first, first + self.batch_size)
        return self.data.training_batch(position, samples, self.shard.device)


@dataclass(frozen=True)
class FixedSet(Dataset[Batch | None]):
    """The first ``samples`` samples of a split, shared among ranks with no padding.

    Every rank gets as many batches, so none waits for another; a batch left empty is None.
    """

    data: "SampledData"
    batch_size: int
    split: Split
    samples: int
    shard: Shard

    def __len__(self) -> int:
        return math.ceil(self.samples / (self.batch_size * self.shard.ranks))

    def __iter__(self) -> Iterator[Batch]:
        for position in range(len(self)):
            if (batch := self[position]) is not None:
                yield batch

    def __getitem__(self, position: int) -> Batch | None:
        first = (position * self.shard.ranks + self.shard.rank) * self.batch_size
        samples = range(first, min(first + self.batch_size, self.samples))
        if not samples:
            return None
        return self.data.draw(fixed_draws(self.split, samples, self.shard.device), self.split)


def fixed_draws(split: Split, samples: Sequence[int], device: torch.device | str = "cpu") -> Draws:
    """The random numbers of these samples of the validation or the test set."""
    return Draws((FIXED_SEED, split), samples, device)


def in_shuffled_passes(indices: Sequence[int], count: int, seed: int) -> list[int]:
    """Map an endless sequence's indices to ``count`` samples, each met once in every pass."""
    return [int(shuffled(seed, index // count, count)[index % count]) for index in indices]


@lru_cache(maxsize=4)
def shuffled(seed: int, epoch: int, count: int) -> np.ndarray:
    """The order in which one pass visits ``count`` samples."""
    return np.random.default_rng([seed, ORDER_KEY, epoch]).permutation(count)
