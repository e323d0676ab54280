"""The policy's answer on a chunk: correcting it, running the model, checking, and undoing."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.checkpoints.shipped import SHIPPED, training_command
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Policy, SizeError
from pagnn_lightning.policies.observation import Observation, observe
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.precoder import IterativePrecoder
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.radio.arrays import RepeatedArray
from pagnn_lightning.radio.axes import Axis, ports_to_users, users_to_ports
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.backtest import judge_prediction
from pagnn_lightning.receiver.downlink import on_live_ports, rows_of
from pagnn_lightning.receiver.estimate_check import checked_estimate, with_quiet_ports
from pagnn_lightning.receiver.findings import Corrected, Findings
from pagnn_lightning.receiver.modes import in_time_modes
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.significance import chance_of_at_least
from pagnn_lightning.receiver.timing import filled_in_time

_WITHIN_A_USER = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)


@dataclass
class Tally:
    """How many users' answers were checked, and how many of those were blended."""

    checked: int = 0
    failed: int = 0

    def add(self, fails: Tensor) -> None:
        self.checked, self.failed = self.checked + fails.numel(), self.failed + int(fails.sum())

    def warnings(self, plan: Plan) -> list[str]:
        chance = chance_of_at_least(self.failed, self.checked, thresholds.CANDIDATE_FALSE_ALARM)
        if chance > thresholds.FALSE_ALARM:
            return []
        rival = "holding the last sounding, or zero" if plan.horizons else "least squares (LS)"
        return [
            f"On the SRS itself, {plan.model.name} does worse than {rival} for "
            f"{self.failed / self.checked:.0%} of the users, so their answers are blended with "
            "that and their variance is corrected; check=False (--no-check) keeps the model's."
        ]


class CheckedPrecoder(RobustPrecoder):
    """A robust precoder whose prediction is checked, and rid of dead ports, before its step."""

    def __init__(self, precoder: Any, findings: Findings, report: Callable[[Tensor], None]) -> None:
        IterativePrecoder.__init__(self, precoder.iterations)  # It builds no predictor of its own.
        self.precoder, self.predictor, self.problem = precoder, precoder.predictor, precoder.problem
        self.findings, self.report = findings, report

    def adapter(self, observation: Observation) -> Adapter | None:
        adapter: Adapter | None = self.precoder.adapter(observation)
        return adapter

    def posterior(self, observation: Observation) -> Prediction:
        def predict(seen: Observation) -> Estimate:
            estimate: Estimate = self.precoder.posterior(seen).as_estimate()
            return estimate

        posterior = self.precoder.posterior(observation)
        if self.findings.is_checked:
            estimate, is_known = posterior.as_estimate(), self.findings.powers.is_known
            verdict = judge_prediction(
                estimate, observation, [observation.horizon], predict, is_known
            )
            self.report(verdict.fails)
            posterior = verdict.on_posterior(posterior)
        return on_live_ports(posterior, self.findings.hardware)


def on_device(policy: Policy, device: torch.device | str) -> Policy:
    """Loaded models are cached and shared, so only a copy leaves the CPU."""
    weight = next(chain(policy.parameters(), policy.buffers()), None)
    if torch.device(device).type == "cpu" and (weight is None or weight.is_cpu):
        return policy
    return deepcopy(policy).to(device)


@torch.inference_mode()
def run(plan: Plan, policy: Policy, chunk: Chunk, tally: Tally) -> list[Tensor]:
    """The decision, and an estimate's variance if that is asked for, as doubles on the CPU."""
    try:
        if policy.task == "precoding":
            return [_precode(plan, policy, chunk, tally)]
        mean, variance = _estimate(plan, policy, chunk, tally)
    except SizeError as error:
        if plan.model.name not in SHIPPED:
            raise
        sizes = {"users": plan.setting.users, "subframes": plan.setting.subframes}
        command = training_command(policy.task, policy.method, plan.setting.array, **sizes)
        raise InputError(f"{error} Train a model for it with: {command}") from error
    return [mean, variance] if plan.given["return_variance"] else [mean]


