"""The uncoded bit error rate (BER) of square QAM with Gray's mapping.

A symbol's real and imaginary parts are each one of the L = √M levels ±d, ±3d, …, and are decided
alone. With the interference u and Gaussian noise of the standard deviation σ in one part,

    BER = Σₘ cₘ · E[Q(((2m + 1)d − u) / σ)],

where cₘ is the mean of the further wrong bits for crossing the m-th boundary from the sent level.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.measures import power

QAM_ORDERS = (4, 16, 64, 256, 1024)
SYMBOLS_AT_ONCE = 32


def check_qam_order(order: int) -> None:
    if order not in QAM_ORDERS:
        orders = ", ".join(map(str, QAM_ORDERS))
        raise InputError(f"qam_order must be one of {orders}, but is {order}.")


def bit_error_rate(
    channel: Tensor,
    precoder: Tensor,
    noise_power: float,
    qam_order: int,
    user_antennas: int = 1,
    symbols: int = 128,
) -> Tensor:
    """Each stream's uncoded bit error rate (BER) with QAM, if each receiver knows its own gains.

    The noise is integrated exactly. The interference is that of real QAM symbols, which are drawn
    from a generator of their own. A user with several antennas has a linear MMSE receiver. A stream
    that gets no power has a BER of one half.

    Args:
        channel: The downlink channel, complex ``[..., antenna, user × its antenna]``. User k
            receives hₖᴴv.
        precoder: Complex ``[..., antenna, user × stream]``.
        noise_power: The noise variance at one antenna of a user, for a transmit power of 1.
        qam_order: The number of QAM points: 4 for QPSK, 16, 64, 256 or 1024.
        user_antennas: The number of antennas of each user.
        symbols: How many times the other streams' symbols are drawn, for each channel.

    Returns:
        Real ``[..., user × stream]``.

    Example:
        >>> one = torch.ones(1, 1, dtype=torch.cfloat)
        >>> round(float(bit_error_rate(one, one, 0.1, 4)), 5)  # Q(√10)
        0.00078
    """
    check_qam_order(qam_order)
    levels = math.isqrt(qam_order)
    step = math.sqrt(1.5 / (qam_order - 1))  # d, for symbols of mean power 1.
    own, others, noise = _after_receiver(channel, precoder, noise_power, user_antennas)
    deviation = (noise / 2).sqrt().clamp(min=1e-30)[..., None, None]
    generator = torch.Generator().manual_seed(0)
    rounds = math.ceil(symbols / SYMBOLS_AT_ONCE)

    errors = torch.zeros_like(own)
    for _ in range(rounds):
        drawn = torch.randint(levels, (*own.shape, SYMBOLS_AT_ONCE, 2), generator=generator)
        sent = torch.view_as_complex((2 * drawn - levels + 1).to(own) * step)
        interference = torch.view_as_real(others @ sent)  # [..., stream, symbol, real or imaginary]
        for number, weight in enumerate(_boundary_weights(levels)):
            margin = (2 * number + 1) * step * own[..., None, None] - interference
            crossed = torch.erfc(margin / deviation / math.sqrt(2)) / 2
            errors += weight * crossed.mean((-2, -1))
    return (errors / rounds).to(channel.real.dtype)


def _after_receiver(
    channel: Tensor, precoder: Tensor, noise_power: float, user_antennas: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each stream's own gain, the others' ``[..., stream, stream]``, and its noise power."""
    received = (channel.mH @ precoder).to(torch.complex128)
    streams, users = precoder.shape[-1], channel.shape[-1] // user_antennas
    by_user = received.unflatten(-2, (users, user_antennas))  # [..., user, its antenna, stream]
    wanted = by_user.unflatten(-1, (users, -1)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    covariance = by_user @ by_user.mH + noise_power * torch.eye(user_antennas).to(received)
    filters = torch.linalg.solve(covariance, wanted)  # [..., user, its antenna, its stream]
    gains = (filters.mH @ by_user).flatten(-3, -2)
    others = gains * (1 - torch.eye(streams, device=gains.device))
    own = gains.diagonal(dim1=-2, dim2=-1).real
    return own, others, noise_power * power(filters).sum(-2).flatten(-2)


def _boundary_weights(levels: int) -> list[float]:
    """Each cₘ. By symmetry, crossing downwards adds as much as crossing upwards."""
    labels = [level ^ (level >> 1) for level in range(levels)]  # Gray's code.
    further_errors = [0] * (levels - 1)
    for sent in range(levels):
        wrong_bits = [(labels[sent] ^ label).bit_count() for label in labels[sent:]]
        for number in range(len(wrong_bits) - 1):
            further_errors[number] += wrong_bits[number + 1] - wrong_bits[number]
    return [2 * count / (levels * math.log2(levels)) for count in further_errors]
