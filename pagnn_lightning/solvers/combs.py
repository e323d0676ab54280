"""SRS that sounds only some subcarriers: filling in the others, and working on its comb."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import take, upload
from pagnn_lightning.radio.measures import summed_power

ENTRIES_AT_ONCE = 2**16  # Few enough to stay in a CPU's cache.
GPU_ENTRIES_AT_ONCE = 2**20
LARGE_BLOCK_BYTES = 31 * 2**20  # Just under the largest that glibc adapts to.
# A comb can't tell a delay from one a whole period later, where a period is one over the tones'
# spacing. So the ambiguity is resolved by these two limits, both in periods:
STRONGEST_EARLY = 3 / 8  # The strongest path comes at most this long before delay 0.
OTHERS_EARLY = 1 / 8  # The other paths come about this long before the strongest, at most.
PEAK_OVERSAMPLING = 8
SMOOTHING = 2  # Bins on either side that a delay profile is averaged over.
NEW_PATH_RISE = 4  # Where the profile rises by this factor, another path begins.


def interpolate(values: Tensor, sounded: Tensor) -> Tensor:
    """Fill in ``[..., subcarrier]`` linearly between sounded ones, and level beyond them.

    ``sounded`` is on the CPU, and broadcasts against the values.
    """
    if not torch.compiler.is_dynamo_compiling() and sounded.all():  # A graph can't branch on it.
        return values
    before, after = nearest_sounded(sounded)
    share = (torch.arange(sounded.shape[-1]) - before) / (after - before).clamp(min=1)
    low = values.gather(-1, before.to(values.device, non_blocking=True).expand(values.shape))
    high = values.gather(-1, after.to(values.device, non_blocking=True).expand(values.shape))
    return low + upload(share, values.real) * (high - low)


def nearest_sounded(sounded: Tensor) -> tuple[Tensor, Tensor]:
    """The sounded subcarrier at or before each, and at or after it. Failing one, the other."""
    count = sounded.shape[-1]
    numbers = torch.arange(count)
    before = torch.where(sounded, numbers, -1).cummax(-1).values
    after = torch.where(sounded, numbers, count).flip(-1).cummin(-1).values.flip(-1)
    before, after = before.where(before >= 0, after), after.where(after < count, before)
    return before.clamp(0, count - 1), after.clamp(0, count - 1)


def for_each_pattern(
    work: Callable[[Tensor, Tensor], Sequence[Tensor]], srs: Tensor, sounded: Tensor
) -> list[Tensor]:
    """Do the work on a few vectors at a time that sound the same subcarriers.

    Args:
        work: Maps SRS, zero where it is not sounded, and its ``[subcarrier]`` mask to some
            results ``[vector, ...]``.
        srs: ``[vector, antenna, subcarrier]``.
        sounded: ``[vector, 1, subcarrier]``, on the CPU.
    """
    parts = rows_by_pattern(sounded, srs)

    def on(rows: Tensor) -> Sequence[Tensor]:
        pattern = sounded[rows[0], 0]
        chosen = take(srs, 0, rows).where(pattern.to(srs.device, non_blocking=True), 0)
        # Vectors that sound nothing are all zero, and give zeros under any mask.
        return work(chosen, pattern if pattern.any() else ~pattern)

    return merged(parts, [on(rows) for rows in parts])


def rows_by_pattern(sounded: Tensor, srs: Tensor) -> list[Tensor]:
    """The numbers of the vectors, in runs that have the same mask and fit the cache together."""
    _keep_freed_memory()
    groups = defaultdict(list)
    for row, pattern in enumerate(sounded.numpy()):
        groups[pattern.tobytes()].append(row)
    room = ENTRIES_AT_ONCE if srs.is_cpu else GPU_ENTRIES_AT_ONCE
    parts: list[Tensor] = []
    for rows in groups.values():
        runs = math.ceil(len(rows) / max(1, room // srs[0].numel()))
        parts += torch.tensor(rows).tensor_split(runs)
    return parts


@cache
def _keep_freed_memory() -> None:
    """Allocate one large block and free it, without touching it.

    glibc keeps freed memory up to twice the largest block that it has seen freed, and gives the
    rest back to the system. A run of vectors would then spend a third of its time on page faults.
    """
    bytes(LARGE_BLOCK_BYTES)


def merged(parts: Sequence[Tensor], results: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Put the results for some parts of the rows back in the rows' order."""
    places = torch.cat([*parts]).argsort()
    return [take(torch.cat(kind), 0, places) for kind in zip(*results, strict=True)]


