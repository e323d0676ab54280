"""Precoders for a channel that is taken as known: RZF and WMMSE, in double precision."""

import torch
from torch import Tensor

from pagnn_lightning.radio.constraints import Constraint
from pagnn_lightning.radio.devices import take, upload
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power, per_sample, power
from pagnn_lightning.radio.objectives import Objective, SumRate
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem, check_weights, weights_for
from pagnn_lightning.radio.sounding import noise_power_at
from pagnn_lightning.radio.streams import check_streams
from pagnn_lightning.solvers.ascent import MIN_WATCHED, Ascent
from pagnn_lightning.solvers.links import known_link
from pagnn_lightning.solvers.scheduling import SUM_RATE_LOADING, greedy_choice

ITERATIONS = 100
FADED_SHARE = 1e-4  # A stream with a lower SINR than this is not sent.
TONES_IN_A_GROUP = 3  # They stand for all its subcarriers.
# The solvers also start from greedy RZF if the noise is below this share of the channel's power at
# one antenna. At lower SNRs that start gains 1.5% at most, and takes half as long again.
SCHEDULED_BELOW_NOISE = noise_power_at(15)


def rzf(channel: Tensor, noise_power: float | Tensor) -> Tensor:
    """Regularised zero forcing, V ∝ H(HᴴH + Kσ²I)⁻¹. User k receives hₖᴴv.

    Args:
        channel: The downlink channel H of K users, complex ``[..., antenna, user]``.
        noise_power: The noise variance σ² at a user, for a transmit power of 1. It is one number,
            or one for each sample ``[...]``.

    Returns:
        The precoder V, complex ``[..., antenna, user]``, with a total power of 1.

    Example:
        >>> channel = torch.randn(100, 16, 8, dtype=torch.cfloat)
        >>> received = (channel.mH @ rzf(channel, 1e-6)).abs()  # [sample, user, stream]
        >>> bool(received[:, 0, 1].max() < 1e-3)
        True
    """
    antennas, users = channel.shape[-2:]
    exact = channel.to(torch.complex128)
    gram = exact.mH @ exact if users <= antennas else exact @ exact.mH
    loading = users * per_sample(noise_power, gram, gram.ndim - 2)
    system = gram + loading * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    beams = torch.linalg.solve_ex(system, exact, left=users > antennas)[0]
    return normalize_power(beams).to(channel.dtype)


def wmmse(
    channel: Tensor,
    noise_power: float | Tensor,
    iterations: int = ITERATIONS,
    *,
    objective: Objective | str | None = None,
    constraint: Constraint | str | None = None,
    user_weights: Tensor | None = None,
) -> Tensor:
    """Maximise the sum rate, or another objective, by weighted MMSE from an RZF start.

    With user k's MMSE receiver uₖ and the weight wₖ = 1 + SINRₖ, an update is

        vₖ ∝ (Σⱼ wⱼ|uⱼ|² (hⱼhⱼᴴ + σ²I))⁻¹ hₖ uₖ wₖ.

    Scaling the noise by the transmit power makes the problem unconstrained, so the multiplier
    needs no bisection. No iteration lowers the sum rate. A sample that ends below RZF with equal
    powers is solved again from there, so the result is never below either kind of RZF. Where the
    channel's mean power is over 15 dB above the noise, the same goes for the sum rate of greedy
    RZF, which leaves users out.

    It computes in float64. On a CPU, a sample stops early once the remaining iterations would add
    less than 0.01% to its sum rate.

    Args:
        channel: The downlink channel H, complex ``[..., antenna, user]``. User k receives hₖᴴv.
        noise_power: The noise variance σ² at a user, for a transmit power of 1. It is one number,
            or one for each sample ``[...]``.
        iterations: The most updates after the RZF start. Other objectives and constraints take a
            multiple of them.
        objective: ``sum-rate``, ``proportional-fair``, ``max-min`` or an :class:`.Objective`. With
            None it is the sum rate.
        constraint: ``total``, ``per-antenna`` or a :class:`.Constraint`. With None it is a total
            power of 1.
        user_weights: The users' weights in the objective, real ``[user]`` or ``[..., user]``.

    Returns:
        The precoder, complex ``[..., antenna, user]``.

    Example:
        >>> from pagnn_lightning.radio import sum_rate
        >>> channel = torch.randn(100, 16, 8, dtype=torch.cfloat)
        >>> rates = [sum_rate(channel, f(channel, 0.1), 0.1).mean() for f in (wmmse, rzf)]
        >>> bool(rates[0] > rates[1])
        True
    """
    problem, batch = DEFAULT_PROBLEM.changed(objective, constraint), channel.shape[:-2]
    exact = channel.to(torch.complex128)
    noise = per_sample(noise_power, exact, len(batch)).expand(*batch, 1, 1).flatten()
    if user_weights is not None:
        if user_weights.ndim > 2:
            user_weights = user_weights.flatten(0, -2)
        check_weights(user_weights, len(noise), channel.shape[-1])
    one_subcarrier = exact.reshape(-1, *channel.shape[-2:], 1)
    precoder = group_wmmse(one_subcarrier, noise, Groups(1, 1), iterations, problem, user_weights)
    return precoder.reshape(channel.shape).to(channel.dtype)


