"""A network from SRS to its decision on one link, in real arithmetic alone.

ONNX has no complex numbers, and few engines have its Fourier transform. So every fixed linear step
is a product with a constant matrix, which is found by giving the policy's own step an identity.
"""

from collections.abc import Callable
from copy import deepcopy

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.baselines.cnns import DualCNNEstimator
from pagnn_lightning.policies.complex_pagnn.networks import ComplexPAGNN
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.edges import (
    EDGE_ORDER,
    SUBCARRIER_DIM,
    WIDEBAND_ORDER,
    EdgePolicy,
    GroupEdgePrecoder,
    to_beams,
    to_delays,
)
from pagnn_lightning.policies.pagnn.layers import AlongSubcarriers
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.policies.real.complex_pagnn import in_real_arithmetic
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import SubcarrierLine
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.combs import interpolate


def real_network(policy: Policy, setting: Setting) -> "RealNetwork | None":
    """The policy's, unless it has solvers, picks its own delays or takes weights."""
    is_fixed = not getattr(policy, "delay_share", None) and "user_weights" not in policy.uses
    if isinstance(policy, EdgePolicy | ComplexPAGNN) and is_fixed:
        return RealNetwork(policy, setting)
    return None


class RealNetwork(nn.Module):
    """Maps SRS with a last axis of (real, imaginary) to a decision with one."""

    def __init__(self, policy: EdgePolicy | ComplexPAGNN, setting: Setting) -> None:
        super().__init__()
        self.constraint, self.groups = (
            getattr(policy, "problem", DEFAULT_PROBLEM).constraint,
            Groups(1, 1),
        )
        if isinstance(policy, ComplexPAGNN):
            policy = in_real_arithmetic(policy, setting)
        self.setting, self.order = setting, WIDEBAND_ORDER if setting.band else EDGE_ORDER
        is_split = getattr(policy, "splits_polarizations", False) and not setting.band
        self.array = setting.array.panel if is_split else setting.array
        self.policy = deepcopy(policy).eval().cpu()
        _fix_attention(self.policy, self.array, SubcarrierLine(setting.subcarriers))
        self.transforms = nn.ModuleList()
        if policy.domain == "angular" or isinstance(policy, DualCNNEstimator):
            beams = to_beams(torch.eye(self.array.antennas, dtype=torch.cfloat), self.array)
            self.transforms.append(Unitary(beams, -1))
            if setting.band:
                delays = to_delays(torch.eye(setting.subcarriers, dtype=torch.cfloat), -1)
                self.transforms.append(Unitary(delays, SUBCARRIER_DIM))
        self.filling = None
        if band := setting.band:
            self.groups = Groups(band.subcarriers, band.subcarrier_group)
            if not (sounded := band.sounded(setting.users)).all():
                self.filling = Filling(sounded)

    def forward(self, srs: Tensor) -> Tensor:
        parts = srs.movedim(-1, 0).unflatten(2, (-1, self.array.antennas)).flatten(1, 2)
        features = parts.permute(0, *(1 + axis for axis in self.order)).flatten(0, 1)
        if self.filling:
            features = self.filling(features)
        if isinstance(self.policy, Precoder):
            return self._precode(features)
        each = features.unflatten(0, (2, -1)).split(self.policy.subframes, 1)
        output = torch.cat([self._run(part.flatten(0, 1)).view(part.shape) for part in each], 1)
        output = output.permute(*(1 + self.order.index(axis) for axis in sorted(self.order)), 0)
        return output.reshape(srs.shape)

    def _precode(self, features: Tensor) -> Tensor:
        if isinstance(policy := self.policy, GroupEdgePrecoder):
            centres = self.groups.centres
            output = policy.gnn(policy.gather(features, centres), self.array)
            output = output.unflatten(1, (-1, len(centres)))
            if policy.skip:
                output = output + _latest(features).index_select(SUBCARRIER_DIM, centres)
        else:
            output = self._run(features)
            output = output[:, :, None]
        beams = self.groups.spread(output.permute(1, 4, 0, 3, 2))
        # To a constraint on powers, the imaginary parts are as so many further users.
        allowed = self.constraint.saturate(beams.flatten(2, 3)).unflatten(2, (2, -1)).movedim(2, -1)
        return allowed if self.setting.band else allowed.squeeze(-2)

    def _run(self, features: Tensor) -> Tensor:
        """As :meth:`EdgePolicy._run`, on features."""
        policy = self.policy
        if isinstance(policy, DualCNNEstimator):
            return policy.in_both_domains(features, self.array, self._in_angles)

        def network(values: Tensor) -> Tensor:
            return policy.transform(values, self.array)

        output = self._in_angles(network, features)
        if not policy.skip:
            return output
        return output + (_latest(features) if isinstance(policy, Precoder) else features)

    def _in_angles(self, network: Callable[[Tensor], Tensor], features: Tensor) -> Tensor:
        for transform in self.transforms:
            features = transform(features)
        features = network(features)
        for transform in self.transforms:
            features = transform(features, inverse=True)
        return features


class Unitary(nn.Module):
    """x ↦ xU along one axis, for features that are real parts followed by imaginary ones."""

    real: Tensor
    imaginary: Tensor

    def __init__(self, matrix: Tensor, axis: int) -> None:
        super().__init__()
        self.axis = axis
        self.register_buffer("real", matrix.real.contiguous())
        self.register_buffer("imaginary", matrix.imag.contiguous())

    def forward(self, features: Tensor, inverse: bool = False) -> Tensor:
        matrices = (self.real.T, -self.imaginary.T) if inverse else (self.real, self.imaginary)
        (a, b), (c, d) = ((features.movedim(self.axis, -1) @ m).chunk(2) for m in matrices)
        return torch.cat([a - d, b + c]).movedim(-1, self.axis)


class Filling(nn.Module):
    """Linear interpolation between each user's sounded subcarriers, ``[user, subcarrier]``."""

    sounded: Tensor
    matrices: Tensor

    def __init__(self, sounded: Tensor) -> None:
        super().__init__()
        identity = torch.eye(sounded.shape[1]).expand(len(sounded), -1, -1)
        self.register_buffer("sounded", sounded.T[..., None].contiguous())
        self.register_buffer("matrices", interpolate(identity, sounded[:, None]))

    def forward(self, features: Tensor) -> Tensor:
        pilots = features.where(self.sounded, 0).movedim(SUBCARRIER_DIM, -1)
        return (pilots @ self.matrices).movedim(-1, SUBCARRIER_DIM)


class FixedAttention(nn.Module):
    """Positional attention on one array. An engine turns its filters into matrices on loading."""

    filters: Tensor
    lags: Tensor

    def __init__(self, attention: PositionalAttention, array: AntennaArray) -> None:
        super().__init__()
        self.register_buffer("filters", attention.lag_filter(array).detach())
        pairs = attention.pair_lags(array).view(array.antennas, -1)
        self.register_buffer("lags", pairs.T.int().contiguous())

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        matrices = self.filters.index_select(1, self.lags.flatten()).unflatten(1, self.lags.shape)
        return (edges.flatten(1, -2) @ matrices).view(edges.shape)


def _fix_attention(module: nn.Module, array: AntennaArray, line: AntennaArray) -> None:
    for name, child in module.named_children():
        if isinstance(child, PositionalAttention):
            along = line if isinstance(module, AlongSubcarriers) else array
            setattr(module, name, FixedAttention(child, along))
        else:
            _fix_attention(child, array, line)


def _latest(features: Tensor) -> Tensor:
    """The two features of the last subframe."""
    return features.unflatten(0, (2, -1))[:, -1]
