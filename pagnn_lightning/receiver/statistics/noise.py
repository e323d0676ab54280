"""The noise power that the SRS proves.

A meter's reading holds the noise and any channel that looks like it, such as a diffuse part. But a
channel repeats from one sounding to the next. So the same meter also reads *differences*: the
combination of neighbouring soundings that cancels most, which keeps the noise as it is. A reading
is the noise only if that of the next higher order is no lower.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.delays import DelayProfile
from pagnn_lightning.receiver.statistics.meters import Meter, Readings, antenna_meter, delay_meter
from pagnn_lightning.receiver.statistics.significance import median
from pagnn_lightning.receiver.statistics.users import soundings_of

MAX_ORDER = 4
READ_SOUNDINGS = 8  # The latest. More add time, and little else.
APART = 1.5  # The quietest users lie below the mean too, by about half as much as a loud one above.
BIAS = 0.2  # How far off the log of a measured power may be, from any number of soundings.
SINGLE_PRECISION = 1e-11  # A floor this far below the signal is only rounding.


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
        return BIAS + thresholds.SIGMAS * self.error

    def __str__(self) -> str:
        if self.span:
            return "{:.3g} to {:.3g}".format(*self.span)
        return f"{self.power:.3g}" if self.is_proven else f"at most {self.power:.3g}"

    def of_each(self, users: Tensor, samples: int) -> Tensor:
        """Each user's noise power, ``[sample, user]``.

        A reading is rough, so the users of a sample share one unless theirs lie far apart.
        """
        own = _of_each_user(read(self.meter, users, self.order)).view(samples, -1)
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
    profile = DelayProfile.of(soundings_of(users[:, :, -1:] if users[:, :, -1].any() else users))
    return float(profile.floor.nanmean()), float(profile.varying.nanmean())


def differences(users: Tensor, order: int) -> Tensor:
    """Of each ``order`` + 1 soundings that arrived in turn, the weakest combination of norm 1.

    Any jumps of gain and phase cancel in it too. It is zero where the soundings don't cover the
    same subcarriers.
    """
    if not order:
        return users
    arrived_last = users.any((1, 3), keepdim=True).argsort(dim=2, stable=True)
    users = users.take_along_dim(arrived_last, 2)
    windows = users.unfold(2, order + 1, 1).transpose(1, 2)  # [user, window, port, tone, sounding]
    sounded = windows.any(2, keepdim=True)
    columns = (windows * sounded.all(-1, keepdim=True)).flatten(2, 3)
    weakest = torch.linalg.eigh(columns.mH @ columns)[1][..., :1]
    # Fitting the weights takes so many of the noise's dimensions.
    entries = columns.any(-1, keepdim=True).sum(2, keepdim=True)
    combined = columns @ weakest * (entries / (entries - order).clamp(min=1)).sqrt()
    combined = combined + SINGLE_PRECISION * columns[..., :1]  # Zero would mean missed.
    return combined.view(windows.shape[:-1]).transpose(1, 2)


def read(meter: Meter, users: Tensor, order: int) -> Readings:
    """Those of the latest differences of that order, ``[user, difference, part]``."""
    soundings = differences(users[:, :, -READ_SOUNDINGS:], order).transpose(1, 2)
    is_active = soundings.flatten(2).any(2)
    if not is_active.any():
        return Readings(*soundings.real.new_full((2, *is_active.shape, 1), math.nan))
    found = torch.stack(meter.read(soundings[is_active]))
    readings = found.new_full((2, *is_active.shape, found.shape[-1]), math.nan)
    readings[:, is_active] = found
    return Readings(*readings)


def _noise_by(meter: Meter, users: Tensor) -> Noise:
    whole = Meter(int(soundings_of(users[:1])[0].ne(0).sum()))
    powers = _of_each_user(read(whole, users, 0))
    readings = read(meter, users, 0)
    bound = median(powers)
    highest = min(users.shape[2] - 1, MAX_ORDER, users[0, :, 0].numel() // 2)
    for order in range(highest + 1):
        level = median(readings.levels)
        if math.isnan(level):
            break
        if level < median(powers) + math.log(SINGLE_PRECISION):
            return Noise(0.0, meter, order, is_proven=True)
        bound = min(bound, level)
        higher = read(meter, users, order + 1) if order < highest else None
        noise = _Order(meter, order, readings, higher, powers).noise()
        if noise is not None:
            return _sharpened(noise, whole, users)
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
        levels = _of_each_user(self.readings)
        quietest = levels.nanquantile(thresholds.RARE_SHARE)
        gap = math.log(thresholds.SAME_NOISE_RATIO) + APART * thresholds.SIGMAS * self.meter.scatter
        is_high = levels > quietest + gap
        varies = is_high.double().mean() >= thresholds.RARE_SHARE and self._is_floor(is_high)
        counted = torch.ones_like(is_high) if varies else ~is_high
        if not self._is_floor(counted):
            return None
        readings = Readings(*(part[counted] for part in self.readings))
        typical, span = math.exp(median(readings.levels)), None
        if varies:
            loudest = levels.nanquantile(1 - thresholds.RARE_SHARE)
            span = math.exp(median(levels[~is_high])), math.exp(loudest)
        return Noise(typical, self.meter, self.order, True, self.meter.error_of(readings), span)

    def _is_floor(self, chosen: Tensor) -> bool:
        readings = Readings(*(part[chosen] for part in self.readings))
        levels = _of_each_user(readings)
        log_share = median(levels - self.powers[chosen])
        fall = math.nan
        if self.higher is not None:
            fall = median(levels - _of_each_user(self.higher)[chosen])
        if fall > math.log(thresholds.SAME_NOISE_RATIO):
            return False
        if not self.order:
            return self.meter.is_floor(readings, log_share)
        # Differences are white whatever they hold, so only the next order can vouch for them.
        return not math.isnan(fall) and log_share < math.log(thresholds.MAX_UNSHARED_FLOOR_SHARE)


def _sharpened(noise: Noise, whole: Meter, users: Tensor) -> Noise:
    """Where the users stand still, all that changes is noise, which is a more exact reading."""
    if noise.span or users.shape[2] == 1:
        return noise
    changes = read(whole, users, 1)
    change = math.exp(median(changes.levels))
    if change < noise.power * math.exp(thresholds.CANDIDATE_SIGMAS * noise.error):
        return Noise(change, noise.meter, noise.order, True, whole.error_of(changes))
    return noise


def _of_each_user(readings: Readings) -> Tensor:
    return readings.levels.flatten(1).nanmean(1)


def mean_power(users: Tensor) -> float:
    """Over the subcarriers that are sounded."""
    entries = int(users.any(1).sum()) * users.shape[1]
    return float(power(users).sum()) / max(entries, 1)
