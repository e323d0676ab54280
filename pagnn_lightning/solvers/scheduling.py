"""What base stations do: choose users' eigenbeams greedily, and then null them against each other.

Beams are ``[sample, antenna, user × stream]``, with their gains and in noise of power 1.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power, power, signal_and_interference
from pagnn_lightning.radio.objectives import Objective
from pagnn_lightning.radio.problem import Problem

# In bit/s/Hz, divided by the count of groups. Each user's rate so far starts at this, so that one
# who has not been served yet has a finite priority.
INITIAL_RATE = 0.1
BISECTIONS = 50
LOG_LEVEL_RANGE = 60.0  # The water level is sought between e to the minus and the plus of this.
ZERO_FORCING = 1e-9  # The loading that stands for none.
SUM_RATE_LOADING = 3  # For the sum rate, RZF takes the noise as this many times what it is.
# A beam's rate would be lost in rounding if its gain over the noise were below the first, or the
# share of its power that lies outside the other beams' span below the second.
LEAST_GAIN, LEAST_OWN_SHARE = 1e-12, 1e-6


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
    users = weights.shape[1]
    full_power = torch.ones_like(weights[:, 0])
    rates_so_far = torch.full_like(weights, INITIAL_RATE / len(groups.counts))
    members = groups.split(channel.to(torch.complex128)).unbind(3)
    precoders = []
    for member, count in zip(members, groups.counts.tolist(), strict=True):
        beams = eigenbeams(member.unflatten(2, (users, -1)) * count**-0.5, streams)
        slopes = Objective.priorities(problem.objective, rates_so_far, weights, full_power, None)
        priorities = slopes[:, :-1].repeat_interleave(streams, 1)
        if diagonalizes:
            chosen = greedy_choice(beams, priorities, ZERO_FORCING)
            precoder = _block_diagonal(beams * chosen[:, None], priorities, streams)
        else:
            chosen = greedy_choice(beams, priorities, loading)
            inverse = _inverse(beams.mH @ beams, chosen, loading * chosen.sum(1).clamp(min=1))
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


def greedy_choice(beams: Tensor, priorities: Tensor, loading: float) -> Tensor:
    """Add the beam that raises the weighted rate of equal-power RZF most, while any does.

    Args:
        beams: ``[sample, antenna, beam]``, in double precision.
        priorities: The weight of each beam's rate, ``[sample, beam]``.
        loading: RZF takes the noise as this many times what it is.

    Returns:
        Whether each beam is chosen, ``[sample, beam]``.
    """
    samples, antennas, count = beams.shape
    chosen = torch.zeros_like(priorities, dtype=torch.bool)
    order = priorities.new_zeros(samples, 0, dtype=torch.long)  # The beams so far, in turn.
    best = priorities.new_zeros(samples)
    running = torch.ones_like(best, dtype=torch.bool)
    for size in range(1, min(count, antennas) + 1):
        so_far = beams.take_along_dim(order[:, None], 2)
        rates = _rates_with_each(so_far, beams, loading * size)
        scores = (rates[:, :-1] * priorities.gather(1, order)[..., None]).sum(1)
        scores = scores + rates[:, -1] * priorities
        score, winner = scores.nan_to_num().masked_fill(chosen, -1).max(1)
        running = running & (score > best)
        if not running.any():
            break
        best, order = score, torch.cat([order, winner[:, None]], 1)
        chosen = chosen | (one_hot(winner, count).bool() & running[:, None])
    return chosen


def _rates_with_each(so_far: Tensor, candidates: Tensor, loading: float) -> Tensor:
    """The rates of equal-power RZF on the beams so far and one more: ``[sample, beam, candidate]``.

    With M = (HᴴH + λI)⁻¹, the precoder is HM and the users receive I − λM. A candidate's M is
    B + uuᴴ, where B is that of the beams so far with a border of zeros, so one inverse serves all.
    """
    size = so_far.shape[2] + 1
    gram, cross = so_far.mH @ so_far, so_far.mH @ candidates
    gram.diagonal(dim1=1, dim2=2).add_(loading)
    inverse = torch.linalg.inv_ex(gram)[0]
    along = inverse @ cross
    gains = power(candidates).sum(1)
    complement = gains + loading - (cross.conj() * along).sum(1).real
    update = pad(-along, (0, 0, 0, 1), value=1) * complement.rsqrt()[:, None]  # u
    inverse = pad(inverse, (0, 1, 0, 1))  # B
    update_powers = power(update)

    def row_powers(weights: Tensor) -> Tensor:
        """Σⱼ |Mᵢⱼ|² wⱼ, for each beam i."""
        mixed = (update.conj() * (inverse @ (update * weights))).real
        of_update = update_powers * (update_powers * weights).sum(1, keepdim=True)
        return power(inverse) @ weights + 2 * mixed + of_update

    diagonal = inverse.diagonal(dim1=1, dim2=2).real[..., None] + update_powers
    lengths = diagonal - loading * row_powers(torch.ones_like(diagonal))  # Those of HM, squared.
    scales = 1 / (size * lengths)  # They give each beam the same power.
    signal = (1 - loading * diagonal).square() * scales
    interference = loading**2 * (row_powers(scales) - diagonal.square() * scales)
    is_usable = (gains > LEAST_GAIN) & (complement > LEAST_OWN_SHARE * gains)
    return (1 + signal / (1 + interference)).log2().where(is_usable[:, None], 0)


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
