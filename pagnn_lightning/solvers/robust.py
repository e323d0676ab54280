"""Sum-rate precoding for a channel known only by its mean and error covariance."""

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.measures import normalize_power, per_sample, signal_and_interference
from pagnn_lightning.solvers.wmmse import rzf

MOMENTUM = 0.8  # With it, 20 iterations go further than 60 without.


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
    dtype, mean = mean.dtype, mean.to(torch.complex128)  # Which autocast also leaves alone.
    second_moment = error_covariance + mean.mT[..., :, None] * mean.mH[..., None, :]
    stacked = second_moment.reshape(samples, users * antennas, antennas).mT
    flat = torch.view_as_real(second_moment).reshape(samples, users, -1)
    noise = per_sample(noise_power, mean, 1)[..., 0]  # [sample, 1]
    precoder = latest = rzf(mean, noise_power)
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
    return latest.to(dtype)


def _pairs(vectors: Tensor) -> Tensor:
    """Real and imaginary parts side by side, so that a real dot product gives Re(aᴴb)."""
    return torch.view_as_real(vectors).flatten(-2)