def group_wmmse(
    channel: Tensor,
    noise_power: float | Tensor,
    groups: Groups,
    iterations: int,
    problem: Problem = DEFAULT_PROBLEM,
    user_weights: Tensor | None = None,
    user_antennas: int = 1,
    streams: int = 1,
    may_schedule: bool = True,
) -> Tensor:
    """:func:`wmmse` over a band, and for users with several antennas.

    Args:
        channel: ``[sample, antenna, user × its antenna, subcarrier]``.
        noise_power: One number, or ``[sample]``.
        groups: The subcarriers that share a precoder.
        iterations: Updates after RZF on each user's strongest directions.
        problem: What is solved.
        user_weights: ``[user]`` or ``[sample, user]``.
        user_antennas: Those of each user.
        streams: The most that each user gets.
        may_schedule: Whether samples with a high SNR are also started from greedy RZF.

    Returns:
        ``[sample, antenna, user × stream, subcarrier]``.
    """
    check_streams(channel.shape[1], user_antennas, streams)
    tones = groups.representatives(TONES_IN_A_GROUP)
    rows = take(channel, -1, tones.flatten()).to(torch.complex128).conj().unflatten(-1, tones.shape)
    # Hᴴ as [sample, group, user, subcarrier, user's antenna, antenna].
    rows = rows.unflatten(2, (-1, user_antennas)).permute(0, 4, 2, 5, 3, 1).resolve_conj()
    noise = per_sample(noise_power, rows, 1).flatten().expand(len(rows))
    is_active = rows.transpose(1, 2).flatten(2).ne(0).any(2)
    weights = weights_for(user_weights, is_active, noise)
    rows, basis = _in_fewest_dimensions(rows.contiguous(), problem)
    ascent = Ascent(known_link(rows), noise, problem, weights, upload(groups.shares, noise))
    directions = _directions(rows, streams)
    start = rzf(directions, noise[:, None]).unflatten(-1, (-1, streams))
    precoder = ascent.climb(start, iterations)
    if iterations and not start.is_meta:
        if may_schedule:
            is_high_snr = has_high_snr(power(channel).mean((1, 3)), noise[:, None], weights)
            beams = directions * noise.rsqrt()[:, None, None, None]
            precoder = restart_from_schedule(ascent, precoder, beams, is_high_snr, iterations)
        # RZF gives weak users most of the power, and at a high SNR the updates are slow to undo it.
        equal_powers = normalize_power(normalize_power(start, 2), (2, 3, 4))
        # A short run tries both starts for all samples, or one more update could lower its result.
        precoder = ascent.restart_from(
            precoder, equal_powers, iterations, momentum=0, always=iterations < ITERATIONS
        )
    if user_antennas > 1:
        precoder = _in_own_streams(ascent, precoder)
    precoder = precoder.flatten(3)  # [sample, group, antenna, user × stream]
    if basis is not None:
        precoder = basis @ precoder
    precoder = precoder.movedim(1, -1)
    if user_antennas == 1 and tones.shape[1] > 1:
        precoder = in_phase(precoder, groups.at_centres(channel))
    return problem.constraint.project(groups.spread(precoder)).to(channel.dtype)


def tries_schedule(noise_power: float) -> bool:
    """Whether a policy lets its solver schedule on a link, whose channels have a power of 1."""
    return noise_power < SCHEDULED_BELOW_NOISE