class Comb:
    """SRS on its tones: the sparsest evenly spaced subcarriers that hold all the sounded ones.

    Each vector's strongest path is moved to delay 0, so a timing offset changes nothing here.

    Args:
        srs: ``[vector, antenna, subcarrier]``, zero where it is not sounded.
        sounded: ``[subcarrier]``, on the CPU.

    Attributes:
        stride: Subcarriers from one tone to the next.
        places: Where each subcarrier lies, in tones from the first.
        present: Whether each tone is sounded.
        srs: ``[vector, antenna, tone]``, with the missing tones interpolated.
    """

    def __init__(self, srs: Tensor, sounded: Tensor) -> None:
        numbers = sounded.nonzero().flatten().tolist()
        self.sounded, self._first = sounded, numbers[0]
        self.stride = math.gcd(*(number - numbers[0] for number in numbers)) or 1
        self._tones = slice(numbers[0], numbers[-1] + 1, self.stride)
        self.places = (torch.arange(len(sounded), dtype=torch.float64) - numbers[0]) / self.stride
        self.present = sounded[self._tones]
        slope = _strongest_slope(srs[..., self._tones].detach())
        turns = (slope[:, None, None] * upload(self.places, slope)).frac()
        self._timing = phasor(2 * math.pi * turns).to(srs.dtype)
        # Periods before the strongest path. If that is early itself, the timing is less certain.
        self._earliest = OTHERS_EARLY + slope.abs()
        self.srs = self.on_tones(srs)

    def on_tones(self, srs: Tensor) -> Tensor:
        """``srs``, for this or a later sounding of the same vectors."""
        aligned = srs[..., self._tones] * self._timing[..., self._tones].conj()
        return aligned if self.is_whole else interpolate(aligned, self.present)

    @property
    def tones(self) -> int:
        return len(self.present)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every subcarrier is sounded."""
        return bool(self.sounded.all())

    @property
    def beyond(self) -> Tensor:
        """How far each subcarrier lies outside the comb, in tones."""
        return (self.places - self.places.clamp(0, self.tones - 1)).abs().float()

    @property
    def edge_taper(self) -> Tensor:
        """1 within the comb, falling to 0 at half its length outside: ``[subcarrier]``."""
        return (math.pi * (self.beyond / (self.tones + 1)).clamp(max=0.5)).cos().square()

    def on_subcarriers(self, values: Tensor) -> Tensor:
        """Interpolate an estimate by its delays, and give it back its timing.

        Args:
            values: ``[vector, antenna, tone]``, which may go on past the last tone. They are
                taken to repeat from their end.
        """
        if self.stride > 1:
            delays = torch.fft.fft(values, norm="forward")
            period = delays.shape[-1]
            early = delays * _is_early(summed_power(delays.detach(), 1), self._earliest)[:, None]
            between = delays.new_zeros(*delays.shape[:-1], (self.stride - 2) * period)
            padded = torch.cat([early, between, delays - early], -1)
            values = torch.fft.ifft(padded, norm="forward")
        if self.is_whole:
            return values[..., : self.tones] * self._timing
        index = (torch.arange(len(self.places)) - self._first) % values.shape[-1]
        return take(values, -1, index) * self._timing * upload(self.edge_taper, values.real)


def _is_early(profile: Tensor, earliest: Tensor) -> Tensor:
    """Which delay bins hold paths that come before the strongest one: ``[vector, bin]``.

    Bin k of N is k/N periods before the strongest path, or just as well 1 − k/N periods after it.
    Bins up to ``earliest`` count as before it. So do further ones, as far as the weakest bin that
    precedes the next rise of the profile, since they hold the strongest path's side lobes.

    Args:
        profile: The power in each bin, ``[vector, bin]``.
        earliest: In periods, ``[vector]``.
    """
    period = profile.shape[1]
    advance = torch.arange(period, device=profile.device) / period
    is_sure = advance < earliest[:, None]
    smooth = sum(profile.roll(shift, 1) for shift in range(-SMOOTHING, SMOOTHING + 1))
    level = torch.where(is_sure | (advance > 1 / 2), math.inf, smooth)
    has_risen = (level > NEW_PATH_RISE * level.cummin(1).values).cumsum(1) > 0
    faintest = level.where(~has_risen, math.inf).argmin(1, keepdim=True)
    return is_sure | (torch.arange(period, device=profile.device) < faintest)


def _strongest_slope(srs: Tensor) -> Tensor:
    """The turns of phase per tone of each vector's strongest path, in float64."""
    bins = PEAK_OVERSAMPLING * srs.shape[-1]
    coarse = summed_power(torch.fft.fft(srs, 2 * srs.shape[-1]), 1)
    # Twice the tones determine the periodogram, so this interpolates it exactly to all the bins.
    profile = torch.fft.irfft(torch.fft.rfft(coarse), bins).double()
    peak = profile.argmax(1, keepdim=True)
    left, top, right = (profile.gather(1, (peak + step) % bins) for step in (-1, 0, 1))
    offset = (right - left) / (2 * (2 * top - left - right)).clamp(min=1e-300)  # Of a parabola.
    slope = (peak + offset.clamp(-0.5, 0.5))[:, 0] / bins
    return STRONGEST_EARLY - (STRONGEST_EARLY - slope) % 1
