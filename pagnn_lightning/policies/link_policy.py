"""What estimators and precoders share: which subcarriers they get, and the check of a result."""

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Policy, SizeError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import ALL_AXES


class LinkPolicy(Policy):
    """A policy whose decision is a complex tensor with the axes ``decision_axes``.

    The decision has a last axis of subcarriers if the observation has one.
    """

    def decide(self, observation: Observation) -> Tensor:
        decision = self(observation)
        shape = self._decision_shape(observation)
        if list(decision.shape) != shape or not decision.is_complex():
            raise InputError(
                f"{type(self).__name__} must return a complex tensor of shape {shape}, "
                f"but returned {decision.dtype} of shape {list(decision.shape)}."
            )
        return decision

    def adapter(self, observation: Observation) -> Adapter | None:
        if observation.is_wideband:
            return None if self.is_wideband else self._narrowband_adapter(observation)
        if observation.sounded is not None:
            raise SizeError("sounded needs SRS with subcarriers, but this is narrowband.")
        if not self.is_wideband:
            if self._needs_adapter(observation):
                return self._narrowband_adapter(observation)
            return None
        if not self.takes_narrowband:
            name = type(self).__name__
            raise SizeError(f"{name} needs SRS with subcarriers, but this is narrowband.")
        return Adapter(observation, ALL_AXES, self.decision_axes)

    def _narrowband_adapter(self, observation: Observation) -> Adapter:
        """The adapter of a policy that does not model the subcarriers."""
        raise NotImplementedError

    def _needs_adapter(self, observation: Observation) -> bool:
        """Whether it needs that adapter even on a narrowband link."""
        return False

    def _decision_shape(self, observation: Observation) -> list[int]:
        raise NotImplementedError
