"""What estimators and precoders share: which subcarriers they get, and the check of a result."""

from typing import Any

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Policy, SizeError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import ALL_AXES

PILOTS = "pilot_weights"  # The name of the learned pilots among a policy's weights.
PILOT_SIZE = 0.3  # That of their entries at first, for which a network's learning rate suits them.


class LinkPolicy(Policy):
    """A policy whose decision is a complex tensor with the axes ``decision_axes``.

    The decision has a last axis of subcarriers if the observation has one.

    Attributes:
        learned_pilots: Φ as ``[pilot, antenna, 2]``, if the policy has pilots of its own. A batch
            keeps them to what the link's hardware allows, and sounds its channels with them.
    """

    @property
    def learned_pilots(self) -> Tensor | None:
        return self._parameters.get(PILOTS)

    def start_learning_pilots(self, matrix: Tensor) -> None:
        """Make that Φ a weight, unless the policy has pilots of its own already."""
        if self.learned_pilots is None:
            start = torch.view_as_real(matrix.resolve_conj())
            start = PILOT_SIZE * start / start.square().mean().sqrt()
            self.register_parameter(PILOTS, nn.Parameter(start))

    def weights_to_load(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """Stored pilots come with their weights. Other weights leave the pilots as they are."""
        own = self.learned_pilots
        if own is not None:
            return {PILOTS: own.detach()} | stored
        if PILOTS in stored:
            self.register_parameter(PILOTS, nn.Parameter(stored[PILOTS].float(), False))
        return stored

    def decide(self, observation: Observation) -> Any:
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
