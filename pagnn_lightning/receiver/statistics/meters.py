"""Reading the noise power of single soundings, from the dimensions that their channel leaves empty.

White noise fills all dimensions, and a channel only some. So a reading is an upper bound on the
noise, which is tight if the weakest dimensions form a flat floor.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.special import polygamma
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, phasor
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.delays import TAPER_SCATTER, noise_and_peaks, quiet_delays
from pagnn_lightning.receiver.statistics.significance import chance_of_at_least, median
from pagnn_lightning.receiver.statistics.subarrays import (
    covariance_over,
    in_parts,
    window_for,
    windows_of,
)
from pagnn_lightning.receiver.statistics.users import soundings_of

CALIBRATION_VECTORS = 256
READ_VECTORS = 512  # Of a band, only so many subcarriers are read over the antennas.
ROUNDING = 1e-14  # Of the strongest dimension. A weaker one is not resolved.


class Readings(NamedTuple):
    """Each is ``[..., part of the sounding]``, and NaN where there is nothing to read.

    Attributes:
        levels: The log of the noise power.
        evidence: What the meter needs to tell whether that is a floor.
    """

    levels: Tensor
    evidence: Tensor

    def of_rows(self, chosen: Tensor) -> "Readings":
        return Readings(self.levels[chosen], self.evidence[chosen])


class Meter:
    """This one reads a sounding's whole power, which is a bound but never a floor.

    Attributes:
        scatter: The standard deviation of one level in white noise.
    """

    def __init__(self, entries: int) -> None:
        self.scatter = math.sqrt(polygamma(1, entries))

    def read(self, soundings: Tensor) -> Readings:
        """From complex128 ``[sounding, port, subcarrier]``, of which none is all zero."""
        entries = soundings.ne(0).sum((1, 2)).double()
        levels = power(soundings).sum((1, 2)).log() - entries.digamma()
        return Readings(levels[:, None], torch.zeros_like(levels)[:, None])

    def is_floor(self, readings: Readings, log_share: float) -> bool:
        """Whether they show the noise. ``log_share`` is their usual share of the power."""
        return False

    def error_of(self, readings: Readings) -> float:
        """The standard error of their mean level."""
        return self.scatter / math.sqrt(max(1, int(readings.levels.isfinite().sum())))


class DelayMeter(Meter):
    """Reads the delays far from a user's strongest path."""

    def __init__(self, quiet_entries: int) -> None:
        self.scatter = TAPER_SCATTER / math.sqrt(quiet_entries)

    def read(self, soundings: Tensor) -> Readings:
        noise, has_peak = noise_and_peaks(soundings)
        # A mean of powers has its median that far below its mean.
        levels = (noise / (1 - min(self.scatter, 1) ** 2 / 3)).log()
        return Readings(levels[:, None], has_peak[:, None])

    def is_floor(self, readings: Readings, log_share: float) -> bool:
        """Paths show as peaks even far below the noise. Without any, all may be channel."""
        peaked, read = int(readings.evidence.nansum()), int(readings.evidence.isfinite().sum())
        by_chance = chance_of_at_least(peaked, read, thresholds.FALSE_ALARM)
        return by_chance < thresholds.CANDIDATE_FALSE_ALARM


