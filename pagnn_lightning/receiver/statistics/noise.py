"""The noise power that the SRS proves.

A meter's reading holds the noise and any channel that looks like it, such as a diffuse part. But a
channel repeats from one sounding to the next. So the same meter also reads *differences*: the
combination of neighbouring soundings that cancels most, which keeps the noise as it is. A reading
is the noise only if that of the next higher order is no lower.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.delays import white_and_varying
from pagnn_lightning.receiver.statistics.meters import (
    Meter,
    Readings,
    antenna_meter,
    delay_meter,
    where_not_zero,
)
from pagnn_lightning.receiver.statistics.significance import median, quantile
from pagnn_lightning.receiver.statistics.users import (
    a_few_users,
    latest_arrived,
    soundings_of,
    soundings_to_test,
)

MAX_ORDER = 4
READ_SOUNDINGS = 8  # The latest, at most.


@dataclass(frozen=True)
class Noise:
    """What the SRS shows of its noise.

    Attributes:
        power: The variance of one entry. If it varies, that of a typical user.
        meter: What has read it, in the differences of that ``order``.
        is_proven: Whether it is the noise. Otherwise it is only an upper bound.
        error: The standard error of its log.
        span: If it differs between the users, the lowest and the highest.
    """

    power: float
    meter: Meter
    order: int = 0
    is_proven: bool = False
    error: float = 0.0
    span: tuple[float, float] | None = None

    @property
    def margin(self) -> float:
        """How far off its log may be."""
        return thresholds.MEASURED_NOISE_DOUBT + thresholds.SIGMAS * self.error

    def __str__(self) -> str:
        if self.span:
            return "{:.3g} to {:.3g}".format(*self.span)
        return f"{self.power:.3g}" if self.is_proven else f"at most {self.power:.3g}"

    def of_each(self, users: Tensor, samples: int) -> Tensor:
        """Each user's noise power, ``[sample, user]``.

        A reading is rough, so the users of a sample share one unless theirs lie far apart.
        """
        levels = _read(self.meter, _latest_differences(users, self.order)).levels
        own = levels.nanmean(1).view(samples, -1)
        low, shared, high = own.nanquantile(own.new_tensor([0, 0.5, 1]), 1, keepdim=True)
        differs = high - low > thresholds.SIGMAS * self.meter.scatter
        return torch.where(differs, own, shared).exp().nan_to_num(self.power)


def noise_over_delays(users: Tensor) -> Noise | None:
    """What the quiet delays show, or None if there are too few subcarriers."""
    meter = delay_meter(users)
    return None if meter is None else _noise_by(meter, users)


def noise_over_antennas(users: Tensor, array: AntennaArray) -> Noise:
    """What the directions show that the paths leave empty."""
    return _noise_by(*antenna_meter(users, array))


def white_power(users: Tensor) -> tuple[float, float]:
    """The power that is white along the band, and all that varies along it."""
    white, varying = white_and_varying(soundings_of(a_few_users(latest_arrived(users, 1))))
    return float(white.nanmean()), float(varying.nanmean())


def differences(users: Tensor, order: int) -> Tensor:
    """Of each ``order`` + 1 soundings that arrived in turn, the weakest combination of norm 1.

    Any jumps of gain and phase cancel in it too. It is zero where the soundings don't cover the
    same subcarriers.
    """
    if not order:
        return users
    users = latest_arrived(users, users.shape[2])
    windows = users.unfold(2, order + 1, 1).transpose(1, 2)  # [user, window, port, tone, sounding]
    sounded = windows.any(2, keepdim=True)
    columns = (windows * sounded.all(-1, keepdim=True)).flatten(2, 3)
    weakest = torch.linalg.eigh(columns.mH @ columns)[1][..., :1]
    # Fitting the weights takes so many of the noise's dimensions.
    entries = columns.any(-1, keepdim=True).sum(2, keepdim=True)
    combined = columns @ weakest * (entries / (entries - order).clamp(min=1)).sqrt()
    combined = combined + thresholds.SRS_ROUNDING * columns[..., :1]  # Zero would mean missed.
    return combined.view(windows.shape[:-1]).transpose(1, 2)


def _latest_differences(users: Tensor, order: int) -> Tensor:
    """Enough of them to read the noise in."""
    count = min(READ_SOUNDINGS, order + soundings_to_test(users, READ_SOUNDINGS))
    return differences(latest_arrived(users, count), order)


def _read(meter: Meter, users: Tensor) -> Readings:
    """Each of their soundings, as ``[user, sounding and its part]``."""
    levels, evidence = where_not_zero(meter.read, users.transpose(1, 2))
    return Readings(levels.flatten(1), evidence.flatten(1))


def _noise_by(meter: Meter, users: Tensor) -> Noise:
    """The reading of the lowest order that is a floor, or else the least bound."""
    whole = Meter(int(soundings_of(users[:1])[0].ne(0).sum()))
    soundings = _latest_differences(users, 0)
    powers = _read(whole, soundings).levels.nanmean(1)
    usual_power = bound = median(powers)
    highest = min(users.shape[2] - 1, MAX_ORDER, users[0, :, 0].numel() // 2)
    changes = _latest_differences(users, 1) if highest else None

    readings = _read(meter, soundings)
    for order in range(highest + 1):
        level = median(readings.levels)
        if math.isnan(level):
            break
        if level < usual_power + math.log(thresholds.SRS_ROUNDING):
            return Noise(0.0, meter, order, is_proven=True)
        bound = min(bound, level)
        higher = None
        if changes is not None and order < highest:
            higher = _read(meter, _latest_differences(users, order + 1) if order else changes)
        noise = _Order(meter, order, readings, higher, powers).noise()
        if noise is not None:
            return _sharpened(noise, whole, changes)
        if higher is None:
            break
        readings = higher
    return Noise(math.exp(bound), meter)


@dataclass(frozen=True)
class _Order:
    """The readings of one order, those of the next if there is one, and the users' log powers."""

    meter: Meter
    order: int
    readings: Readings
    higher: Readings | None
    powers: Tensor

    def noise(self) -> Noise | None:
        """Users who read high have more noise if theirs is a floor too, and else more paths."""
        levels, rare = self.readings.levels.nanmean(1), thresholds.CANDIDATE_FALSE_ALARM
        # The quietest users lie below the mean by chance, as a loud one lies above it.
        sigmas = thresholds.CANDIDATE_SIGMAS + thresholds.SIGMAS
        gap = math.log(thresholds.SAME_RATIO) + sigmas * self.meter.scatter
        is_high = levels > quantile(levels, rare) + gap
        high_users = int(is_high.sum())
        varies = high_users >= rare * len(levels) and self._of_users(is_high)._is_floor()
        counted = self._of_users(~is_high) if high_users and not varies else self
        if not counted._is_floor():
            return None
        span = None
        if varies:
            span = math.exp(median(levels[~is_high])), math.exp(quantile(levels, 1 - rare))
        typical = math.exp(median(counted.readings.levels))
        error = self.meter.error_of(counted.readings)
        return Noise(typical, self.meter, self.order, True, error, span)

    def _of_users(self, chosen: Tensor) -> "_Order":
        higher = None if self.higher is None else self.higher.of_rows(chosen)
        readings, powers = self.readings.of_rows(chosen), self.powers[chosen]
        return replace(self, readings=readings, higher=higher, powers=powers)

    def _is_floor(self) -> bool:
        levels = self.readings.levels.nanmean(1)
        log_share, log_same = median(levels - self.powers), math.log(thresholds.SAME_RATIO)
        fall, error = math.nan, 0.0
        if self.higher is not None:
            fall = median(levels - self.higher.levels.nanmean(1))
            error = math.hypot(self.meter.error_of(self.readings), self.meter.error_of(self.higher))
        if self.order:
            # Differences are white whatever they hold, so only the next order can vouch for them.
            return fall < log_same and log_share < -log_same
        # A sounding's floor has a proof of its own, which only a significant fall overturns.
        has_fallen = fall > log_same + thresholds.CANDIDATE_SIGMAS * error
        return not has_fallen and self.meter.is_floor(self.readings, log_share)


def _sharpened(noise: Noise, whole: Meter, changes: Tensor | None) -> Noise:
    """Where the users stand still, their ``changes`` are all noise, and a more exact reading."""
    if noise.span or changes is None:
        return noise
    readings = _read(whole, changes)
    change = math.exp(median(readings.levels))
    if change < noise.power * math.exp(thresholds.CANDIDATE_SIGMAS * noise.error):
        return replace(noise, power=change, error=whole.error_of(readings))
    return noise


def mean_power(users: Tensor) -> float:
    """Over the subcarriers that are sounded."""
    entries = int(users.any(1).sum()) * users.shape[1]
    return float(power(users).sum()) / max(entries, 1)
