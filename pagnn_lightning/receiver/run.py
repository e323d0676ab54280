"""The fifth stage: the policy's answer on a corrected chunk, checked against that chunk."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.checkpoints.shipped import SHIPPED, training_command
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import SizeError
from pagnn_lightning.policies.observation import Observation, observe
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.policies.subcarriers import GroupCentres, Subcarriers
from pagnn_lightning.radio.arrays import RepeatedArray
from pagnn_lightning.radio.axes import Axis, users_to_ports
from pagnn_lightning.receiver.checks import CheckedPrecoder, checked_estimate, judge_prediction
from pagnn_lightning.receiver.correct import Corrected
from pagnn_lightning.receiver.plan import Plan

RARE = 0.01  # So many of the users may fail the check by chance.


@dataclass
class Tally:
    """How many users' answers were checked, and how many of those were blended."""

    checked: int = 0
    failed: int = 0

    def add(self, fails: Tensor) -> None:
        self.checked, self.failed = self.checked + fails.numel(), self.failed + int(fails.sum())

    def warnings(self, plan: Plan) -> list[str]:
        rival = "holding the last sounding, or zero" if plan.horizons else "least squares (LS)"
        return [
            f"On the SRS itself, {plan.model.name} does worse than {rival} for "
            f"{self.failed / max(self.checked, 1):.0%} of the users, so their answers are blended "
            "with that and their variance is corrected; check=False (--no-check) keeps the model's."
        ] * (self.failed > RARE * self.checked)


@torch.no_grad()
def run(plan: Plan, corrected: Corrected, tally: Tally) -> list[Tensor]:
    """The decision, and an estimate's variance if that is asked for, as doubles on the CPU."""
    policy: Any = plan.model.policy.to(plan.device)
    try:
        if policy.task == "precoding":
            answer = [_precode(plan, corrected, tally)]
        else:
            answer = _estimate(
                plan, _observe(plan, corrected, corrected.srs / corrected.gains), tally
            )
    except SizeError as error:
        if plan.model.name not in SHIPPED:
            raise
        sizes = {"users": plan.setting.users, "subframes": plan.setting.subframes}
        command = training_command(policy.task, policy.method, plan.setting.array, **sizes)
        raise InputError(f"{error} Train a model for it with: {command}") from error
    if not answer[0].isfinite().all():
        raise InputError(
            f"{plan.model.name} gave a result that is not finite; check that the noise power "
            "and the channel power are in the input's own units."
        )
    return [part.to("cpu", torch.promote_types(part.dtype, torch.float64)) for part in answer]


def _estimate(plan: Plan, observation: Observation, tally: Tally) -> list[Tensor]:
    policy: Any = plan.model.policy
    horizons = plan.horizons or range(1 - plan.setting.subframes, 1)
    wants_variance = plan.given["return_variance"]
    if policy.predicts and "variance" in policy.gives:
        estimate = policy.posteriors(observation, horizons)
    elif plan.horizons:
        return [torch.cat([policy.decide(replace(observation, horizon=h)) for h in horizons], 3)]
    elif "variance" in policy.gives and (wants_variance or plan.is_checked):
        estimate = policy.adapted_posterior(observation)
    else:
        mean = policy.decide(observation)
        estimate = Estimate(mean, torch.zeros_like(mean.real[:, :1]))
    if plan.is_checked and plan.horizons:
        verdict = judge_prediction(estimate, observation, horizons, policy.adapted_posterior)
        estimate = verdict.on_estimate(estimate, observation)
        tally.add(verdict.fails)
    elif plan.is_checked:
        estimate, fails = checked_estimate(estimate, observation, plan.hardware.is_white)
        tally.add(fails)
    return [estimate.mean, *[estimate.error_variance] * wants_variance]


def _precode(plan: Plan, corrected: Corrected, tally: Tally) -> Tensor:
    srs, gains, policy = corrected.srs, corrected.gains, plan.model.policy
    whole, polarizations = _observe(plan, corrected, srs), plan.view.polarizations
    choice = Subcarriers(whole)
    if plan.view.parts > 1:  # A narrowband model needs only the groups' centres.
        choice = GroupCentres(whole)
        gains = choice.of_srs(gains.expand(srs.shape))[:, :1, :, :1]
        srs = choice.of_srs(srs)
    # A sample's gain is its receiver's. Within it, the users' strengths are taken as real.
    common = gains.square().mean(Axis.USER, keepdim=True).sqrt()
    seen = replace(whole, srs=_uploaded(plan, users_to_ports(srs / common, polarizations)))
    seen = choice.relabelled(seen)
    tables = plan.of_users(corrected.chunk.samples)
    snrs = tables.pop("user_downlink_snr", None)
    seen = replace(seen, problem=plan.problem, **tables)
    if plan.powers.each is not None and "user_noise_power" in policy.uses:
        noise = (whole.noise_power * (gains / common).square()).expand(srs.shape)
        seen = replace(
            seen, user_noise_power=users_to_ports(noise, polarizations).to(seen.srs.real)
        )
    if snrs is not None and "user_downlink_snr" in policy.uses:
        seen = replace(seen, user_downlink_noise_power=seen.own_powers() / snrs.to(seen.srs.real))
    if polarizations > 1:
        seen = replace(seen, array=RepeatedArray(polarizations * seen.array.antennas, seen.array))
    if plan.is_checked and CheckedPrecoder.suits(policy):
        policy = CheckedPrecoder(policy, tally.add, plan.hardware.dead)
    return choice.on_whole_band(policy.decide(seen))


def _observe(plan: Plan, corrected: Corrected, srs: Tensor) -> Observation:
    observation = observe(_uploaded(plan, srs), plan.setting, plan.prior)
    if (shifts := plan.of_users(corrected.chunk.samples)["user_doppler"]) is not None:
        observation = replace(observation, user_doppler=shifts.tile(plan.view.polarizations))
    if observation.sounded is None:
        return observation
    return replace(observation, sounded=(srs != 0).any(Axis.ANTENNA, keepdim=True))


def _uploaded(plan: Plan, srs: Tensor) -> Tensor:
    return srs.to(torch.complex64, memory_format=torch.contiguous_format).to(plan.device)
