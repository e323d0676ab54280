"""The fourth stage: a chunk as the models expect it, and the way back for their answers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.policies.precoder import project
from pagnn_lightning.radio.axes import Axis, ports_to_users, users_to_ports
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.hardware import each_user, from_users
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.jumps import Steps
from pagnn_lightning.receiver.timing import filled_in_time, without_missed
from pagnn_lightning.receiver.view import is_active

_WITHIN_A_USER = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)


@dataclass(frozen=True)
class Corrected:
    """A chunk in its plan's view, with what broadcasts against its SRS.

    Attributes:
        chunk: As it was read.
        srs: In units of the mean channel power, without the impairments that the plan has found.
        gains: Each user's noise amplitude over the mean one.
        kept: Where the answer is not to be zero.
        offsets: Give a prediction back its user's regular steps, with all the ports.
        persistence: The correlation that the jumps to come will leave, likewise.
    """

    chunk: Chunk
    srs: Tensor
    gains: Tensor
    kept: Tensor
    offsets: Tensor | float = 1.0
    persistence: Tensor | float = 1.0


def correct(plan: Plan, chunk: Chunk) -> Corrected:
    view, timing, policy = plan.view, plan.timing, plan.model.policy
    kept = is_active(ports_to_users(chunk.srs, view.polarizations))
    if plan.given["sounded"] is not None:
        kept = kept.any(Axis.SUBCARRIER, keepdim=True)
    # A precoder must not count on a dead port for its nulls.
    srs = plan.hardware.removed(
        chunk.srs, policy.task != "precoding" or "posterior" in policy.gives
    )
    gains = plan.powers.gains_in(view, Chunk(chunk.samples, srs))
    ahead: list[Tensor] = []
    if plan.horizons and (timing.jumps or timing.has_empty):
        unit = view.on_ports(gains, srs) * plan.powers.noise_amplitude
        srs = without_missed(srs / unit) if timing.has_empty else srs / unit
        srs, *ahead = _aligned(plan, srs) if timing.jumps else [srs]
        srs = srs * unit
    if plan.horizons and "schedule" not in policy.uses and not srs.any(Axis.ANTENNA).all():
        srs = filled_in_time(srs, timing.hops)
    srs = ports_to_users(srs, view.polarizations) * plan.powers.channel_power**-0.5
    return Corrected(chunk, srs, gains, kept, *ahead)


def _aligned(plan: Plan, srs: Tensor) -> list[Tensor]:
    users, jumps = each_user(srs), plan.timing.jumps
    steps, tones = Steps.of(users), users.shape[-1]
    ahead = jumps.ahead(steps, tones, torch.tensor(plan.horizons, dtype=torch.float64))
    parts = users * jumps.alignment(steps, tones)[:, None], *(part[:, None] for part in ahead)
    return [from_users(part, srs) for part in parts]


def restore(plan: Plan, corrected: Corrected, answer: Tensor, *variance: Tensor) -> list[Tensor]:
    """An answer in the input's own scale, ports, phase and convention."""
    if plan.model.policy.task == "precoding":
        return [_transmitted(plan, answer, corrected.kept)]
    polarizations, srs = plan.view.polarizations, corrected.chunk.srs
    scale = corrected.gains * plan.powers.channel_power**0.5
    mean = users_to_ports(answer * (corrected.kept * scale), polarizations)
    errors = [
        users_to_ports((part * scale**2).expand(answer.shape), polarizations) for part in variance
    ]
    if plan.timing.jumps and plan.horizons:
        kept, strength = corrected.persistence, power(mean).mean(Axis.ANTENNA, keepdim=True)
        shares = 1 if plan.timing.jumps.are_rare else kept
        errors = [part + (1 + shares**2 - 2 * shares * kept) * strength for part in errors]
        mean = mean * (corrected.offsets * shares)
    if plan.hardware.changes_srs:
        responses = plan.hardware.responses()
        mean, errors = mean * responses, [part * power(responses) for part in errors]
    if plan.horizons or not plan.is_checked:
        return [mean, *errors]
    noise = plan.view.on_ports(scale**2 * plan.setting.noise_power, srs)
    return _where_nothing_arrived(plan, srs, noise, mean, errors)


def _where_nothing_arrived(
    plan: Plan, srs: Tensor, noise: Tensor, mean: Tensor, errors: list[Tensor]
) -> list[Tensor]:
    """A dead port keeps what little it has, and a missed sounding's error is the whole channel."""
    axes = _WITHIN_A_USER
    if (dead := plan.hardware.dead) is not None:
        levels = power(srs).sum((0, 2, *axes[1:]), True) / srs.ne(0).sum(
            (0, 2, *axes[1:]), True
        ).clamp(min=1)
        shares = (1 - noise / levels).clamp(min=0) * dead[:, None, None, None]
        mean, errors = mean + shares * srs, [part + shares * noise for part in errors]
    if errors and srs.shape[Axis.SUBFRAME] > 1 and not plan.fills_soundings:
        received = without_missed(srs / noise.sqrt()) if plan.timing.has_empty else srs
        arrived = received.any([axis for axis in axes if axis != Axis.SUBFRAME], True)
        usual = (power(mean) * arrived).mean(axes, True) / arrived.double().mean(axes, True).clamp(
            min=1e-9
        )
        errors = [part.where(arrived, part.maximum(usual)) for part in errors]
    return [mean, *errors]


def _transmitted(plan: Plan, precoder: Tensor, kept: Tensor) -> Tensor:
    """A user gets no power in a group in which it is silent. The result has one subframe."""
    band, polarizations = plan.setting.effective_band, plan.view.polarizations
    groups = Groups(band.subcarriers, band.subcarrier_group)
    kept = users_to_ports(kept, polarizations).any(Axis.ANTENNA, True).squeeze(Axis.SUBFRAME)
    kept = kept.unflatten(Axis.USER, (plan.setting.users, -1)).any(Axis.USER + 1)
    kept = kept.repeat_interleave(plan.setting.streams, Axis.USER)
    if kept.shape[-1] == band.subcarriers:  # Or else it holds for the whole band.
        kept = groups.spread(groups.split(kept).any(-1))
    beams = (precoder * kept).unsqueeze(Axis.SUBFRAME)
    if plan.hardware.changes_srs:
        beams = beams * plan.hardware.precoding_factors()
    beams = project(beams, groups, plan.problem.constraint.project)
    return beams.conj().resolve_conj() if plan.given["convention"] == "transpose" else beams
