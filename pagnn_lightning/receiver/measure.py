"""The second stage: one pass over the input, and what it shows. Nothing is decided here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.axes import BAND_AXES, Axis, arrange, fold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.band_noise import measure_band_noise
from pagnn_lightning.receiver.statistics.noise import Noise, measure_noise
from pagnn_lightning.receiver.view import View, is_active

SUBSAMPLE_ENTRIES, SUBSAMPLE_USERS = 2**20, 4096
NOISE_ENTRIES = 2**16
BY_USER = (Axis.SAMPLE, Axis.USER, Axis.SUBFRAME, Axis.ANTENNA)
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio spreads numbers evenly.
_NO_SAMPLES = Chunk(np.empty(0, np.int64), torch.empty(0, 1, 1, 1, 1, dtype=torch.cdouble))


@dataclass(frozen=True)
class Statistics:
    """Those of the input in one view. Only active users count, whose SRS is not all zero.

    Attributes:
        table: The user's noise powers ``[sample, user]``, if there are several.
        energy: The sum of all powers, with each sample's gain in the table divided out.
        entries: Their count.
        subsample: Samples from all over the input, whatever order it is read in.
        filtered_noise: If the noise is not white, its power where the paths are.
    """

    view: View
    table: np.ndarray | None = None
    energy: float = 0.0
    entries: int = 0
    subsample: Chunk = _NO_SAMPLES
    filtered_noise: float | None = None

    @property
    def power(self) -> float:
        return self.energy / max(self.entries, 1)

    @cached_property
    def table_mean(self) -> float:
        return 0.0 if self.table is None else float(self.table[self.table > 0].mean())

    @cached_property
    def noise(self) -> Noise | None:
        """What the subsample shows of it, apart from the table's gains. None if it has no floor."""
        if not self.entries:
            return None
        srs = self.subsample.srs
        if self.table is not None:
            srs = srs / user_gains(self.table[self.subsample.samples], self.table_mean, srs)
        if srs.shape[Axis.SUBCARRIER] > 1:
            bands = active_bands(srs)  # Further subframes add time, and little else.
            room = max(len(srs) * srs.shape[Axis.USER], NOISE_ENTRIES // bands[:1].numel())
            kept = np.sort(np.argsort(_places(np.arange(len(bands))))[:room])
            return measure_band_noise(bands[kept], self.filtered_noise)
        return measure_noise(active_users(srs), self.view.array)


def measure(
    blocks: Iterable[Chunk], views: Sequence[View], noise_power: float | np.ndarray | None = None
) -> list[Statistics]:
    """Go through the input once, and gather its statistics in each view."""
    table = noise_power if isinstance(noise_power, np.ndarray) else None
    gathered = [Statistics(v, None if table is None else v.noise_table(table)) for v in views]
    means = [each.table_mean for each in gathered]
    for block in blocks:
        if len(block.samples):
            gathered = [_with(so_far, block, m) for so_far, m in zip(gathered, means, strict=True)]
    check_range("The input's power", gathered[0].energy)
    return gathered


def _with(so_far: Statistics, block: Chunk, table_mean: float) -> Statistics:
    chunk, subsample = so_far.view.measured(block), so_far.subsample
    samples, srs, active = chunk.samples, chunk.srs, is_active(chunk.srs)
    energies = power(srs).flatten(1).sum(1).numpy()
    if so_far.table is not None:
        energies = energies / sample_gains(so_far.table[samples], table_mean) ** 2
    entries = int(srs.any(Axis.ANTENNA).sum()) * srs.shape[Axis.ANTENNA]

    room = min(SUBSAMPLE_ENTRIES // srs[0].numel(), SUBSAMPLE_USERS // srs.shape[Axis.USER]) or 1
    enters = active.flatten(1).any(1).numpy()
    if len(subsample.samples) == room:
        enters &= _places(samples) < _places(subsample.samples[-1:])
    if enters.any():
        numbers = np.concatenate([subsample.samples, samples[enters]])
        values = torch.cat([subsample.srs.reshape(-1, *srs.shape[1:]), srs[enters]])
        kept = np.argsort(_places(numbers))[:room]
        subsample = Chunk(numbers[kept], values[kept])
    energy, entries = so_far.energy + float(energies.sum()), so_far.entries + entries
    return replace(so_far, energy=energy, entries=entries, subsample=subsample)


def _places(samples: np.ndarray) -> np.ndarray:
    """The subsample holds the samples whose places come first."""
    return samples.astype(np.uint64) * _SCRAMBLER


def user_gains(powers: np.ndarray, mean: float, srs: Tensor) -> Tensor:
    """Each user's noise amplitude over the mean one, with the axes of the SRS."""
    if (powers == 0).any() and is_active(srs).flatten(3).any((1, 3)).numpy()[powers == 0].any():
        raise InputError("Among several noise powers, only an all-zero user's may be 0.")
    gains = torch.from_numpy(np.sqrt(_without_zeros(powers) / mean))
    return gains[:, None, :, None, None]


def sample_gains(powers: np.ndarray, mean: float) -> np.ndarray:
    """Each sample's noise amplitude over the mean one, from noise powers ``[sample, user]``."""
    return np.sqrt(_without_zeros(powers).mean(1) / mean)


def _without_zeros(powers: np.ndarray) -> np.ndarray:
    """A silent user's zero becomes its sample's mean, which leaves that as it is."""
    mean = powers.sum(1, keepdims=True) / (powers > 0).sum(1, keepdims=True).clip(min=1)
    return np.where(powers > 0, powers, np.where(mean > 0, mean, 1))


def by_user(srs: Tensor) -> Tensor:
    """``[sample, user, subframe, antenna]``, as the measurements take it.

    The subcarriers are joined with the antennas, and run faster.
    """
    return arrange(srs, [*BY_USER, Axis.SUBCARRIER]).flatten(len(BY_USER) - 1)


def active_bands(srs: Tensor) -> Tensor:
    """``[vector, antenna, subcarrier]``, without the all-zero ones."""
    if not srs.numel():
        return torch.empty(0, 1, 1, dtype=torch.complex128)
    vectors = fold(srs, BAND_AXES)
    return vectors[vectors.flatten(1).any(1)]


def active_users(srs: Tensor) -> Tensor:
    """``[user, subframe, antenna]``, through all the samples and without the all-zero ones.

    Of the subcarriers, each has as many sounded ones as the user with the fewest.
    """
    users = by_user(srs).flatten(0, 1)
    users = users[users.flatten(1).any(1)]
    if not len(users):
        return users
    users = users.unflatten(2, (srs.shape[Axis.ANTENNA], -1))
    is_sounded = users.any((1, 2), keepdim=True)
    places = (~is_sounded).argsort(stable=True)[..., : int(is_sounded.sum(-1).min())]
    return users.take_along_dim(places, -1).flatten(2)
