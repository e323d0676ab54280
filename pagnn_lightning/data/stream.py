"""Batches as pure functions of seed, split and position.

Sample i of a split is always the same, and batch p holds a known run of samples. So workers, ranks
and a resumed run need no shared state to avoid repeating or skipping one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from pagnn_lightning.data.ranges import Ranges
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation, Recorded, SpatialPrior, Truth, observe
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import map_tensors, take, upload
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.sounding import sound, user_gains

# Keys of the random choices that are not samples. They continue the numbering of Split.
_SETTING_KEY, _ORDER_KEY, _PROBE_KEY = 3, 4, 5


@dataclass(frozen=True)
class Batch:
    """What a policy sees, and what its decision is scored on.

    Attributes:
        scored: The numbers of the subcarriers that count, unless all do.
        earlier: The frame before this one, if the users give feedback on it.
    """

    observation: Observation
    truth: Truth
    scored: Tensor | None = None
    earlier: "Batch | None" = None

    def scored_part(self, values: Tensor) -> Tensor:
        """A channel or a decision without the unused subcarriers."""
        return values if self.scored is None else take(values, -1, self.scored)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        """The batch on another device. A copy from the host never needs to wait, so it doesn't."""
        non_blocking = non_blocking or self.truth.channel.is_cpu
        observation = self.observation.to(device, non_blocking)
        earlier = self.earlier and self.earlier.to(device, non_blocking)
        return Batch(observation, self.truth.to(device, non_blocking), self.scored, earlier)


@dataclass(frozen=True)
class Sounding:
    """The part of a batch that is drawn, and that a loader's worker sends."""

    srs: Tensor
    setting: Setting
    truth: Truth
    earlier: "Sounding | None" = None

    def pin_memory(self) -> "Sounding":
        """A copy that a GPU can fetch while it computes. A loader calls this."""
        return map_tensors(Tensor.pin_memory, self)

    def batch(self, prior: SpatialPrior) -> Batch:
        band = self.setting.band
        scored = band.used.nonzero().flatten() if band and band.unused_subcarriers else None
        earlier = self.earlier.batch(prior) if self.earlier else None
        return Batch(observe(self.srs, self.setting, prior), self.truth, scored, earlier)


def draw_sounding(
    source: ChannelSource, setting: Setting, split: Split, draws: Draws, probes: Draws | None = None
) -> Sounding:
    """Draw channels, sound them, and keep the channel at any horizon aside.

    A recording has been sounded already. Its probe comes from ``probes``, or else from ``draws``.
    """
    truth = source.draw(draws, split, setting)
    sizes = [setting.array.antennas, setting.users, len(setting.subframe_numbers)]
    sizes += [setting.subcarriers] * bool(setting.band)
    if truth.channel.shape != (len(draws.indices), *sizes) or not truth.channel.is_complex():
        raise InputError(
            f"{type(source).__name__} must draw a complex channel of shape "
            f"{[len(draws.indices), *sizes]}, but drew {truth.channel.dtype} of shape "
            f"{list(truth.channel.shape)}."
        )
    if source.is_recording(split):
        return _sounded(Recorded(truth.channel), setting, probes or draws)
    if setting.gain_spread_db:  # A genie's rays would no longer describe the channel.
        gains = user_gains(setting.gain_spread_db, setting.users, draws)[:, None, :, None]
        truth = Truth(truth.channel * (gains[..., None] if setting.band else gains))
    if not setting.has_feedback:
        return _sounded(truth, setting, draws)
    frames = (replace(truth, channel=frame) for frame in truth.channel.chunk(2, Axis.SUBFRAME))
    earlier, now = (_sounded(f, replace(setting, has_feedback=False), draws) for f in frames)
    return replace(now, earlier=earlier)


def _sounded(truth: Truth, setting: Setting, draws: Draws) -> Sounding:
    """The sounding of one frame."""
    uplink = truth.channel.narrow(Axis.SUBFRAME, 0, setting.subframes)
    if setting.horizon:
        later = truth.channel.narrow(Axis.SUBFRAME, -1, 1)
        later = later if setting.is_prediction else later.squeeze(Axis.SUBFRAME)
        truth = replace(truth, channel=later)
    srs = uplink if isinstance(truth, Recorded) else sound(uplink, setting.noise_power, draws)
    if isinstance(truth, Recorded) and not setting.horizon:
        truth = replace(truth, probe=sound(torch.zeros_like(srs), setting.noise_power, draws))
    if setting.band:
        srs = srs * upload(setting.band.sounded(setting.users)[:, None], srs.real)
    return Sounding(srs, setting, truth)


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
class Origin:
    """A position of the stream, and its first sample. Earlier batches may have had any size."""

    position: int = 0
    sample: int = 0


@dataclass(frozen=True)
class TrainingStream(Dataset[Sounding]):
    """Endless batches of ``batch_size`` samples on each rank."""

    source: ChannelSource
    setting: Setting
    batch_size: int
    seed: int
    samples: int | None
    ranges: Ranges | None
    shard: Shard
    origin: Origin = Origin()

    @property
    def stride(self) -> int:
        """The sample numbers that one rank's batch takes up: the most that it can hold."""
        varies = self.ranges and self.ranges.varies_size()
        return self.batch_size * (self.setting.entries if varies else 1)

    def first_sample(self, position: int) -> int:
        """That of the first rank's batch."""
        batches = (position - self.origin.position) * self.shard.ranks
        return self.origin.sample + batches * self.stride

    def __getitem__(self, position: int) -> Sounding:
        setting, source, size = self.setting, self.source, self.batch_size
        if self.ranges:
            # All ranks draw the same setting, so none waits for another's larger array.
            random = np.random.default_rng([self.seed, _SETTING_KEY, position])
            entries = self.batch_size * self.setting.entries
            setting, source = self.ranges.draw(random, setting, source, entries)
            if self.ranges.varies_size():
                size = max(1, entries // setting.entries)
        first = self.first_sample(position) + self.shard.rank * self.stride
        indices: Sequence[int] = range(first, first + size)
        probes = None
        if self.samples:
            if source.is_recording(Split.TRAIN):  # A frozen sample gets a new probe on each visit.
                probes = Draws((self.seed, _PROBE_KEY), indices, self.shard.device)
            indices = in_shuffled_passes(indices, self.samples, self.seed)
        draws = Draws((self.seed, Split.TRAIN), indices, self.shard.device)
        return draw_sounding(source, setting, Split.TRAIN, draws, probes)


@dataclass(frozen=True)
class FixedSet(Dataset[Sounding | None]):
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
        soundings = filter(None, map(self.__getitem__, range(len(self))))
        return (sounding.batch(self.source) for sounding in soundings)

    def __getitem__(self, position: int) -> Sounding | None:
        first = (position * self.shard.ranks + self.shard.rank) * self.batch_size
        indices = range(first, min(first + self.batch_size, self.samples))
        if not indices:
            return None
        draws = Draws((0, self.split), indices, self.shard.device)
        return draw_sounding(self.source, self.setting, self.split, draws)
