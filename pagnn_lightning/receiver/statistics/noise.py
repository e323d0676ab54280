"""Measuring the noise power of SRS from the SRS alone.

A channel fills only some of the dimensions that its antennas span, and white noise fills all. So
the weakest dimensions show the noise, as long as they are equally weak. I.i.d. fading, or more
paths than the array can resolve, fills them too, and can't be told from noise.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, phasor
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.statistics.subarrays import (
    MIN_WINDOW,
    covariance_over,
    in_parts,
    window_for,
    windows_of,
)

CALIBRATION_VECTORS = SUBARRAY_USERS = 256
MAX_SLOPE = math.log(1.45)  # The weakest third over the weakest sixth, where there is a floor.
MIN_GAP = math.log(2.5)  # Smaller differences between users' noise powers hardly matter.
BIAS = 0.2  # How far off the log of a measured power may be, from any number of vectors.
SIGMAS = 3.0
ROUNDING = math.log(1e-11)  # A floor this far below the signal is that of single precision.
RARE = 0.02  # A smaller share of the users is not looked at for having other noise.


class Meter(Protocol):
    """Reads the noise of single vectors.

    Attributes:
        scatter: The standard deviation of the log of one reading.
        max_share: Above this share of a vector's power, a reading may be the channel itself.
    """

    scatter: float
    max_share: float

    def read(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The log noise power of ``[vector, antenna]``, and how far the floor is from flat."""


