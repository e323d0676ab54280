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
from pagnn_lightning.radio.setting import WALKING_KMH
from pagnn_lightning.radio.sounding import sound, user_gains
from pagnn_lightning.radio.streams import own_powers

# Keys of the random choices that are not samples. They continue the numbering of Split.
_SETTING_KEY, _ORDER_KEY, _PROBE_KEY = 3, 4, 5
FIXED_SEED = 0  # That of the validation and the test set, which all runs share.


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
    """The part of a batch that is drawn, and that a loader's worker sends.

    Attributes:
        boosts: Each user's transmit power on the uplink, if they differ: ``[sample, user]``.
    """

    srs: Tensor
    setting: Setting
    truth: Truth
    earlier: "Sounding | None" = None
    boosts: Tensor | None = None

    def pin_memory(self) -> "Sounding":
        """A copy that a GPU can fetch while it computes. A loader calls this."""
        return map_tensors(Tensor.pin_memory, self)

    def batch(self, prior: SpatialPrior) -> Batch:
        band = self.setting.band
        scored = band.used.nonzero().flatten() if band and band.unused_subcarriers else None
        earlier = self.earlier.batch(prior) if self.earlier else None
        seen = observe(self.srs, self.setting, prior)
        if self.boosts is not None:
            seen = replace(seen, user_downlink_noise_power=seen.downlink_noise_power * self.boosts)
        return Batch(seen, self.truth, scored, earlier)


def draw_sounding(
    source: ChannelSource, setting: Setting, split: Split, draws: Draws, probes: Draws | None = None
) -> Sounding:
    """Draw channels, sound them, and keep the channel at any horizon aside.

    A recording has been sounded already. Its probe comes from ``probes``, or else from ``draws``.
    """
    truth = _drawn(source, setting, split, draws)
    if setting.walker_share:
        walking = _drawn(source, replace(setting, speed_kmh=WALKING_KMH), split, draws).channel
        walks = _for_each_port(draws.uniform(setting.users) < setting.walker_share, setting)
        truth = Truth(walking.where(walks, truth.channel))
    if source.is_recording(split):
        return _sounded(Recorded(truth.channel), setting, probes or draws)
    if setting.gain_spread_db:  # A genie's rays would no longer describe the channel.
        gains = user_gains(setting.gain_spread_db, setting.users, draws)
        truth = Truth(truth.channel * _for_each_port(gains, setting))
    boosts = None
    if setting.power_control:  # The downlink has no such boost, so its noise grows by as much.
        own = own_powers(truth.channel, setting.user_antennas)
        boosts = own.where(own > 0, 1) ** -setting.power_control
        amplitudes = boosts[:, :: setting.user_antennas].sqrt()
        truth = Truth(truth.channel * _for_each_port(amplitudes, setting))
    if not setting.has_feedback:
        return replace(_sounded(truth, setting, draws), boosts=boosts)
    frames = (replace(truth, channel=frame) for frame in truth.channel.chunk(2, Axis.SUBFRAME))
    alone = replace(setting, has_feedback=False)
    earlier, now = (replace(_sounded(frame, alone, draws), boosts=boosts) for frame in frames)
    return replace(now, earlier=earlier)


def _for_each_port(values: Tensor, setting: Setting) -> Tensor:
    """``[sample, user]``, to broadcast against a channel."""
    ports = values.repeat_interleave(setting.user_antennas, 1)[:, None, :, None]
    return ports[..., None] if setting.band else ports


def _drawn(source: ChannelSource, setting: Setting, split: Split, draws: Draws) -> Truth:
    truth = source.draw(draws, split, setting)
    sizes = [setting.array.antennas, setting.user_ports, len(setting.subframe_numbers)]
    sizes += [setting.subcarriers] * bool(setting.band)
    if truth.channel.shape != (len(draws.indices), *sizes) or not truth.channel.is_complex():
        raise InputError(
            f"{type(source).__name__} must draw a complex channel of shape "
            f"{[len(draws.indices), *sizes]}, but drew {truth.channel.dtype} of shape "
            f"{list(truth.channel.shape)}."
        )
    return truth


def _sounded(truth: Truth, setting: Setting, draws: Draws) -> Sounding:
    """The sounding of one frame."""
    srs = truth.channel.narrow(Axis.SUBFRAME, 0, setting.subframes)
    if isinstance(truth, Recorded):
        if not setting.horizon:
            truth = replace(truth, probe=sound(torch.zeros_like(srs), setting.noise_power, draws))
    elif setting.impairments:
        srs, channel = impaired(truth.channel, setting, draws, setting.subframes)
        truth = Truth(channel)
    else:
        srs = sound(srs, setting.noise_power, draws)
    if setting.horizon:
        later = truth.channel.narrow(Axis.SUBFRAME, -1, 1)
        later = later if setting.is_prediction else later.squeeze(Axis.SUBFRAME)
        truth = replace(truth, channel=later)
    if setting.band:
        srs = srs * upload(setting.mask(), srs.real)
    return Sounding(srs, setting, truth)


def impaired(
    channel: Tensor, setting: Setting, draws: Draws, sounded: int
) -> tuple[Tensor, Tensor]:
    """The SRS of a frame's first subframes on a link with impairments, and the channel to score."""
    faults, band, shape = setting.impairments, setting.band, channel.shape
    assert faults is not None
    downlink = faults.at_ports(channel.reshape(*shape[: Axis.SUBCARRIER], -1), band)
    uplink = downlink * faults.offsets(setting.user_ports, setting.times_s, band, draws)
    sent = uplink[..., :sounded, :]
    srs = faults.received(sent, sound(torch.zeros_like(sent), setting.noise_power, draws), draws)
    scored = downlink if setting.horizon and not setting.is_prediction else uplink
    return srs if band else srs[..., 0], scored.view(shape)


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
                size = self.ranges.samples(entries, setting)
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
        draws = Draws((FIXED_SEED, self.split), indices, self.shard.device)
        return draw_sounding(self.source, self.setting, self.split, draws)
