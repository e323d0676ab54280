"""What base stations do: choose users' eigenbeams greedily, and then null them against each other.

Beams are ``[sample, antenna, user × stream]``, with their gains and in noise of power 1.
"""

import torch
from torch import Tensor

from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power, power, signal_and_interference
from pagnn_lightning.radio.objectives import Objective
from pagnn_lightning.radio.problem import Problem

HEAD_START = 0.1  # Bit/s/Hz over the groups, so that whoever has had nothing has a finite weight.
BISECTIONS = 50
LOG_LEVEL_RANGE = 60.0  # The water level is sought between e to the minus and the plus of this.
ZERO_FORCING = 1e-9  # The loading that stands for none.


def scheduled(
    channel: Tensor,
    groups: Groups,
    problem: Problem,
    weights: Tensor,
    streams: int,
    loading: float,
    diagonalizes: bool = False,
) -> Tensor:
    """Greedy eigen-RZF, or block diagonalisation, for one group of subcarriers after the other.

    A user's priority in a group is the objective's slope at what it has had in those before. For
    proportional fairness that is one over its rate.

    Args:
        channel: ``[sample, antenna, user × its antenna, subcarrier]``, in noise of power 1.
        groups: The subcarriers that share a precoder.
        problem: Its constraint is met by backing off.
        weights: ``[sample, user]``.
        streams: The most that each user gets.
        loading: RZF takes the noise as this many times what it is.
        diagonalizes: Null the users exactly, and fill water over each one's own streams.

    Returns:
        ``[sample, antenna, user × stream, subcarrier]``.
    """
    antennas, users = channel.shape[1], weights.shape[1]
    full_power = torch.ones_like(weights[:, 0])
    rates_so_far = torch.full_like(weights, HEAD_START / len(groups.counts))
    members = groups.split(channel.to(torch.complex128)).unbind(3)
    precoders = []
    for member, count in zip(members, groups.counts.tolist(), strict=True):
        beams = eigenbeams(member.unflatten(2, (users, -1)) * count**-0.5, streams)
        slopes = Objective.priorities(problem.objective, rates_so_far, weights, full_power, None)
        priorities = slopes[:, :-1].repeat_interleave(streams, 1)
        gram = beams.mH @ beams
        if diagonalizes:
            chosen = _greedy(gram, priorities, ZERO_FORCING, antennas)
            precoder = _block_diagonal(beams * chosen[:, None], priorities, streams)
        else:
            chosen = _greedy(gram, priorities, loading, antennas)
            inverse = _inverse(gram, chosen, loading * chosen.sum(1).clamp(min=1))
            precoder = normalize_power(normalize_power(beams @ inverse, 1))
        rates = _rates(power(beams.mH @ precoder)).unflatten(1, (users, -1)).sum(2)
        rates_so_far = rates_so_far + rates * count / groups.subcarriers
        precoders.append(precoder)
    return problem.constraint.project(groups.spread(torch.stack(precoders, -1))).to(channel.dtype)


def eigenbeams(channel: Tensor, streams: int) -> Tensor:
    """The strongest of each user, from ``[sample, antenna, user, its antenna, subcarrier]``."""
    columns = channel.transpose(1, 2).flatten(3)
    strengths, modes = torch.linalg.eigh(columns @ columns.mH)
    beams = (modes * strengths.clamp(min=0).sqrt()[:, :, None])[..., -streams:].flip(-1)
    return beams.transpose(1, 2).flatten(2)


def _greedy(gram: Tensor, priorities: Tensor, loading: float, most: int) -> Tensor:
    """Add the beam that raises the weighted rate of equal-power RZF most, while any does."""
    samples, count = priorities.shape
    order = priorities.new_zeros(samples, 0, dtype=torch.long)  # The beams so far, in turn.
    chosen = torch.zeros_like(priorities, dtype=torch.bool)
    best = priorities.new_zeros(samples)
    running = torch.ones_like(best, dtype=torch.bool)
    rows = torch.arange(samples)[:, None, None, None]
    candidates = torch.arange(count).to(order)
    for size in range(1, min(count, most) + 1):
        # Each trial is the beams so far and one candidate: [sample, candidate, beam].
        so_far = order[:, None].expand(-1, count, -1)
        trials = torch.cat([so_far, candidates.expand(samples, -1)[..., None]], 2)
        own = gram[rows, trials[..., None], trials[:, :, None]]  # [sample, candidate, beam, beam]
        inverse = torch.linalg.inv_ex(own + loading * size * torch.eye(size).to(own))[0]
        received = own @ inverse
        lengths = (inverse.conj() * received).sum(2, keepdim=True).real.clamp(min=1e-300)
        rates = _rates(power(received) / (size * lengths)) * priorities[rows[..., 0], trials]
        score, winner = rates.sum(2).nan_to_num().masked_fill(chosen, -1).max(1)
        running &= score > best
        if not running.any():
            break
        best, order = score, torch.cat([order, winner[:, None]], 1)
        chosen |= (candidates == winner[:, None]) & running[:, None]
    return chosen


def _inverse(gram: Tensor, chosen: Tensor, loading: Tensor) -> Tensor:
    """That of the chosen beams' loaded Gram matrix, with zeros for the others."""
    both = chosen[..., None] & chosen[:, None]
    diagonal = torch.diag_embed(loading[:, None].where(chosen, 1))
    return torch.linalg.inv_ex(gram * both + diagonal)[0] * both


def _block_diagonal(beams: Tensor, priorities: Tensor, streams: int) -> Tensor:
    """Spencer, Swindlehurst and Haardt's coordinated block diagonalisation (2004)."""
    chosen = beams.ne(0).any(1)
    inverse = _inverse(beams.mH @ beams, chosen, priorities.new_zeros(len(beams)))
    nulled = (beams @ inverse).unflatten(2, (-1, streams)).transpose(1, 2)
    costs, modes = torch.linalg.eigh(nulled.mH @ nulled)  # The power that a gain of 1 takes.
    costs = costs.where(costs > 1e-12 * costs.amax((1, 2), keepdim=True), torch.inf)
    costs, order = costs.sort(2)
    unit = (nulled @ modes.take_along_dim(order[:, :, None], 3)) * costs.rsqrt()[:, :, None]
    powers = _water_filling(costs.flatten(1), priorities)
    return normalize_power(unit.transpose(1, 2).flatten(2) * powers.sqrt()[:, None])


def _water_filling(floors: Tensor, priorities: Tensor) -> Tensor:
    """The powers max(0, μ·priority − floor) that add up to 1."""
    high = floors.new_full((len(floors), 1), LOG_LEVEL_RANGE)  # Bounds on log μ.
    low = -high
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_over = (middle.exp() * priorities - floors).relu().sum(1, keepdim=True) > 1
        low, high = low.where(is_over, middle), middle.where(is_over, high)
    return (high.exp() * priorities - floors).relu()


def _rates(gains: Tensor) -> Tensor:
    """Each stream's rate in noise of power 1, from received powers ``[..., stream, stream]``."""
    signal, interference = signal_and_interference(gains)
    return (1 + signal / (1 + interference)).log2()
