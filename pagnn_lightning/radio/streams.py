"""Users with several antennas, and several streams each.

A channel's user axis then holds user × its antenna, and a precoder's user × stream, each user's
side by side. User k receives Hₖᴴ Σⱼ Vⱼsⱼ plus noise.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_count
from pagnn_lightning.radio.measures import power, sinr

MAX_USER_ANTENNAS = 16


def check_streams(antennas: int, user_antennas: int, streams: int) -> None:
    check_count("user_antennas", user_antennas, 1, MAX_USER_ANTENNAS)
    check_count("streams", streams, 1, MAX_USER_ANTENNAS)
    if streams > min(user_antennas, antennas):
        raise InputError(f"{streams} streams a user need as many antennas at both ends.")


def mimo_rates(
    channel: Tensor, precoder: Tensor, noise_power: float | Tensor, user_antennas: int
) -> Tensor:
    """The rates in bit/s/Hz of users who have several antennas.

    User k's is log₂ det(I + Jₖ⁻¹HₖᴴVₖVₖᴴHₖ), where Jₖ is the covariance of its interference and
    noise.

    Args:
        channel: The downlink channel, complex ``[..., antenna, user × its antenna]``.
        precoder: Complex ``[..., antenna, user × stream]``.
        noise_power: The noise variance at one antenna of a user, for a transmit power of 1. It is
            one number, or a tensor that broadcasts against the result.
        user_antennas: The number of antennas of each user. With 1, this is :func:`user_rates`.

    Returns:
        Real ``[..., user]``.
    """
    if user_antennas == 1:
        return sinr(channel, precoder, noise_power).log1p() / math.log(2)
    factor = torch.linalg.cholesky_ex(_information(channel, precoder, noise_power, user_antennas)).L
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1).to(channel.real.dtype)


def stream_sinr(
    channel: Tensor, precoder: Tensor, noise_power: float | Tensor, user_antennas: int
) -> Tensor:
    """Each stream's SINR after a linear MMSE receiver, linear and real ``[..., user × stream]``.

    The arguments are those of :func:`mimo_rates`.
    """
    if user_antennas == 1:
        return sinr(channel, precoder, noise_power)
    information = _information(channel, precoder, noise_power, user_antennas)
    errors = torch.linalg.inv_ex(information).inverse  # The MMSE receiver's error covariance.
    ratios = (1 / errors.diagonal(dim1=-2, dim2=-1).real - 1).clamp(min=0)
    return ratios.flatten(-2).to(channel.real.dtype)


def _information(
    channel: Tensor, precoder: Tensor, noise_power: float | Tensor, user_antennas: int
) -> Tensor:
    """I + VₖᴴHₖJₖ⁻¹HₖᴴVₖ, each user's inverse MSE matrix: ``[..., user, stream, stream]``."""
    users = channel.shape[-1] // user_antennas
    if channel.shape[-1] % user_antennas or precoder.shape[-1] % users:
        raise InputError(
            f"A channel for {channel.shape[-1]} antennas and a precoder for {precoder.shape[-1]} "
            f"streams don't belong to users of {user_antennas} antennas."
        )
    received = (channel.mH @ precoder).to(torch.complex128).unflatten(-2, (users, -1))
    is_own = torch.eye(users, device=channel.device)[:, None, :, None]
    by_user = received.unflatten(-1, (users, -1))  # [..., user, its antenna, user, stream]
    own = (by_user * is_own).sum(-2)
    others = (by_user * (1 - is_own)).flatten(-2)
    noise = noise_power[..., None, None] if isinstance(noise_power, Tensor) else noise_power
    disturbance = others @ others.mH + noise * torch.eye(user_antennas, device=own.device).double()
    gains = own.mH @ torch.linalg.solve_ex(disturbance, own)[0]
    return gains + torch.eye(gains.shape[-1], device=channel.device)


def own_powers(values: Tensor, user_antennas: int) -> Tensor:
    """Each user's mean power per entry, repeated for each of its antennas.

    Maps ``[sample, antenna, user × its antenna, ...]`` to ``[sample, user × its antenna]``.
    """
    each = power(values).transpose(1, 2).reshape(len(values), values.shape[2] // user_antennas, -1)
    return each.mean(2).repeat_interleave(user_antennas, 1)
