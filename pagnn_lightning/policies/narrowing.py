"""Wideband or dual-polarised SRS, for a policy that models neither."""

from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import CHANNEL_AXES, Axis, fold, unfold
from pagnn_lightning.radio.devices import take
from pagnn_lightning.solvers.combs import interpolate, nearest_sounded

ENTRIES_AT_ONCE = 2**17  # With no gradients to keep, that bounds the memory.
_NARROW = CHANNEL_AXES[1:]


class Narrowing:
    """Makes each sounded subcarrier a sample, and if asked to each polarisation.

    Between the sounded subcarriers, the estimates are interpolated linearly.
    """

    def __init__(self, whole: Observation, splits_polarizations: bool) -> None:
        self.whole = whole
        self.array = whole.array.panel if splits_polarizations else whole.array
        self.polarizations = whole.array.antennas // self.array.antennas
        if whole.is_wideband:
            self._sounded = whole.mask()
            self._kept = self._sounded.flatten(0, -2).any(0)

    @property
    def is_needed(self) -> bool:
        return self.whole.is_wideband or self.polarizations > 1

    def parts(self) -> list[Observation]:
        """Narrowband observations that together hold the whole one."""
        whole = self.whole
        srs = self._narrowed(whole.sounded_srs())
        size = len(srs) if torch.is_grad_enabled() else max(1, ENTRIES_AT_ONCE // srs[0].numel())
        parts = [replace(whole, srs=srs, array=self.array, sounded=None) for srs in srs.split(size)]
        if whole.truth is None:
            return parts
        channels = self._narrowed(whole.truth.channel).split(size)
        kind = type(whole.truth)
        return [replace(p, truth=kind(h)) for p, h in zip(parts, channels, strict=True)]

    def joined(self, estimates: list[Tensor]) -> Tensor:
        """The estimate of the whole, from those of the parts."""
        values = torch.cat(estimates).unflatten(Axis.SAMPLE, (-1, self.polarizations))
        values = values.flatten(1, 2)
        if not self.whole.is_wideband:
            return values
        values = unfold(values, _NARROW, (*self.whole.srs.shape[:-1], int(self._kept.sum())))
        values = take(values, -1, (self._kept.cumsum(0) - 1).clamp(min=0))
        return interpolate(values, self._sounded[..., -values.shape[Axis.SUBFRAME] :, :])

    def _narrowed(self, values: Tensor) -> Tensor:
        if self.whole.is_wideband:
            values = fold(take(values, -1, self._kept.nonzero().flatten()), _NARROW)
        return values.unflatten(Axis.ANTENNA, (self.polarizations, -1)).flatten(0, 1)


class Middles:
    """Makes each group of subcarriers a sample, for a narrowband precoder.

    A user's SRS in it is that of the sounded subcarrier that is nearest to the group's middle.
    """

    def __init__(self, whole: Observation) -> None:
        self.whole, self.groups = whole, whole.groups
        middles = self.groups.middles
        before, after = (ends[..., middles] for ends in nearest_sounded(whole.mask()))
        self._places = before.where(middles - before <= after - middles, after)

    def observation(self) -> Observation:
        whole = self.whole
        truth = whole.truth and type(whole.truth)(self.channel(whole.truth.channel))
        return replace(whole, srs=self.sounded(whole.sounded_srs()), sounded=None, truth=truth)

    def sounded(self, values: Tensor) -> Tensor:
        """``[sample × group, antenna, user, subframe]``, from values in the shape of the SRS."""
        places = self._places.to(values.device, non_blocking=True)
        return fold(values.take_along_dim(places, -1), _NARROW)

    def channel(self, downlink: Tensor) -> Tensor:
        """``[sample × group, antenna, user]``, from ``[sample, antenna, user, subcarrier]``."""
        return take(downlink, -1, self.groups.middles).movedim(-1, 1).flatten(0, 1)

    def spread(self, precoder: Tensor) -> Tensor:
        """The way back from :meth:`channel`, with a group's precoder on all its subcarriers."""
        return self.groups.spread(precoder.unflatten(0, (len(self.whole.srs), -1)).movedim(1, -1))
