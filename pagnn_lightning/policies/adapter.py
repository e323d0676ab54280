"""Gives a policy the axes that it models, with the others folded into the samples.

Inside the package, SRS has the five axes of :class:`Axis`, and a narrowband link has one
subcarrier. A caller may leave that axis out, and a narrowband ``forward`` never sees it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.subcarriers import Subcarriers
from pagnn_lightning.radio.axes import Axes, Axis, fold, join_subcarriers, split_subcarriers, unfold

ENTRIES_AT_ONCE = 2**17  # The most SRS entries in one call without gradients, to bound the memory.
Forward = Callable[[Any, Observation], Tensor]


class Adapter:
    """Rearranges an observation into what a policy takes, and its decision back for the caller.

    Args:
        given: The caller's observation, with or without an axis of subcarriers.
        axes: Those that the policy is given after the samples. The others become samples.
        decision_axes: Those of the caller's decision. A precoder has no subframes.
        choice: Which subcarriers the policy is given. By default, all.
        splits_polarizations: Make each polarisation a sample too.
        splits_subcarriers: Make each subcarrier a sample even though ``axes`` has their axis,
            whose length is then 1.

    Attributes:
        observation: What the policy is given.
    """

    def __init__(
        self,
        given: Observation,
        axes: Axes,
        decision_axes: Axes,
        choice: type[Subcarriers] = Subcarriers,
        splits_polarizations: bool = False,
        splits_subcarriers: bool = False,
    ) -> None:
        self._given, self._axes = given, axes
        self._has_subframes = Axis.SUBFRAME in decision_axes
        whole = given.with_subcarrier_axis()
        self._choice = choice(whole)
        chosen = self._choice.observation()

        array = given.array.panel if splits_polarizations else given.array
        self._polarizations = given.array.antennas // array.antennas
        self._subcarrier_parts = chosen.groups.subcarriers if splits_subcarriers else 1
        split = chosen.rearranged(self._split)
        self._split_shape = split.srs.shape

        sounded = truth = None
        if chosen.sounded is not None and Axis.SUBCARRIER in axes:
            sounded = fold(self._split(chosen.mask()), axes)
        if given.truth:
            truth = type(given.truth)(self.channel(given.truth.channel))
        folded = split.rearranged(lambda values: fold(values, axes))
        self.observation = replace(folded, array=array, sounded=sounded, truth=truth)

    def parts(self, most_entries: int = ENTRIES_AT_ONCE) -> list[Observation]:
        """:attr:`observation`, in smaller batches if it is large and no gradients are needed."""
        srs = self.observation.srs
        if torch.is_grad_enabled() or srs.numel() <= most_entries:
            return [self.observation]
        return self.observation.split(max(1, most_entries // srs[0].numel()))

    def channel(self, channel: Tensor) -> Tensor:
        """The true channel, from the shape of the caller's decision to that of the policy's."""
        if not self._has_subframes:
            channel = channel.unsqueeze(Axis.SUBFRAME)
        channel = channel.reshape(*channel.shape[: Axis.SUBCARRIER], self._given.groups.subcarriers)
        channel = fold(self._split(self._choice.of_channel(channel)), self._axes)
        return channel if self._has_subframes else channel.squeeze(self._subframe_place)

    def joined(self, decisions: list[Tensor]) -> Tensor:
        """Concatenate the policy's decisions on the :meth:`parts`, and undo the rearrangement."""
        decision = torch.cat(decisions)
        if not self._has_subframes:
            decision = decision.unsqueeze(self._subframe_place)
        decision = unfold(decision, self._axes, self._split_shape)
        decision = join_subcarriers(decision, self._subcarrier_parts)
        # [sample × polarisation, antenna, ...] to [sample, polarisation × antenna, ...]
        decision = decision.unflatten(0, (-1, self._polarizations)).flatten(1, 2)
        decision = self._choice.on_whole_band(decision)
        if not self._has_subframes:
            decision = decision.squeeze(Axis.SUBFRAME)
        return decision if self._given.is_wideband else decision.squeeze(-1)

    def _split(self, values: Tensor) -> Tensor:
        """Move the polarisations and subcarriers to be split into the samples. Five axes remain."""
        values = values.unflatten(Axis.ANTENNA, (self._polarizations, -1)).flatten(0, 1)
        return split_subcarriers(values, self._subcarrier_parts)

    @property
    def _subframe_place(self) -> int:
        return 1 + self._axes.index(Axis.SUBFRAME)


def over_axes(axes: Axes, forward: Forward) -> Forward:
    """A ``forward`` of whole observations, from one that takes SRS ``[item, *axes]``."""

    @wraps(forward)
    def adapted(policy: Any, observation: Observation) -> Tensor:
        if Axis.SUBFRAME not in (*policy.decision_axes, *axes):
            raise InputError(f"{type(policy).__name__} is a precoder, so it must model subframes.")
        adapter = Adapter(observation, axes, policy.decision_axes)
        return adapter.joined([forward(policy, adapter.observation)])

    return adapted