def _estimate(plan: Plan, policy: Any, chunk: Chunk, tally: Tally) -> tuple[Tensor, Tensor]:
    findings, polarizations = plan.findings, plan.view.polarizations
    corrected = findings.apply(chunk)
    srs = ports_to_users(_for_model(plan, corrected.srs), polarizations)
    estimate = _checked_estimate(plan, policy, _observe(plan, chunk, srs, polarizations), tally)
    mean = _downloaded(plan, estimate.mean)
    variance = _downloaded(plan, estimate.error_variance).expand(mean.shape)
    mean, variance = (users_to_ports(part, polarizations) for part in (mean, variance))
    if findings.hardware.port_noise is not None and not plan.horizons:
        amplitudes = findings.hardware.noise_amplitudes()
        mean, variance = with_quiet_ports(
            Estimate(mean, variance), corrected.srs, amplitudes, plan.setting.noise_power
        )
    mean = mean * _is_active(plan, chunk)

    fills_soundings = policy.predicts and not plan.horizons
    if not findings.powers.is_known and findings.powers.shown is not None:
        variance = variance.clamp(min=findings.powers.shown.power / findings.powers.channel_power)
    if findings.is_checked and not (plan.horizons or fills_soundings):
        variance = _with_missed(mean, variance, corrected)
    if plan.horizons:  # An estimate that is held is at the last sounding's gain too.
        corrected = replace(corrected, gains=corrected.gains.narrow(Axis.SUBFRAME, -1, 1))
    mean, variance = findings.undo(corrected, mean, variance)
    if findings.hardware.dead is not None and not plan.horizons:
        return _with_dead_ports(plan, corrected, mean, variance)
    return mean, variance


def _checked_estimate(plan: Plan, policy: Any, observation: Observation, tally: Tally) -> Estimate:
    findings, has_variance = plan.findings, "variance" in policy.gives
    horizons = plan.horizons or range(1 - plan.setting.subframes, 1)
    if policy.predicts and has_variance:
        estimate = policy.posteriors(observation, horizons)
    elif plan.horizons:
        means = [policy.decide(replace(observation, horizon=horizon)) for horizon in horizons]
        return _without_variance(torch.cat(means, Axis.SUBFRAME))
    elif plan.model.has_own_spectra() and findings.is_checked and findings.powers.is_known:
        estimate = in_time_modes(policy.adapted_posterior, observation)
    elif has_variance and (plan.given["return_variance"] or findings.is_checked):
        estimate = policy.adapted_posterior(observation)
    else:
        estimate = _without_variance(policy.decide(observation))
    if not findings.is_checked:
        return estimate

    if plan.horizons:
        predict, is_known = policy.adapted_posterior, findings.powers.is_known
        verdict = judge_prediction(estimate, observation, horizons, predict, is_known)
        estimate, fails = verdict.on_estimate(estimate), verdict.fails
    else:
        is_white = findings.hardware.filtered_noise is None
        estimate, fails = checked_estimate(estimate, observation, is_white)
    tally.add(fails & findings.powers.is_known)
    return estimate


