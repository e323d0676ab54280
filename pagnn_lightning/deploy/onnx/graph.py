"""What an ONNX file computes: a policy's own network, between the steps that its link fixes."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.network import (
    ANTENNA,
    SAMPLE,
    SUBFRAME,
    NetworkEstimator,
    NetworkPolicy,
    NetworkPrecoder,
)
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.pairs import Pair
from pagnn_lightning.solvers.combs import interpolate


class ExportedPolicy(nn.Module):
    """``policy.decide`` on one link, for SRS and decisions with a last axis of (real, imaginary).

    Args:
        policy: A network that is built for the link.
        observation: An example from the link, which fixes all but the SRS and its samples.
        conjugates: Return the conjugate of a precoder, for users who receive hᵀv.
    """

    def __init__(
        self, policy: NetworkPolicy, observation: Observation, conjugates: bool = False
    ) -> None:
        super().__init__()
        self.policy, self.observation, self.conjugates = policy, observation, conjugates
        self.interpolation = None
        if observation.sounded is not None and not observation.sounded.all():
            self.interpolation = Interpolation(observation.sounded)

    def forward(self, srs: Tensor) -> Tensor:
        pairs = srs.movedim(-1, 0)
        if self.interpolation is not None:
            pairs = self.interpolation(pairs)
        if isinstance(self.policy, NetworkPrecoder):
            decision = self._precoder(self.policy, pairs)
        else:
            assert isinstance(self.policy, NetworkEstimator)
            decision = self._estimate(self.policy, pairs)
        return decision.movedim(0, -1)

    def _estimate(self, policy: NetworkEstimator, srs: Tensor) -> Tensor:
        array = self.observation.array
        if policy.splits_polarizations and not policy.is_wideband:
            array = array.panel
        link = replace(self.observation, array=array)
        panels = srs.unflatten(ANTENNA, (-1, array.antennas)).flatten(SAMPLE, ANTENNA)
        parts = [policy.on_pairs(part, link) for part in panels.split(policy.subframes, SUBFRAME)]
        estimate = torch.cat(parts, SUBFRAME).reshape(srs.shape)
        return estimate.narrow(SUBFRAME, -1, 1) if link.is_prediction else estimate

    def _precoder(self, policy: NetworkPrecoder, srs: Tensor) -> Tensor:
        beams = policy.on_pairs(srs, self.observation)
        # ONNX has no complex numbers. A power limit only sums squares, so the constraint gives the
        # same result if the imaginary parts are passed as further users beside the real parts.
        as_users = torch.cat(beams.flatten(SUBFRAME).unbind(), 2)  # [sample, antenna, user, band]
        allowed = torch.stack(policy.problem.constraint.saturate(as_users).chunk(2, 2))
        precoder = allowed.reshape(beams.shape).squeeze(SUBFRAME)
        return Pair(*precoder).conj().stacked() if self.conjugates else precoder


class Interpolation(nn.Module):
    """Linear interpolation between the subcarriers that are sounded.

    Args:
        sounded: ``[user, subcarrier]``, or for users who hop ``[user, subframe, subcarrier]``.
    """

    sounded: Tensor
    matrices: Tensor

    def __init__(self, sounded: Tensor) -> None:
        super().__init__()
        subcarriers = sounded.shape[-1]
        patterns = sounded.reshape(-1, 1, subcarriers)  # One for each user, or each of its hops.
        identities = torch.eye(subcarriers).expand(len(patterns), -1, -1)
        self.register_buffer("sounded", sounded.reshape(len(sounded), -1, subcarriers).clone())
        self.register_buffer("matrices", interpolate(identities, patterns))

    def forward(self, srs: Tensor) -> Tensor:
        """``[..., user, subframe, subcarrier]``, whose other entries may hold anything."""
        pilots = srs.where(self.sounded, 0)
        by_user = pilots.movedim((-3, -2), (0, 1))
        by_pattern = by_user.reshape(len(self.matrices), -1, srs.shape[-1])
        return (by_pattern @ self.matrices).view(by_user.shape).movedim((0, 1), (-3, -2))
