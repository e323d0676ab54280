"""Gives a policy the axes that it models, with the others folded into the samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import (
    CHANNEL_AXES,
    Axes,
    Axis,
    fold,
    from_samples,
    to_samples,
    unfold,
)
from pagnn_lightning.radio.devices import take
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.solvers.combs import interpolate, nearest_sounded

ENTRIES_AT_ONCE = 2**17  # With no gradients to keep, that bounds the memory.
Forward = Callable[[Any, Observation], Tensor]


class Adapter:
    """Makes each polarisation a sample, if asked to. Subclasses do so with subcarriers too."""

    def __init__(self, whole: Observation, splits_polarizations: bool = False) -> None:
        self.whole = whole
        self.array = whole.array.panel if splits_polarizations else whole.array
        self.polarizations = whole.array.antennas // self.array.antennas

    def observation(self) -> Observation:
        """The whole one as a narrowband observation with more samples."""
        whole = replace(self.whole, srs=self.whole.sounded_srs())
        truth = whole.truth and type(whole.truth)(self.channel(whole.truth.channel))
        narrow = whole.rearranged(self._as_samples)
        return replace(narrow, array=self.array, sounded=None, truth=truth)

    def parts(self) -> list[Observation]:
        """:meth:`observation`, a few samples at a time."""
        narrow = self.observation()
        if torch.is_grad_enabled() or narrow.srs.numel() <= ENTRIES_AT_ONCE:
            return [narrow]
        size = narrow.whole_bands(ENTRIES_AT_ONCE // narrow.srs[0].numel())
        return [narrow.samples(slice(n, n + size)) for n in range(0, len(narrow.srs), size)]

    def channel(self, channel: Tensor) -> Tensor:
        """The true channel, in the shape of the narrowband decision."""
        return self._as_samples(channel)

    def joined(self, decisions: list[Tensor]) -> Tensor:
        """The decision on the whole, from those on the parts."""
        return torch.cat(decisions).unflatten(Axis.SAMPLE, (-1, self.polarizations)).flatten(1, 2)

    def _as_samples(self, values: Tensor) -> Tensor:
        return values.unflatten(Axis.ANTENNA, (self.polarizations, -1)).flatten(0, 1)


class PerSubcarrier(Adapter):
    """For an estimator. Between the sounded subcarriers, its estimates are interpolated."""

    def __init__(self, whole: Observation, splits_polarizations: bool) -> None:
        super().__init__(whole, splits_polarizations)
        self._sounded = whole.mask()
        self._kept = self._sounded.flatten(0, -2).any(0)

    def joined(self, decisions: list[Tensor]) -> Tensor:
        values = from_samples(super().joined(decisions), int(self._kept.sum()))
        values = take(values, -1, (self._kept.cumsum(0) - 1).clamp(min=0))
        return interpolate(values, self._sounded[..., -values.shape[Axis.SUBFRAME] :, :])

    def _as_samples(self, values: Tensor) -> Tensor:
        return super()._as_samples(to_samples(take(values, -1, self._kept.nonzero().flatten())))


class PerGroup(Adapter):
    """For a precoder, which is given the centre of each precoding resource group (PRG)."""

    def observation(self) -> Observation:
        return replace(super().observation(), groups_folded=len(self.whole.groups.counts))

    def channel(self, channel: Tensor) -> Tensor:
        return to_samples(self.whole.groups.at_centres(channel))

    def joined(self, decisions: list[Tensor]) -> Tensor:
        groups = self.whole.groups
        return groups.spread(from_samples(torch.cat(decisions), len(groups.counts)))

    def _as_samples(self, values: Tensor) -> Tensor:
        return to_samples(nearest_centres(values, self.whole))


class WholeBand:
    """The way between a precoder's samples and the whole bands that its solver takes.

    Attributes:
        count: The samples of one band, if :class:`PerGroup` has parted groups that belong together.
    """

    def __init__(self, observation: Observation) -> None:
        self.count = count = observation.coupled_groups
        self.groups = Groups(count, 1) if count > 1 else observation.groups
        weights = observation.weight_table()
        self.weights = None if weights is None else weights[::count]

    def joined(self, channel: Tensor) -> Tensor:
        """``[sample, antenna, user, subcarrier]``, from values in the shape of the decision."""
        if self.count > 1:
            return from_samples(channel, self.count)
        return channel.reshape(*channel.shape[:3], self.groups.subcarriers)

    def parted(self, precoder: Tensor) -> Tensor:
        return to_samples(precoder)[..., None] if self.count > 1 else precoder


def nearest_centres(values: Tensor, observation: Observation) -> Tensor:
    """Of values in the shape of the SRS, each user's on the pilot tone nearest to each centre."""
    centres = observation.groups.centres
    before, after = (ends[..., centres] for ends in nearest_sounded(observation.mask()))
    places = before.where(centres - before <= after - centres, after)
    return values.take_along_dim(places.to(values.device, non_blocking=True), -1)


def over_axes(axes: Axes, forward: Forward) -> Forward:
    """A ``forward`` of whole observations, from one that takes SRS ``[item, *axes]``."""

    @wraps(forward)
    def folding(policy: Any, observation: Observation) -> Tensor:
        srs, has_subframes = observation.srs, policy.decision_axes == CHANNEL_AXES
        if not has_subframes and Axis.SUBFRAME not in axes:
            raise InputError(f"{type(policy).__name__} is a precoder, so it must model subframes.")
        sounded = fold(observation.mask(), axes) if Axis.SUBCARRIER in axes else None
        items = observation.rearranged(lambda values: fold(values, axes))
        decision = forward(policy, replace(items, sounded=sounded))
        if has_subframes:
            return unfold(decision, axes, srs.shape)
        decision = decision.unsqueeze(1 + axes.index(Axis.SUBFRAME))
        return unfold(decision, axes, srs.shape).squeeze(Axis.SUBFRAME)

    return folding
