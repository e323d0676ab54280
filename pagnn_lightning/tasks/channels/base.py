"""What estimation and precoding share."""

from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.trial import trial_batch
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.link_policy import LinkPolicy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.operator import Operator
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
            self._start_learning_pilots(data)
        if isinstance(self.policy, LinkPolicy) and self.policy.learned_pilots is not None:
            self.policy.learned_pilots.requires_grad_(self.learn_pilots)

    def _start_learning_pilots(self, data: SampledData) -> None:
        batch = trial_batch(data, Split.TRAIN)
        operator = getattr(batch.observation, "operator", None)
        if type(operator) is not Operator or not isinstance(self.policy, LinkPolicy):
            raise InputError(
                "learn_pilots needs a --data.sounding that combines antennas or elements."
            )
        if isinstance(batch, ChannelBatch) and batch.pilot_phase:
            batch.pilot_phase.check_can_learn(operator.matrix)
        self.policy.start_learning_pilots(operator.matrix)

    def observe(self, batch: ChannelBatch) -> Observation:
        if not isinstance(batch, ChannelBatch):
            raise InputError(
                f"{type(self).__name__} needs a ChannelBatch, but its data gives a "
                f"{type(batch).__name__}; for data of another kind, subclass Task."
            )
        # An estimate has an axis of subframes, as the SRS has. A precoder has none.
        truth_has_subframes = batch.truth.channel.ndim == batch.observation.srs.ndim
        decision_has_subframes = Axis.SUBFRAME in self.policy.decision_axes
        if truth_has_subframes != decision_has_subframes and not batch.observation.has_surface:
            raise InputError(f"The model is for {self.task}, but the batch is not.")
        return super().observe(batch)
