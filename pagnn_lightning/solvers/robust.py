"""Precoding for a channel known only by its mean and error covariance."""

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.devices import in_full_precision, take, upload
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import per_sample, power
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem, weights_for
from pagnn_lightning.solvers.ascent import Ascent
from pagnn_lightning.solvers.links import Moments
from pagnn_lightning.solvers.wmmse import has_high_snr, in_phase, restart_from_schedule, rzf

MOMENTUM = 0.8  # With it, 20 iterations go further than 60 without.
POWER_ITERATIONS = 12  # They find the strongest direction, which the start is on.
FEW_UPDATES, ROUGH_POWER_ITERATIONS = 6, 2  # Below that many updates, a rough start will do.
LEAST_NORM = 1e-18  # Zeros stay zero, and have a finite gradient.
MOMENT_ENTRIES = 2**18  # Of the groups' matrices, held at once.
MAX_MOMENT_ENTRIES = 2**27  # Of those of one sample, if they have to be: two gigabytes.


def robust_precoder(
    mean: Tensor, error_covariance: Tensor, noise_power: float | Tensor, iterations: int = 20
) -> Tensor:
    """Maximise Σ log(1 + Sₖ/Iₖ), the sum rate with expected signal and interference powers.

    With Rₖ = ĥₖĥₖᴴ + Eₖ, the signal is Sₖ = vₖᴴRₖvₖ and Iₖ = Σⱼ≠ₖ vⱼᴴRₖvⱼ + σ². The
    iteration is the fixed point of the gradient: vₖ ∝ M⁻¹Rₖvₖ/Iₖ, where M = Σ qₖ(Rₖ + σ²I) and
    qₖ = 1/Iₖ − 1/(Sₖ + Iₖ).

    Args:
        mean: The channel estimate or prediction ĥ, complex ``[sample, antenna, user]``.
        error_covariance: The covariance E of its error, ``[sample, user, antenna, antenna]``.
        noise_power: The noise variance σ² at a user, for a transmit power of 1. It is one number,
            or ``[sample]``.
        iterations: The number of updates after the RZF start.

    Returns:
        The precoder, complex ``[sample, antenna, user]``, with a total power of 1.

    Example:
        >>> mean = torch.randn(100, 16, 8, dtype=torch.cfloat)
        >>> error_covariance = 0.2 * torch.eye(16).expand(100, 8, 16, 16)
        >>> robust_precoder(mean, error_covariance, noise_power=0.1).shape
        torch.Size([100, 16, 8])
    """
    samples, antennas, users = mean.shape
    if error_covariance.shape != (samples, users, antennas, antennas):
        raise InputError(
            f"error_covariance must be [sample, user, antenna, antenna], which is "
            f"{[samples, users, antennas, antennas]}, but is {list(error_covariance.shape)}."
        )
    precoder = group_precoder(
        mean[..., None],
        error_covariance,
        noise_power,
        Groups(1, 1),
        iterations,
        starts_from_mean=True,
    )
    return precoder[..., 0]


