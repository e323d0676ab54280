"""What estimation and precoding share."""

from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.data.channels.pilots import operator_of
from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.link_policy import LinkPolicy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.tasks.base import Task


class ChannelTask(Task):
    """A task whose policy is given SRS, and whose decision is scored on the true channel.

    Attributes:
        learn_pilots: Whether the pilots are trained with the policy, as weights of it.
    """

    policy: Policy
    learn_pilots = False

    def _size_for(self, data: SampledData) -> None:
        super()._size_for(data)
        if self.learn_pilots:
            if not isinstance(data, ChannelData) or data.setting.sounding.is_full:
                raise InputError("learn_pilots needs a --data.sounding with fewer pilots.")
            assert isinstance(self.policy, LinkPolicy)
            self.policy.start_learning_pilots(operator_of(data.setting, data.source).matrix)
        if isinstance(self.policy, LinkPolicy) and self.policy.learned_pilots is not None:
            self.policy.learned_pilots.requires_grad_(self.learn_pilots)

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