def _precode(plan: Plan, policy: Any, chunk: Chunk, tally: Tally) -> Tensor:
    findings, downlink, polarizations = plan.findings, plan.downlink, plan.view.polarizations
    assert downlink is not None
    is_robust = type(policy).forward is RobustPrecoder.forward
    corrected = findings.apply(chunk, fills_ports=is_robust)
    # A sample's gain is its receiver's. Within it, the users' strengths are taken as real.
    gains = corrected.gains / corrected.gains.square().mean(Axis.USER, keepdim=True).sqrt()
    seen = _observe(plan, chunk, _for_model(plan, corrected.srs) * gains, 1)
    seen = downlink.posed(seen, chunk.samples)
    if polarizations > 1:
        seen = replace(seen, array=RepeatedArray(polarizations * seen.array.antennas, seen.array))
    if findings.powers.varies and "user_noise_power" in policy.uses:
        noise = (seen.noise_power * gains.square()).expand(seen.srs.shape)
        seen = replace(seen, user_noise_power=noise.to(seen.srs.real))
    snrs = rows_of(downlink.own_snrs, chunk.samples)
    if snrs is not None and "user_downlink_snr" in policy.uses:
        seen = replace(seen, user_downlink_noise_power=seen.own_powers() / snrs.to(seen.srs.real))
    if is_robust:
        policy = CheckedPrecoder(policy, findings, tally.add)
    is_active = _is_active(plan, chunk).squeeze(Axis.SUBFRAME)
    return downlink.transmitted(
        _downloaded(plan, policy.decide(seen)), is_active, findings.hardware
    )


def _for_model(plan: Plan, srs: Tensor) -> Tensor:
    """A model that looks ahead but knows no gaps has them filled in."""
    has_gaps = not srs.any(Axis.ANTENNA).all()
    if plan.horizons and has_gaps and "schedule" not in plan.model.policy.uses:
        return filled_in_time(srs, plan.findings.timing.hops)
    return srs


def _observe(plan: Plan, chunk: Chunk, srs: Tensor, polarizations: int) -> Observation:
    uploaded = srs.to(torch.complex64, memory_format=torch.contiguous_format).to(plan.device)
    observation = observe(uploaded, plan.setting, plan.prior)
    shifts = rows_of(plan.user_doppler, chunk.samples)
    if shifts is not None:
        observation = replace(observation, user_doppler=shifts.tile(polarizations))
    # With only zeros, a model that skips unsounded subcarriers would be left with no input.
    if observation.sounded is None or not srs.any():
        return observation
    return replace(observation, sounded=srs.any(Axis.ANTENNA, keepdim=True))


def _downloaded(plan: Plan, answer: Tensor) -> Tensor:
    answer = answer.to("cpu", torch.promote_types(answer.dtype, torch.float64))
    if not answer.isfinite().all():
        raise InputError(
            f"{plan.model.name} gave a result that is not finite; check that the noise power "
            "and the channel power are in the input's own units."
        )
    return answer


def _is_active(plan: Plan, chunk: Chunk) -> Tensor:
    """Where the answer is not to be zero: ``[sample, 1, user, 1, 1 or subcarrier]``."""
    srs = plan.findings.hardware.in_order(chunk.srs)
    if plan.given["sounded"] is None:
        return srs.any((Axis.ANTENNA, Axis.SUBFRAME), keepdim=True)
    return srs.any(_WITHIN_A_USER, keepdim=True)


def _without_variance(mean: Tensor) -> Estimate:
    return Estimate(mean, torch.zeros_like(mean.real[:, :1]))


def _with_missed(mean: Tensor, variance: Tensor, corrected: Corrected) -> Tensor:
    """The error of a missed sounding's estimate is the whole channel."""
    if not corrected.missed.any():
        return variance
    arrived = ~corrected.missed
    strengths = power(mean).mean((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True) * arrived
    usual = strengths.sum(Axis.SUBFRAME, True) / arrived.sum(Axis.SUBFRAME, True).clamp(min=1)
    return variance.where(arrived, variance.maximum(usual))


def _with_dead_ports(
    plan: Plan, corrected: Corrected, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """A dead port keeps what little it has above the noise."""
    srs, dead = corrected.chunk.srs, plan.findings.hardware.dead
    assert dead is not None
    noise = corrected.gains.square() * plan.findings.powers.noise_power
    others = (Axis.SAMPLE, Axis.USER, Axis.SUBFRAME, Axis.SUBCARRIER)
    levels = power(srs).sum(others, True) / srs.ne(0).sum(others, True).clamp(min=1)
    shares = (1 - noise / levels.clamp(min=1e-300)).clamp(min=0) * dead[:, None, None, None]
    return mean + shares * srs, variance + shares * noise
