"""The fourth stage: a chunk as the models expect it, and the way back for their answers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.inference.measure import by_user
from pagnn_lightning.inference.plan import Plan
from pagnn_lightning.inference.read import Chunk
from pagnn_lightning.inference.view import is_active
from pagnn_lightning.policies.base import project
from pagnn_lightning.radio.axes import Axis, from_samples, ports_to_users, users_to_ports
from pagnn_lightning.radio.groups import Groups


@dataclass(frozen=True)
class Corrected:
    """A chunk in its plan's view, with what broadcasts against its SRS.

    Attributes:
        srs: In units of the mean channel power, without carrier frequency offset (CFO) or jumps.
        gains: Each user's noise amplitude over the mean one.
        phases: Give an estimate back the steps of phase that were taken out.
        kept: Where the answer is not to be zero.
        weights: Any of the users in the objective, ``[sample, user]``.
    """

    srs: Tensor
    gains: Tensor
    phases: Tensor
    kept: Tensor
    weights: Tensor | None


def correct(plan: Plan, chunk: Chunk) -> Corrected:
    srs, motion = ports_to_users(chunk.srs, plan.view.polarizations), plan.motion
    gains, kept = plan.powers.gains(plan.view.measured(chunk)), is_active(srs)
    if plan.view.subcarriers:
        gains = from_samples(gains, plan.view.subcarriers)
    if plan.given["sounded"] is not None:
        kept = kept.any(Axis.SUBCARRIER, keepdim=True)
    steps = phases = torch.ones(1, 1, 1, dtype=torch.float64)
    if motion and motion.has_steps:
        users = by_user(srs)
        steps, phases = motion.corrections(users), motion.carried_on(users, plan.setting.horizon)
    over_ports = (slice(None), None, ..., *[None] * (srs.ndim - Axis.SUBCARRIER))
    srs = srs * (steps[over_ports] * plan.powers.channel_power**-0.5)
    if (weights := plan.user_weights) is not None:
        weights = weights[chunk.samples % len(weights)]
    return Corrected(srs, gains, phases[over_ports], kept, weights)


def restore(plan: Plan, corrected: Corrected, answer: Tensor, *variance: Tensor) -> list[Tensor]:
    """An answer in the input's own scale, ports, phase and convention."""
    polarizations = plan.view.polarizations
    if plan.model.policy.task == "precoding":
        return [_transmitted(plan, answer, corrected.kept)]
    scale = corrected.gains * plan.powers.channel_power**0.5
    parts = [answer * (corrected.kept * scale * corrected.phases)]
    parts += [(part * scale**2).expand(answer.shape) for part in variance]
    return [users_to_ports(part, polarizations) for part in parts]


def _transmitted(plan: Plan, precoder: Tensor, kept: Tensor) -> Tensor:
    """A user gets no power in a group in which it is silent. The result has one subframe."""
    band, polarizations = plan.setting.band, plan.view.polarizations
    groups = Groups(band.subcarriers, band.subcarrier_group) if band else Groups(1, 1)
    kept = users_to_ports(kept, polarizations).any(Axis.ANTENNA, True).squeeze(Axis.SUBFRAME)
    if band and kept.shape[-1] > 1:
        kept = groups.spread(groups.split(kept).any(-1))
    beams = project(precoder * kept, groups, plan.problem.constraint.project).unsqueeze(
        Axis.SUBFRAME
    )
    return beams.conj().resolve_conj() if plan.given["convention"] == "transpose" else beams