class SubarrayMeter:
    """For a ULA or a UPA, on whose sliding sub-arrays a few plane waves have a low rank.

    A reading is the mean of the weakest third of the eigenvalues of a vector's covariance over
    its sub-arrays, forwards and backwards, over the same figure for noise of power 1.
    """

    max_share = 0.8

    def __init__(self, grid: Grid) -> None:
        self.grid, size = grid, math.prod(window_for(grid))
        self.third, self.sixth = max(2, round(size / 3)), max(1, size // 6)
        generator = torch.Generator().manual_seed(0)
        shape = (max(16, CALIBRATION_VECTORS * 128 // max(128, math.prod(grid))), math.prod(grid))
        noise = torch.randn(shape, dtype=torch.complex128, generator=generator)
        strengths = self._strengths(noise)
        level, lowest = self._logs(strengths)
        self.scatter = float(level.std())
        self._level, self._slope = level.median(), (level - lowest).median()
        self._edge = strengths[:, -1].median()
        # Each path takes a dimension from the noise, which raises its weakest eigenvalues.
        paths = size // 2
        crowded, _ = self._logs(self._strengths(noise + _waves(grid, len(noise), paths, generator)))
        self._per_path = (crowded.median() - self._level) / paths

    def read(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        strengths = self._strengths(vectors)
        level, lowest = self._logs(strengths)
        reading = level - self._level
        for _ in range(2):
            paths = (strengths > self._edge * reading.exp()[:, None]).sum(1)
            reading = level - self._level - paths * self._per_path
        return reading, level - lowest - self._slope

    def _strengths(self, vectors: Tensor) -> Tensor:
        """The eigenvalues, weakest first: ``[vector, mode]``."""
        covariances = (covariance_over(windows_of(part, self.grid)) for part in in_parts(vectors))
        strengths = torch.cat([*map(torch.linalg.eigvalsh, covariances)])
        return strengths.maximum(1e-14 * strengths[:, -1:])  # Below that is rounding.

    def _logs(self, strengths: Tensor) -> tuple[Tensor, Tensor]:
        return strengths[:, : self.third].mean(1).log(), strengths[:, : self.sixth].mean(1).log()


class SubspaceMeter:
    """For any array: the power in the weakest third of the modes of other vectors' covariance."""

    max_share = 0.5  # With angles all around, a channel's own weakest modes have more.

    def __init__(self, others: Tensor) -> None:
        directions = others / others.norm(dim=1, keepdim=True)
        modes = torch.linalg.eigh(directions.T @ directions.conj())[1]
        self.modes = modes[:, : max(2, round(len(modes) / 3))].conj()
        self.scatter = self.modes.shape[1] ** -0.5

    def read(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        powers = power(vectors @ self.modes) + 1e-14 * power(vectors).mean(1, keepdim=True)
        level, lowest = (_log_mean(part) for part in (powers, powers.chunk(2, dim=1)[0]))
        return level, level - lowest


@dataclass(frozen=True)
class Noise:
    """What the SRS shows of its noise.

    Attributes:
        power: The variance of one entry. If it varies, that of a typical user.
        margin: How far off its log may be.
        quietest: The lowest among the users, with ``loudest`` the highest.
        meter: Reads each user's own.
    """

    power: float
    margin: float
    quietest: float
    loudest: float
    meter: Meter

    @property
    def varies(self) -> bool:
        return self.quietest < self.loudest

    def of_each(self, srs: Tensor) -> Tensor:
        """Each user's noise power, ``[sample, user]``, from ``[sample, user, subframe, antenna]``.

        A reading is rough, so the users of a sample share one unless theirs lie far apart.
        """
        own, _ = _read_users(self.meter, srs.flatten(0, 1))
        own = own.view(srs.shape[:2])
        low, shared, high = own.nanquantile(own.new_tensor([0, 0.5, 1]), 1, keepdim=True)
        differs = high - low > SIGMAS * self.meter.scatter
        return torch.where(differs, own, shared).exp().nan_to_num(self.power)


def measure_noise(users: Tensor, array: AntennaArray) -> Noise | None:
    """The noise in complex128 SRS ``[user, subframe, antenna]``, or None if it does not show."""
    found = []
    if meter := _subarray_meter(array):
        found.append(_noise_by(meter, users[:SUBARRAY_USERS]))
    others = users[1::2].flatten(0, 1)
    others = others[others.any(1)]
    if array.antennas >= MIN_WINDOW and len(others) >= 3 * array.antennas:
        found.append(_noise_by(SubspaceMeter(others), users[::2]))
    # A channel can only raise a reading, so the lowest is the best.
    return min(filter(None, found), key=lambda noise: noise.power, default=None)


def _noise_by(meter: Meter, users: Tensor) -> Noise | None:
    level, slope = _read_users(meter, users)

    def uncertainty(count: int) -> float:
        return SIGMAS * meter.scatter / math.sqrt(count)

    def is_floor(chosen: Tensor) -> bool:
        return float(slope[chosen].median()) < MAX_SLOPE + uncertainty(int(chosen.sum())) / 2

    if not len(level):
        return None
    # Users who read high have more noise, unless their floor slopes: then they have more paths.
    is_high = level > level.quantile(RARE) + 5 * meter.scatter + MIN_GAP
    top = level.quantile(1 - RARE)
    varies = is_high.double().mean() >= RARE and is_floor(is_high)
    counted = torch.ones_like(is_high) if varies else ~is_high
    share = (level - power(users).mean((1, 2)).log())[counted].median()
    margin = uncertainty(int(counted.sum()))
    if share < ROUNDING:
        return Noise(0.0, BIAS, 0.0, 0.0, meter)
    if not is_floor(counted) or share + margin / 2 > math.log(meter.max_share):
        return None
    typical = float(level[counted].median().exp())
    if varies:
        low, high = (float(level[part].median().exp()) for part in (~is_high, level >= top))
        return Noise(typical, BIAS + margin, low, high, meter)
    typical = min(typical, _unrepeated_power(users))
    return Noise(typical, BIAS + margin, typical, typical, meter)


def _unrepeated_power(users: Tensor) -> float:
    """What changes from one subframe to the next, but for a phase: noise, and movement."""
    earlier, later = users[:, :-1], users[:, 1:]
    both = (power(earlier) + power(later)).sum(2)
    change = both / 2 - (later * earlier.conj()).sum(2).abs()
    is_sounded = earlier.any(2) & later.any(2)
    if not is_sounded.any():
        return math.inf
    return max(0.0, float(change[is_sounded].mean())) / (users.shape[2] - 0.5)


def _read_users(meter: Meter, users: Tensor) -> tuple[Tensor, Tensor]:
    """The mean readings over each user's subframes. NaN for a user with no SRS."""
    is_active = users.any(2)
    readings = users.real.new_full((2, *is_active.shape), math.nan)
    if is_active.any():
        readings[:, is_active] = torch.stack(meter.read(users[is_active]))
    return readings[0].nanmean(1), readings[1].nanmean(1)


@lru_cache(maxsize=16)
def _subarray_meter(array: AntennaArray) -> SubarrayMeter | None:
    if isinstance(array, UniformArray) and window_for(array.grid):
        return SubarrayMeter(array.grid)
    return None


def _waves(grid: Grid, vectors: int, paths: int, generator: torch.Generator) -> Tensor:
    """Sums of plane waves far above the noise, ``[vector, antenna]``."""
    places = torch.stack(torch.meshgrid(*map(torch.arange, grid), indexing="ij")).flatten(1)
    places = torch.cat([places, torch.ones_like(places[:1])]).double()  # The last is for a phase.
    turns = torch.rand(vectors, paths, len(places), dtype=torch.float64, generator=generator)
    return 100 * phasor(2 * math.pi * turns @ places).sum(1)


def _log_mean(powers: Tensor) -> Tensor:
    """The log of each row's mean, without the bias that it has for exponential powers."""
    return powers.sum(1).log() - torch.digamma(powers.new_tensor(powers.shape[1]))
