"""Batches as pure functions of seed, split and position.

Sample i of a split is always the same, and batch p holds a known run of samples. So workers, ranks
and a resumed run need no shared state to avoid repeating or skipping one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler

from pagnn_lightning.data.ranges import Ranges
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource
from pagnn_lightning.policies.base import Observation, SpatialPrior, Truth
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.sounding import noise_power_at, sound

# Keys of the random choices that are not samples. They continue the numbering of Split.
_SETTING_KEY, _ORDER_KEY = 3, 4


@dataclass(frozen=True)
class Batch:
    """What a policy sees, and what its decision is scored on."""

    observation: Observation
    truth: Truth

    def with_prior(self, prior: SpatialPrior) -> "Batch":
        """The batch with other long-term statistics."""
        return Batch(replace(self.observation, prior=prior), self.truth)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        """The batch on another device."""
        srs = self.observation.srs.to(device, non_blocking=non_blocking)
        return Batch(replace(self.observation, srs=srs), self.truth.to(device))


def make_batch(source: ChannelSource, setting: Setting, split: Split, draws: Draws) -> Batch:
    """Draw channels, sound them, and keep the downlink's channel aside."""
    truth = source.draw(draws, split, setting)
    observation = Observation(
        srs=sound(truth.channel[..., : setting.subframes], setting.noise_power, draws),
        noise_power=setting.noise_power,
        array=setting.array,
        downlink_noise_power=noise_power_at(setting.downlink_snr_db),
        doppler=setting.max_doppler_hz * setting.subframe_s,
        horizon=setting.downlink_subframe,
        prior=source,
    )
    if setting.downlink_subframe:
        truth = replace(truth, channel=truth.channel[..., -1])
    return Batch(observation, truth)


@lru_cache(maxsize=4)
def shuffled(seed: int, epoch: int, count: int) -> np.ndarray:
    """The order in which one pass visits ``count`` samples."""
    return np.random.default_rng([seed, _ORDER_KEY, epoch]).permutation(count)


def in_shuffled_passes(indices: Sequence[int], count: int, seed: int) -> list[int]:
    """Map an endless sequence's indices to ``count`` samples, each met once in every pass."""
    return [int(shuffled(seed, index // count, count)[index % count]) for index in indices]


@dataclass(frozen=True)
class Shard:
    """This process's place among the ranks, and the device that it draws on."""

    rank: int = 0
    ranks: int = 1
    device: torch.device | str = "cpu"


@dataclass(frozen=True)
class TrainingStream(Dataset[Batch]):
    """Endless batches of ``batch_size`` samples on each rank."""

    source: ChannelSource
    setting: Setting
    batch_size: int
    seed: int
    samples: int | None
    ranges: Ranges | None
    shard: Shard

    def __getitem__(self, position: int) -> Batch:
        setting, source = self.setting, self.source
        size = stride = self.batch_size
        if self.ranges:
            # All ranks draw the same setting, so none waits for another's larger array.
            random = np.random.default_rng([self.seed, _SETTING_KEY, position])
            setting, source = self.ranges.draw(random, setting, source)
            if self.ranges.varies_size():
                stride = self.batch_size * self.setting.entries
                size = max(1, stride // setting.entries)
        first = (position * self.shard.ranks + self.shard.rank) * stride
        indices: Sequence[int] = range(first, first + size)
        if self.samples:
            indices = in_shuffled_passes(indices, self.samples, self.seed)
        draws = Draws((self.seed, Split.TRAIN), indices, self.shard.device)
        return make_batch(source, setting, Split.TRAIN, draws)


@dataclass(frozen=True)
class FixedSet(Dataset[Batch | None]):
    """The first ``samples`` samples of a split, shared among ranks with no padding.

    Every rank gets as many batches, so none waits for another; a batch left empty is None.
    """

    source: ChannelSource
    setting: Setting
    batch_size: int
    split: Split
    samples: int
    shard: Shard

    def __len__(self) -> int:
        return -(-self.samples // (self.batch_size * self.shard.ranks))

    def __iter__(self) -> Iterator[Batch]:
        return filter(None, map(self.__getitem__, range(len(self))))

    def __getitem__(self, position: int) -> Batch | None:
        first = (position * self.shard.ranks + self.shard.rank) * self.batch_size
        indices = range(first, min(first + self.batch_size, self.samples))
        if not indices:
            return None
        draws = Draws((0, self.split), indices, self.shard.device)
        return make_batch(self.source, self.setting, self.split, draws)


class Positions(Sampler[int]):
    """The batch positions of a whole run, from wherever the trainer has got to."""

    def __init__(self, total: int, done: Callable[[], int]) -> None:
        self.total = total
        self.done = done

    def __len__(self) -> int:
        return self.total

    def __iter__(self) -> Iterator[int]:
        yield from range(self.done(), self.total)