@in_full_precision
def group_precoder(
    mean: Tensor,
    error_covariance: Tensor | None,
    noise_power: float | Tensor,
    groups: Groups,
    iterations: int,
    problem: Problem = DEFAULT_PROBLEM,
    user_weights: Tensor | None = None,
    starts_from_mean: bool = False,
    precision: torch.dtype = torch.complex128,
    may_schedule: bool = True,
    allowed: Tensor | None = None,
) -> Tensor:
    """:func:`robust_precoder` for each group of subcarriers, whose Rₖ is the mean of theirs.

    It starts from RZF on each Rₖ's strongest direction, which is all that 0 iterations give.

    Args:
        mean: ĥ, ``[sample, antenna, user, subcarrier]``.
        error_covariance: E, the same on all subcarriers: ``[sample, user, antenna, antenna]``.
            It may have an axis of groups before the users. None takes the channel as known.
        noise_power: σ², for a transmit power of 1. One number, or ``[sample]``.
        groups: The subcarriers that share a precoder.
        iterations: Updates after the RZF start.
        problem: What is solved, with the rates of the expected powers.
        user_weights: ``[user]`` or ``[sample, user]``.
        starts_from_mean: Start from RZF on ĥ instead, for groups of one subcarrier.
        precision: That of the iteration.
        may_schedule: Whether samples are also started from greedy RZF, if their SNR is high even
            with the error counted as noise.
        allowed: Boolean ``[sample, antenna, user]``, if a user's beam may use only some antennas.
            No schedule is then tried.

    Returns:
        ``[sample, antenna, user, subcarrier]``.
    """
    samples, antennas, users, _ = mean.shape
    noise = per_sample(noise_power, mean[:, :0].to(precision), 1).flatten().expand(samples)
    weights = weights_for(user_weights, mean.ne(0).any((1, 3)), noise)
    noise_and_error = noise[:, None]  # [sample, user or 1]
    if error_covariance is not None:
        if error_covariance.ndim == 4:
            error_covariance = error_covariance[:, None]
        variances = error_covariance.diagonal(dim1=-2, dim2=-1).real
        noise_and_error = noise_and_error + variances.mean((1, 3))
    may_schedule = may_schedule and allowed is None and iterations > 0 and not mean.is_meta
    if may_schedule:
        is_high_snr = has_high_snr(power(mean).mean((1, 3)), noise_and_error, weights)
    # Each group's subcarriers, scaled so that their Gram matrix is the group's mean of ĥĥᴴ.
    members = groups.split(mean) * upload(groups.counts[:, None], mean.real).rsqrt()
    members = members.permute(0, 3, 2, 1, 4)  # [sample, group, user, antenna, tone]
    shares = upload(groups.shares, noise)
    power_iterations = ROUGH_POWER_ITERATIONS if 0 < iterations < FEW_UPDATES else POWER_ITERATIONS

    def solve(rows: Tensor, members: Tensor, shares: Tensor) -> Tensor:
        """``[sample, group, antenna, user]``, for some groups of the samples with these numbers."""
        members, own_noise = members.to(precision), take(noise, 0, rows)
        moments = members @ members.mH
        if error_covariance is not None:
            moments += take(error_covariance, 0, rows)
        directions = members[..., 0] if starts_from_mean else _strongest(moments, power_iterations)
        start = rzf(directions.mT, own_noise[:, None])[..., None]
        if 0 < iterations < FEW_UPDATES:  # They could not undo RZF's favouring of weak users.
            start = _with_equal_powers(start)
        own_weights = take(weights, 0, rows)
        own_antennas = None if allowed is None else take(allowed, 0, rows)
        ascent = Ascent(Moments(moments), own_noise, problem, own_weights, shares, own_antennas)
        precoder = ascent.climb(start, iterations, MOMENTUM)
        if may_schedule:
            beams = directions.mT * take(noise_and_error, 0, rows).rsqrt()[:, None, None]
            tried = take(is_high_snr, 0, rows)
            precoder = restart_from_schedule(ascent, precoder, beams, tried, iterations, MOMENTUM)
        return precoder[..., 0].to(mean.dtype)

    entries_of_a_group = users * antennas**2
    groups_in_memory = max(1, MOMENT_ENTRIES // entries_of_a_group)
    # Only in the default problem does a group not depend on the others.
    groups_per_solve = min(groups_in_memory, len(shares)) if problem.is_default else len(shares)
    check_range(
        "groups × users × antennas²", groups_per_solve * entries_of_a_group, 0, MAX_MOMENT_ENTRIES
    )
    precoders = []
    for rows in torch.arange(samples).split(max(1, groups_in_memory // len(shares))):
        runs = zip(
            take(members, 0, rows).split(groups_per_solve, 1),
            shares.split(groups_per_solve),
            strict=True,
        )
        precoders.append(torch.cat([solve(rows, *run) for run in runs], 1))
    precoder = torch.cat(precoders).movedim(1, -1)
    if not starts_from_mean:  # An eigenvector has any phase.
        precoder = in_phase(precoder, groups.at_centres(mean))
    return problem.constraint.project(groups.spread(precoder))


def _with_equal_powers(precoder: Tensor) -> Tensor:
    """``[..., antenna, user, 1]`` with a power of 1, shared equally by the users who have any."""
    beams = precoder[..., 0]
    norms = _norms(beams, -2)
    served = (norms > 0).sum(-1, keepdim=True).clamp(min=1)
    return (beams / (norms.where(norms > 0, 1) * served.sqrt()))[..., None]


def _strongest(matrices: Tensor, iterations: int) -> Tensor:
    """The leading eigenvector of each, times the root of its eigenvalue: ``[..., antenna]``."""
    column = matrices.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    row = matrices.take_along_dim(column, -1).mT
    for _ in range(iterations):
        row = (row * _norms(row, -1).clamp(min=LEAST_NORM).reciprocal()) @ matrices.mT
    return (row * _norms(row, -1).clamp(min=LEAST_NORM).rsqrt())[..., 0, :]


def _norms(values: Tensor, axis: int) -> Tensor:
    """Along an axis, which is kept. That of real numbers is several times quicker."""
    parts = torch.view_as_real(values)
    return torch.linalg.vector_norm(parts, dim=(axis - 1, -1), keepdim=True).squeeze(-1)
