"""The fifth stage: the policy's answer on a corrected chunk, and the check of that."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.correct import Corrected
from pagnn_lightning.inference.models.shipped import SHIPPED, training_command
from pagnn_lightning.inference.plan import Plan
from pagnn_lightning.policies.adapter import nearest_centres
from pagnn_lightning.policies.base import Observation, SizeError
from pagnn_lightning.policies.observation import observe
from pagnn_lightning.radio.arrays import RepeatedArray
from pagnn_lightning.radio.axes import Axis, users_to_ports


@torch.no_grad()
def run(plan: Plan, corrected: Corrected) -> list[Tensor]:
    """The decision, and an estimate's variance if that is asked for."""
    policy: Any = plan.model.policy.to(plan.device)
    try:
        if policy.task == "precoding":
            return [_precode(plan, corrected)]
        observation = _observe(plan, corrected.srs / corrected.gains)
        if not plan.given["return_variance"]:
            return [policy.decide(observation)]
        posterior = policy.adapted_posterior(observation)
        return [posterior.mean, posterior.error_variance]
    except SizeError as error:
        if plan.model.name not in SHIPPED:
            raise
        sizes = {"users": plan.setting.users, "subframes": plan.setting.subframes}
        command = training_command(policy.task, policy.method, plan.setting.array, **sizes)
        raise InputError(f"{error} Train a model for it with: {command}") from error


def check(plan: Plan, answer: list[Tensor]) -> list[Tensor]:
    """The answer on the CPU and in double precision, unless it is not finite."""
    if not answer[0].isfinite().all():
        raise InputError(
            f"{plan.model.name} gave a result that is not finite; check that the noise power "
            "and the channel power are in the input's own units."
        )
    return [part.to("cpu", torch.promote_types(part.dtype, torch.float64)) for part in answer]


def _precode(plan: Plan, corrected: Corrected) -> Tensor:
    srs, gains = corrected.srs, corrected.gains
    whole, polarizations = _observe(plan, srs), plan.view.polarizations
    if plan.view.subcarriers:  # A narrowband model needs only the groups' centres.
        srs, gains = (nearest_centres(part.expand(srs.shape), whole) for part in (srs, gains))
        gains = gains[:, :1, :, :1]
    # A sample's gain is its receiver's. Within it, the users' strengths are taken as real.
    common = gains.square().mean(Axis.USER, keepdim=True).sqrt()
    seen = replace(whole, srs=_uploaded(plan, users_to_ports(srs / common, polarizations)))
    seen = replace(seen, problem=plan.problem, user_weights=corrected.weights)
    if plan.powers.each is not None and "user_noise_power" in plan.model.policy.uses:
        noise = (whole.noise_power * (gains / common).square()).expand(srs.shape)
        seen = replace(
            seen, user_noise_power=users_to_ports(noise, polarizations).to(seen.srs.real)
        )
    if polarizations > 1:
        seen = replace(seen, array=RepeatedArray(polarizations * seen.array.antennas, seen.array))
    if not plan.view.subcarriers:
        return plan.model.policy.decide(seen)
    centres = replace(seen, sounded=None, subcarrier_group=1)
    return whole.groups.spread(plan.model.policy.decide(centres))


def _observe(plan: Plan, srs: Tensor) -> Observation:
    observation = observe(_uploaded(plan, srs), plan.setting, plan.prior)
    if not plan.setting.band:
        return observation
    return replace(observation, sounded=(srs != 0).any(Axis.ANTENNA, keepdim=True))


def _uploaded(plan: Plan, srs: Tensor) -> Tensor:
    return srs.to(torch.complex64, memory_format=torch.contiguous_format).to(plan.device)
