"""Fewer pilots than antennas: a batch's own, and those that a policy has learned."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.observation import Observation, SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.operator import Operator
from pagnn_lightning.radio.setting import Setting


@constant
def operator_of(setting: Setting, prior: SpatialPrior) -> Operator:
    """The operator of a link whose sounding has one."""
    covariance = _covariance(prior, setting.array)
    matrix = setting.sounding.fixed_pilots(setting, covariance)
    return Operator.of(matrix, covariance, setting.noise_power)


@constant
def _covariance(prior: SpatialPrior, array: AntennaArray) -> Tensor:
    return prior.covariance(array)


@dataclass(frozen=True)
class PilotPhase:
    """All that the received pilots are made of, so that others can be sent in their place.

    Attributes:
        channel: The true one while it is sounded, in the shape of the SRS.
        noise: That of each pilot, in the same shape but with pilots for antennas.
        setting: The link.
    """

    channel: Tensor
    noise: Tensor
    setting: Setting

    def heard(self, observation: Observation, operator: Operator) -> Observation:
        """The observation of the pilots that pass through this operator."""
        srs = operator.back_project(operator.apply(self.channel) + self.noise)
        observation = replace(observation, srs=srs, operator=operator)
        return replace(observation, srs=observation.sounded_srs())

    def check_can_learn(self, matrix: Tensor) -> None:
        """Refuse a sounding whose ``project`` would keep these pilots from ever moving."""
        sounding = self.setting.sounding
        with torch.inference_mode(False), torch.enable_grad():
            start = matrix.detach().clone().requires_grad_()
            allowed = sounding.project(start, self.setting)
            if allowed.requires_grad:
                # Rows of unit norm can turn, so any fixed direction but their own has a slope.
                allowed.backward(torch.full_like(allowed, 1 + 2j))
        if start.grad is None or not start.grad.any():
            raise InputError(
                f"{type(sounding).__name__}.project passes no gradient, so the pilots can't be "
                "learned; after a hard choice, return chosen + (matrix - matrix.detach())."
            )

    def heard_with(self, observation: Observation, pilots: Tensor) -> Observation:
        """Likewise for learned pilots ``[pilot, antenna, 2]``, kept to what the hardware allows."""
        assert observation.operator is not None
        learned, own = list(pilots.shape[:2]), list(observation.operator.matrix.shape)
        if learned != own:
            raise InputError(
                f"The policy has learned {learned[0]} pilots for {learned[1]} antennas, but the "
                f"link has {own[0]} for {own[1]}."
            )
        matrix = torch.view_as_complex(pilots.float())
        allowed = self.setting.sounding.project(matrix, self.setting)
        fixed, noise_power = observation.operator, observation.noise_power
        operator = Operator.of(allowed, fixed.covariance, noise_power, fixed.mean)
        return self.heard(observation, operator)
