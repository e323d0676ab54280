"""Sum-rate precoding for a channel known only by its mean and error covariance."""

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.axes import from_samples
from pagnn_lightning.radio.devices import take, upload, without_autocast
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power, per_sample, signal_and_interference
from pagnn_lightning.solvers.wmmse import rzf

MOMENTUM = 0.8  # With it, 20 iterations go further than 60 without.
POWER_ITERATIONS = 12
MOMENT_ENTRIES = 2**18  # Of the groups' matrices, held at once.


def robust_precoder(
    mean: Tensor, error_covariance: Tensor, noise_power: float | Tensor, iterations: int = 20
) -> Tensor:
    """Maximise Σ log(1 + Sₖ/Iₖ), the sum rate with expected signal and interference powers.

    With Rₖ = ĥₖĥₖᴴ + Eₖ, the signal is Sₖ = vₖᴴRₖvₖ and Iₖ = Σⱼ≠ₖ vⱼᴴRₖvⱼ + σ². The
    iteration is the fixed point of the gradient: vₖ ∝ M⁻¹Rₖvₖ/Iₖ, where M = Σ qₖ(Rₖ + σ²I) and
    qₖ = 1/Iₖ − 1/(Sₖ + Iₖ).

    Args:
        mean: ĥ, ``[sample, antenna, user]``.
        error_covariance: E, ``[sample, user, antenna, antenna]``.
        noise_power: σ², for a transmit power of 1. One number, or ``[sample]``.
        iterations: Updates after the RZF start.

    Returns:
        The precoder ``[sample, antenna, user]``, with total power 1.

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
    link = mean[..., None], error_covariance, noise_power
    return group_precoder(*link, Groups(1, 1), iterations, starts_from_mean=True)[..., 0]


def group_precoder(
    mean: Tensor,
    error_covariance: Tensor | None,
    noise_power: float | Tensor,
    groups: Groups,
    iterations: int,
    starts_from_mean: bool = False,
    precision: torch.dtype = torch.complex128,
) -> Tensor:
    """:func:`robust_precoder` for each group of subcarriers, whose Rₖ is the mean of theirs.

    It starts from RZF on each Rₖ's strongest direction, which is all that 0 iterations give.

    Args:
        mean: ĥ, ``[sample, antenna, user, subcarrier]``.
        error_covariance: E, the same on all subcarriers: ``[sample, user, antenna, antenna]``.
            None takes the channel as known.
        noise_power: σ², for a transmit power of 1. One number, or ``[sample]``.
        groups: The subcarriers that share a precoder.
        iterations: Updates after the RZF start.
        starts_from_mean: Start from RZF on ĥ instead, for groups of one subcarrier.
        precision: That of the iteration.

    Returns:
        ``[sample, antenna, user, subcarrier]``, with a power of 1 on each subcarrier.
    """
    _, antennas, users, _ = mean.shape
    noise, count = (
        per_sample(noise_power, mean[:, :0].to(precision), 1).flatten(),
        len(groups.counts),
    )
    members = groups.split(mean) * upload(groups.counts[:, None], mean.real).rsqrt()
    members = members.permute(0, 3, 2, 1, 4).flatten(0, 1)  # [sample × group, user, antenna, tone]
    precoders = []
    for rows in torch.arange(len(members)).split(max(1, MOMENT_ENTRIES // (users * antennas**2))):
        own, samples = take(members, 0, rows).to(precision), rows // count
        moment = own @ own.mH
        if error_covariance is not None:
            moment += take(error_covariance, 0, samples)
        guess = own[..., 0] if starts_from_mean else _strongest(moment)
        own_noise = take(noise.expand(len(mean)), 0, samples)
        precoders.append(_ascend(moment, guess.mT, own_noise, iterations).to(mean.dtype))
    return groups.spread(from_samples(torch.cat(precoders), count))


def _strongest(matrices: Tensor) -> Tensor:
    """The leading eigenvector of each, times the root of its eigenvalue: ``[..., antenna]``."""
    column = matrices.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    vector = matrices.take_along_dim(column, -1)
    for _ in range(POWER_ITERATIONS):
        vector = matrices @ normalize_power(vector)
    return (normalize_power(vector) * vector.norm(dim=-2, keepdim=True).sqrt())[..., 0]


@without_autocast
def _ascend(moment: Tensor, guess: Tensor, noise_power: Tensor, iterations: int) -> Tensor:
    """Iterate on R ``[sample, user, antenna, antenna]``, from RZF for a guess at the channel."""
    samples, antennas, users = guess.shape
    stacked = moment.reshape(samples, users * antennas, antennas).mT
    flat = torch.view_as_real(moment).reshape(samples, users, 2 * antennas**2)
    noise = noise_power[:, None]
    precoder = latest = rzf(guess, noise_power)
    for iteration in range(iterations):
        beams = precoder.mT.contiguous()
        shaped = (beams @ stacked).view(samples, users, users, antennas)  # Rₖvⱼ at [j, k]
        gains = (_pairs(shaped) @ _pairs(beams)[..., None])[..., 0].mT  # [sample, user, stream]
        signal, interference = signal_and_interference(gains.clamp(min=0))
        disturbance = interference + noise
        priority = signal / (disturbance * (signal + disturbance))
        total = priority.sum(-1, keepdim=True)
        system = torch.view_as_complex((priority[:, None] @ flat).view(-1, antennas, antennas, 2))
        system.diagonal(dim1=1, dim2=2).add_(noise * torch.where(total > 0, total, 1))
        target = shaped.diagonal(dim1=1, dim2=2) * disturbance.reciprocal()[:, None]
        latest, previous = normalize_power(torch.linalg.solve_ex(system, target)[0]), latest
        # The first steps are too large to extrapolate.
        precoder = normalize_power(latest + MOMENTUM * (iteration > 1) * (latest - previous))
    return latest


def _pairs(vectors: Tensor) -> Tensor:
    """Real and imaginary parts side by side, so that a real dot product gives Re(aᴴb)."""
    return torch.view_as_real(vectors).flatten(-2)