def has_high_snr(gains: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
    """Whether a sample is worth a start from a schedule, ``[sample]``.

    Args:
        gains: The channel's mean power per entry, ``[sample, user × its antenna]``.
        noise: Each user's noise power, ``[sample, user or 1]``.
        weights: ``[sample, user]``. Users with none don't count.
    """
    is_weighted = weights > 0
    gains = gains.unflatten(1, (weights.shape[1], -1)).mean(2)
    return (noise * is_weighted).sum(1) < SCHEDULED_BELOW_NOISE * (gains * is_weighted).sum(1)


def restart_from_schedule(
    ascent: Ascent,
    precoder: Tensor,
    beams: Tensor,
    is_high_snr: Tensor,
    iterations: int,
    momentum: float = 0.0,
) -> Tensor:
    """Solve again from greedy RZF, wherever a precoder for the sum rate is below that.

    At a high SNR an update hardly moves the powers, so a user who should be left out stays in.

    Args:
        ascent: The problem.
        precoder: Its solution so far, ``[sample, group, antenna, user, stream]``.
        beams: The users' eigenbeams in noise of power 1, ``[sample, group, antenna, beam]``.
        is_high_snr: The samples to try, from :func:`has_high_snr`.
        iterations: Updates after the schedule.
        momentum: That of the updates.
    """
    if type(ascent.problem.objective) is not SumRate or not is_high_snr.any():
        return precoder
    rest, so_far = ascent.subset(is_high_snr), precoder[is_high_snr]
    _, groups, _, _, streams = so_far.shape
    beams = beams.detach()[is_high_snr].flatten(0, 1).to(torch.complex128)
    priorities = rest.weights.double().repeat_interleave(groups, 0).repeat_interleave(streams, 1)
    chosen = greedy_choice(beams, priorities, SUM_RATE_LOADING)
    # RZF's loading grows with the count of users, of whom only the chosen ones are to count.
    share = chosen.sum(1).clamp(min=1).double() / chosen.shape[1]
    nulled = rzf(beams * chosen[:, None], SUM_RATE_LOADING * share)
    start = normalize_power(normalize_power(nulled, 1)).reshape(so_far.shape).to(so_far.dtype)
    better = rest.restart_from(so_far, start, iterations, momentum, always=iterations < MIN_WATCHED)
    return precoder.index_put((is_high_snr,), better)


def in_phase(precoder: Tensor, channel: Tensor) -> Tensor:
    """Turn each beam of ``[sample, antenna, user, ...]`` so that hₖᴴvₖ is positive, as with RZF.

    No rate changes, but a user can then interpolate its precoded pilots across subcarriers.
    """
    received = (channel.conj() * precoder).sum(1, keepdim=True).detach()
    return precoder * received.sgn().conj().where(received != 0, 1)


def _in_fewest_dimensions(rows: Tensor, problem: Problem) -> tuple[Tensor, Tensor | None]:
    """Unless ports have limits of their own, all beams lie in the span of the channels."""
    columns = rows.flatten(2, 4).mH
    has_ports = problem.constraint.loads(columns.real[:, 0, :, 0]) is not None
    if has_ports or columns.shape[-1] >= columns.shape[-2] or rows.requires_grad:
        return rows, None  # A basis has no gradient where the channels depend on each other.
    basis, coordinates = torch.linalg.qr(columns)
    return coordinates.mH.resolve_conj().contiguous().unflatten(2, rows.shape[2:5]), basis


def _directions(rows: Tensor, streams: int) -> Tensor:
    """The users' eigenbeams with their gains: ``[sample, group, antenna, user × stream]``."""
    stacked = rows.flatten(3, 4)
    if stacked.shape[3] > 1:
        combiners = torch.linalg.eigh(stacked @ stacked.mH).eigenvectors[..., -streams:].flip(-1)
        stacked = combiners.mH @ stacked * rows.shape[3] ** -0.5
    return stacked.flatten(2, 3).mH


def _in_own_streams(ascent: Ascent, precoder: Tensor) -> Tensor:
    """Mix each user's streams so that a linear receiver parts them, strongest first.

    No rate changes, but for the streams that have faded away, which become zero.
    """
    _, disturbance, own = ascent.link.received(precoder, ascent.noise)
    whitened = torch.linalg.solve_ex(disturbance, own).result
    gains, mixes = torch.linalg.eigh((own.mH @ whitened).mean(3))
    strongest = gains.amax((2, 3), keepdim=True).clamp(max=1)
    mixes = mixes * (gains > FADED_SHARE * strongest)[..., None, :]
    return (precoder.transpose(2, 3) @ mixes.flip(-1)).transpose(2, 3)
