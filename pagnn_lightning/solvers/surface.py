"""Alternating optimisation of a surface's phases and the precoder, for any objective.

Each round takes one WMMSE update of the precoder, and then turns the phases towards the gradient g
of the weighted sum rate:

    θ ← exp(j arg(g + μθ)).

With one user and μ = 0 that is the power iteration, which aligns all paths at once. The weights are
the objective's priorities. A surface mostly serves one user, and an ascent stays with the one that
it starts at, so there is a start for each user and one for all together.
"""

import torch
from torch import Tensor

from pagnn_lightning.radio.devices import in_full_precision
from pagnn_lightning.radio.measures import normalize_power, power, user_rates
from pagnn_lightning.radio.objectives import LEAST_RATE, SumRate
from pagnn_lightning.radio.phases import unit_modulus
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem, weights_for
from pagnn_lightning.radio.surface import reflected
from pagnn_lightning.solvers.ascent import Ascent
from pagnn_lightning.solvers.links import known_link
from pagnn_lightning.solvers.wmmse import rzf

ALIGNMENTS = 3  # Power iterations towards one user's strongest channel.
DAMPING = 1.0  # μ over the gradient's mean magnitude.


@in_full_precision
def alternate(
    paths: Tensor,
    noise_power: float,
    iterations: int,
    problem: Problem = DEFAULT_PROBLEM,
    user_weights: Tensor | None = None,
    phase_bits: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The phases ``[sample, element]`` and the precoder ``[sample, antenna, user]``.

    Args:
        paths: ``[sample, path, user, antenna]``, taken as the true ones.
        noise_power: σ², for a transmit power of 1.
        iterations: The rounds. Objectives other than the sum rate take a multiple of them.
        problem: What is solved.
        user_weights: ``[user]`` or ``[sample, user]``.
        phase_bits: The phases are rounded to so many bits before the last precoder is found.
    """
    weights = weights_for(user_weights, paths.ne(0).any((1, 3)), paths.real)
    starts = _starts(paths)
    count = starts.shape[1]
    scores, phases, precoder = _climb(
        paths.repeat_interleave(count, 0),
        starts.flatten(0, 1),
        noise_power,
        iterations * problem.objective.effort,
        problem,
        weights.repeat_interleave(count, 0),
    )
    best = scores.view(-1, count).argmax(1) + count * torch.arange(len(paths), device=paths.device)
    phases = unit_modulus(phases[best], phase_bits)
    ascent = _ascent(reflected(paths, phases), noise_power, problem, weights)
    precoder = ascent.climb(precoder[best][:, None, :, :, None], iterations)[:, 0]
    return phases, problem.constraint.project(precoder)[..., 0]


def _starts(paths: Tensor) -> Tensor:
    """``[sample, start, element]``: the phases that suit each user alone, and then their sum."""
    cascaded, channel = paths[:, :-1], paths[:, -1]  # At first the channel is the direct one.
    for _ in range(ALIGNMENTS):
        phases = unit_modulus(torch.einsum("snka,ska->skn", cascaded.conj(), channel))
        channel = paths[:, -1] + torch.einsum("snka,skn->ska", cascaded, phases)
    return torch.cat([phases, unit_modulus(phases.sum(1, keepdim=True))], 1)


def _climb(
    paths: Tensor,
    phases: Tensor,
    noise_power: float,
    iterations: int,
    problem: Problem,
    weights: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's best score, with its phases and its precoder at a total power of 1."""
    objective, full_power = problem.objective, torch.ones_like(weights[:, 0])
    channel = reflected(paths, phases)
    strengths = power(channel).sum(1, keepdim=True).sqrt()
    precoder = normalize_power(normalize_power(rzf(channel, noise_power), 1) * strengths)
    priorities, last, best = weights, None, None
    for iteration in range(iterations + 1):
        rates = user_rates(channel, precoder, noise_power).detach().clamp(min=LEAST_RATE)
        latest = objective.score(rates, weights, full_power), phases, precoder
        best = latest if best is None else _better(latest, best)
        if iteration == iterations:
            break
        if type(objective) is not SumRate:
            last = objective.priorities(rates, weights, full_power, last), rates
            priorities = last[0][:, :-1]
        ascent = _ascent(channel, noise_power, DEFAULT_PROBLEM, priorities)
        precoder = ascent.climb(precoder[:, None, :, :, None], 1)[:, 0, :, :, 0]
        gradient = _phase_gradient(paths, channel, precoder, noise_power, priorities)
        damping = DAMPING * objective.effort * gradient.abs().mean(1, keepdim=True)
        phases = unit_modulus(gradient + damping * phases)
        channel = reflected(paths, phases)
    assert best is not None
    return best


def _better(
    first: tuple[Tensor, Tensor, Tensor], second: tuple[Tensor, Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """In each sample, the score, the phases and the precoder of the one with the higher score."""
    wins = first[0] > second[0]
    return (
        first[0].where(wins, second[0]),
        first[1].where(wins[:, None], second[1]),
        first[2].where(wins[:, None, None], second[2]),
    )


def _phase_gradient(
    paths: Tensor, channel: Tensor, precoder: Tensor, noise_power: float, priorities: Tensor
) -> Tensor:
    """∂/∂θ* of Σₖ αₖ ln(Tₖ/Jₖ), where user k receives Tₖ in all, of which Jₖ disturbs it."""
    gains = channel.mH @ precoder  # [sample, user, stream]
    others = 1 - torch.eye(gains.shape[1], device=gains.device)
    total = power(gains).sum(2, keepdim=True) + noise_power
    disturbance = (power(gains) * others).sum(2, keepdim=True) + noise_power
    slopes = priorities[..., None] * (1 / total - others / disturbance)  # In each |gain|².
    of_channel = (slopes * gains.conj()) @ precoder.mT  # [sample, user, antenna]
    return torch.einsum("snka,ska->sn", paths[:, :-1].conj(), of_channel)


def _ascent(channel: Tensor, noise_power: float, problem: Problem, weights: Tensor) -> Ascent:
    rows = channel.mH.resolve_conj()[:, None, :, None, None]  # One group, subcarrier and antenna.
    noise = torch.full_like(weights[:, 0], noise_power)
    return Ascent(known_link(rows), noise, problem, weights, torch.ones_like(noise[:1]))