class AntennaMeter(Meter):
    """Reads vectors over the antennas: each subcarrier of each panel by itself."""

    antennas: int
    max_share: float

    def read(self, soundings: Tensor) -> Readings:
        panels = soundings.shape[1] // self.antennas
        count = max(1, READ_VECTORS // (len(soundings) * panels))
        if count < soundings.shape[2]:
            sounded_first = (~soundings.any(1, keepdim=True)).argsort(stable=True)
            soundings = soundings.take_along_dim(sounded_first[..., :count], 2)
        vectors = soundings.mT.reshape(len(soundings), -1, self.antennas)
        return where_not_zero(self._level_and_slope, vectors)

    def is_floor(self, readings: Readings, log_share: float) -> bool:
        slack = thresholds.CANDIDATE_SIGMAS * self.error_of(readings)
        is_flat = median(readings.evidence) < math.log(thresholds.MAX_FLOOR_SLOPE) + slack
        return is_flat and log_share + slack < math.log(self.max_share)

    def _level_and_slope(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The log noise power of ``[vector, antenna]``, and how far the floor is from flat."""
        raise NotImplementedError


class SubarrayMeter(AntennaMeter):
    """For a ULA or a UPA, on whose sliding sub-arrays a few plane waves have a low rank.

    A reading is the mean of the weakest third of the eigenvalues of a vector's covariance over
    its sub-arrays, forwards and backwards, over the same figure for noise of power 1.
    """

    max_share = thresholds.MAX_FLOOR_SHARE

    def __init__(self, grid: Grid) -> None:
        self.grid, self.antennas = grid, math.prod(grid)
        size = math.prod(window_for(grid))
        self.third, self.sixth = max(2, round(size / 3)), max(1, size // 6)
        generator = torch.Generator().manual_seed(0)
        shape = (max(16, CALIBRATION_VECTORS * 128 // max(128, self.antennas)), self.antennas)
        noise = torch.randn(shape, dtype=torch.complex128, generator=generator)
        strengths = self._strengths(noise)
        level, lowest = self._logs(strengths)
        self._level, self._slope = level.median(), (level - lowest).median()
        self._edge = strengths[:, -1].median()  # A larger eigenvalue counts as a path.
        # Each path takes a dimension from the noise, which raises its weakest eigenvalues.
        paths = size // 2
        crowded, _ = self._logs(self._strengths(noise + _waves(grid, len(noise), paths, generator)))
        self._per_path = (crowded.median() - self._level) / paths
        self.scatter = float(self._level_and_slope(noise)[0].std())

    def _level_and_slope(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        strengths = self._strengths(vectors)
        level, lowest = self._logs(strengths)
        reading = level - self._level
        # A lower reading shows more paths. With one round, clusters would read up to a tenth high.
        for _ in range(2):
            paths = (strengths > self._edge * reading.exp()[:, None]).sum(1)
            reading = level - self._level - paths * self._per_path
        return reading, level - lowest - self._slope

    def _strengths(self, vectors: Tensor) -> Tensor:
        """The eigenvalues, weakest first: ``[vector, mode]``."""
        covariances = [covariance_over(windows_of(part, self.grid)) for part in in_parts(vectors)]
        strengths = torch.cat([torch.linalg.eigvalsh(each) for each in covariances])
        return strengths.maximum(ROUNDING * strengths[:, -1:])

    def _logs(self, strengths: Tensor) -> tuple[Tensor, Tensor]:
        return strengths[:, : self.third].mean(1).log(), strengths[:, : self.sixth].mean(1).log()


class SubspaceMeter(AntennaMeter):
    """For any array: the power in the weakest third of the modes of other vectors' covariance."""

    max_share = 1 / thresholds.SAME_RATIO  # A channel that fills all the modes can read below 1.

    def __init__(self, others: Tensor) -> None:
        directions = others / others.norm(dim=1, keepdim=True)
        modes = torch.linalg.eigh(directions.T @ directions.conj())[1]
        self.antennas = len(modes)
        self.modes = modes[:, : max(2, round(len(modes) / 3))].conj()
        self.scatter = self.modes.shape[1] ** -0.5

    def _level_and_slope(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        powers = power(vectors @ self.modes) + ROUNDING * power(vectors).mean(1, keepdim=True)
        level = _log_mean(powers)
        return level, level - _log_mean(powers.chunk(2, dim=1)[0])


def where_not_zero(read: Callable[[Tensor], tuple[Tensor, Tensor]], values: Tensor) -> Readings:
    """What ``read`` gives for each of ``[row, column, ...]``, and NaN for those that are zero."""
    is_active = values.flatten(2).any(2)
    if is_active.all():
        levels, evidence = read(values.flatten(0, 1))
        return Readings(
            levels.unflatten(0, is_active.shape), evidence.unflatten(0, is_active.shape)
        )
    if not is_active.any():
        return Readings(*values.real.new_full((2, *is_active.shape), math.nan))
    found = torch.stack(read(values[is_active]))
    readings = found.new_full((2, *is_active.shape, *found.shape[2:]), math.nan)
    readings[:, is_active] = found
    return Readings(*readings)


def delay_meter(users: Tensor) -> Meter | None:
    """The meter over the delays, if these users sound enough subcarriers for it."""
    if users.shape[-1] < thresholds.MIN_FLOOR_TONES:
        return None
    soundings = soundings_of(users[:1])
    quiet = quiet_delays(soundings[:1], soundings[0].any(0))
    if not quiet.numel():
        return None
    return DelayMeter(int(quiet.any(2).sum()) * quiet.shape[2])


def antenna_meter(users: Tensor, array: AntennaArray) -> tuple[Meter, Tensor]:
    """The best meter over the antennas, and the users that it may read.

    On a uniform array only plane waves count, since the models know no other structure.
    """
    panel = array.panel
    if isinstance(panel, UniformArray) and window_for(panel.grid):
        return _subarray_meter(panel.grid), users
    half = (len(users) + 1) // 2
    others = users[half:].movedim(1, -1).reshape(-1, panel.antennas)
    others = others[others.any(1)]
    has_enough = len(others) >= thresholds.MIN_VECTORS_PER_ANTENNA * panel.antennas
    if panel.antennas >= thresholds.MIN_SIDE and has_enough:
        return SubspaceMeter(others), users[:half]
    return Meter(array.antennas), users


@lru_cache(maxsize=16)
def _subarray_meter(grid: Grid) -> SubarrayMeter:
    return SubarrayMeter(grid)


def _waves(grid: Grid, vectors: int, paths: int, generator: torch.Generator) -> Tensor:
    """Sums of plane waves far above the noise, ``[vector, antenna]``."""
    places = torch.stack(torch.meshgrid(*map(torch.arange, grid), indexing="ij")).flatten(1)
    places = torch.cat([places, torch.ones_like(places[:1])]).double()  # The last is for a phase.
    turns = torch.rand(vectors, paths, len(places), dtype=torch.float64, generator=generator)
    return 100 * phasor(2 * math.pi * turns @ places).sum(1)


def _log_mean(powers: Tensor) -> Tensor:
    """The log of each row's mean, without the bias that it has for exponential powers."""
    return powers.sum(1).log() - torch.digamma(powers.new_tensor(powers.shape[1]))
