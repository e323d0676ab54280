"""Uplink sounding: what the base station receives in place of the channel."""

import math

from torch import Tensor

from pagnn_lightning.radio.draws import Draws


def noise_power_at(snr_db: float, repetitions: int = 1) -> float:
    """Noise variance 1/(SNR·Q) beside a channel of unit power, after averaging Q repetitions."""
    return 10 ** (-snr_db / 10) / repetitions


def sound(channel: Tensor, noise_power: float, draws: Draws) -> Tensor:
    """The effective SRS R = H + N, which is also the least-squares estimate of H.

    Args:
        channel: Uplink channel H, ``[sample, ...]``.
        noise_power: Variance of one complex entry of N.
        draws: The samples' random streams.
    """
    return channel + math.sqrt(noise_power) * draws.complex_normal(*channel.shape[1:])


def snr_db_at(noise_power: float) -> float:
    """The SNR of a signal of power 1."""
    return -10 * math.log10(noise_power)


def user_gains(spread_db: float, users: int, draws: Draws) -> Tensor:
    """Amplitudes ``[sample, user]`` that are uniform in dB, and have a mean power of 1."""
    half = spread_db / 20 * math.log(10)  # The powers' logarithm is uniform in ± that.
    powers = (half * draws.symmetric(users)).exp()
    return (powers * (half / math.sinh(half))).sqrt()  # Their mean is sinh(half) / half.
