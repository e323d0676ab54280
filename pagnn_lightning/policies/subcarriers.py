"""Which subcarriers a policy is given, and how its decision then covers the others.

All tensors here have the five axes of :class:`Axis`.
"""

from dataclasses import replace

from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import take
from pagnn_lightning.solvers.combs import interpolate, nearest_sounded


class Subcarriers:
    """All subcarriers of an observation. Subclasses choose some."""

    def __init__(self, whole: Observation) -> None:
        self.whole = whole

    def observation(self) -> Observation:
        """The observation on the chosen subcarriers, with zeros where it is not sounded."""
        whole = replace(self.whole, srs=self.whole.sounded_srs())
        return self.relabelled(whole.rearranged(self.of_srs))

    def relabelled(self, observation: Observation) -> Observation:
        """An observation whose SRS has been chosen, with a mask and groups that fit it."""
        return observation

    def of_srs(self, values: Tensor) -> Tensor:
        """The chosen part of values in the shape of the SRS."""
        return values

    def of_channel(self, channel: Tensor) -> Tensor:
        """The part of the true channel that the policy's decision is for."""
        return self.of_srs(channel)

    def on_whole_band(self, decision: Tensor) -> Tensor:
        """A decision on all subcarriers, from one on those that were chosen."""
        return decision


class SoundedSubcarriers(Subcarriers):
    """The subcarriers that any user sounds. Each user's estimate is interpolated from its own."""

    def __init__(self, whole: Observation) -> None:
        super().__init__(whole)
        self._mask = whole.mask()
        self._is_chosen = self._mask.flatten(0, -2).any(0)

    def relabelled(self, observation: Observation) -> Observation:
        return replace(observation, sounded=None)

    def of_srs(self, values: Tensor) -> Tensor:
        return take(values, -1, self._is_chosen.nonzero().flatten())

    def on_whole_band(self, decision: Tensor) -> Tensor:
        # For each subcarrier, the index among the chosen of the last one at or before it.
        latest_chosen = (self._is_chosen.cumsum(0) - 1).clamp(min=0)
        subframes = decision.shape[Axis.SUBFRAME]  # A prediction has only the last.
        return interpolate(take(decision, -1, latest_chosen), self._mask[..., -subframes:, :])


class GroupCentres(Subcarriers):
    """The centre of each precoding resource group (PRG), whose precoder the whole group uses.

    A user who does not sound the centre is represented by its nearest pilot tone.
    """

    def relabelled(self, observation: Observation) -> Observation:
        return replace(observation, sounded=None, subcarrier_group=1)

    def of_srs(self, values: Tensor) -> Tensor:
        if self.whole.sounded is None:
            return self.whole.groups.at_centres(values)
        centres = self.whole.groups.centres
        before, after = (ends[..., centres] for ends in nearest_sounded(self.whole.mask()))
        nearest = before.where(centres - before <= after - centres, after)
        return values.take_along_dim(nearest.to(values.device, non_blocking=True), -1)

    def of_channel(self, channel: Tensor) -> Tensor:
        return self.whole.groups.at_centres(channel)

    def on_whole_band(self, decision: Tensor) -> Tensor:
        return self.whole.groups.spread(decision)
