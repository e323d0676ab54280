"""What estimation and precoding share."""

from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.tasks.base import Task


class ChannelTask(Task):
    """A task whose policy is given SRS, and whose decision is scored on the true channel."""

    policy: Policy

    def observe(self, batch: ChannelBatch) -> Observation:
        if not isinstance(batch, ChannelBatch):
            raise InputError(
                f"{type(self).__name__} needs a ChannelBatch, but its data gives a "
                f"{type(batch).__name__}; for data of another kind, subclass Task."
            )
        # An estimate has an axis of subframes, as the SRS has. A precoder has none.
        truth_has_subframes = batch.truth.channel.ndim == batch.observation.srs.ndim
        decision_has_subframes = Axis.SUBFRAME in self.policy.decision_axes
        if truth_has_subframes != decision_has_subframes:
            raise InputError(f"The model is for {self.task}, but the batch is not.")
        return super().observe(batch)
