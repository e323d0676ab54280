"""How good an estimate or a precoder is, sample by sample."""

import math

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import upload


def power(values: Tensor) -> Tensor:
    """|values|² of a complex tensor, without the square root that ``abs`` takes."""
    if not values.is_complex():  # As in ONNX, where both parts stand side by side.
        return values.square()
    return values.real.square() + values.imag.square()


def summed_power(values: Tensor, axis: int) -> Tensor:
    """``power(values).sum(axis)``. It is faster, as it adds the two parts only at the end."""
    squares = torch.view_as_real(values.resolve_conj()).square().sum(axis % values.ndim)
    return squares[..., 0] + squares[..., 1]


def squared_error(channel: Tensor, estimate: Tensor) -> Tensor:
    """The mean of ``|h − ĥ|²`` over each sample's entries, whose mean over samples is the MSE.

    Args:
        channel: The true channel h, complex ``[sample, ...]``.
        estimate: Its estimate ĥ, in the same shape.

    Returns:
        Real ``[sample]``.
    """
    if channel.ndim != estimate.ndim:  # Broadcasting would pair the wrong axes.
        raise InputError(
            f"The channel has the shape {list(channel.shape)}, the estimate {list(estimate.shape)}."
        )
    return power(channel - estimate).flatten(1).mean(1)


def squared_cosine(channel: Tensor, estimate: Tensor) -> Tensor:
    """3GPP's squared generalised cosine similarity (SGCS), ``|ĥᴴh|² / (‖ĥ‖²‖h‖²)``.

    It is 1 if the estimate points the right way, whatever its scale and phase. It is taken over the
    antennas, and averaged over those channel vectors of a sample that are not zero.

    Args:
        channel: The true channel h, complex ``[sample, antenna, ...]``.
        estimate: Its estimate ĥ, in the same shape.

    Returns:
        Real ``[sample]``, from 0 to 1.
    """
    strength = power(channel).sum(1)
    both = strength * power(estimate).sum(1)
    cosines = power((estimate.conj() * channel).sum(1)) / torch.where(both > 0, both, 1)
    return _mean_of_active(cosines, strength > 0)


def port_nmse(channel: Tensor, estimate: Tensor) -> Tensor:
    """The error over the power, for each port, user and subframe, and then averaged: ``[sample]``.

    Both are taken over any subcarriers. Channels that are zero don't count.
    """
    each_port = (*channel.shape[: Axis.SUBCARRIER], -1)
    errors = power(channel - estimate).reshape(each_port).sum(-1)
    strengths = power(channel).reshape(each_port).sum(-1)
    return _mean_of_active(errors / strengths, strengths > 0)


def _mean_of_active(values: Tensor, is_active: Tensor) -> Tensor:
    """Each sample's mean over its active entries, or 0 if it has none: ``[sample]``."""
    total = values.where(is_active, 0).reshape(len(values), -1).sum(1)
    return total / is_active.reshape(len(values), -1).sum(1).clamp(min=1)


def per_sample(noise_power: float | Tensor, like: Tensor, sample_axes: int) -> Tensor:
    """One noise power, or one for each sample, shaped to broadcast against ``like``."""
    values = upload(noise_power, like.real)
    samples = like.shape[:sample_axes]
    sizes_fit = all(size in (1, count) for size, count in zip(values.shape, samples, strict=False))
    if values.ndim not in (0, sample_axes) or not sizes_fit:
        raise InputError(
            f"noise_power must be one number, or one for each sample, {list(samples)}, but its "
            f"shape is {list(values.shape)}."
        )
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def signal_and_interference(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Split received powers ``[..., user, stream]`` into each user's own and the others'."""
    # Masking, because subtracting the signal from the total loses a well-nulled interference.
    others = 1 - torch.eye(gains.shape[-1], dtype=gains.dtype, device=gains.device)
    return gains.diagonal(dim1=-2, dim2=-1), (gains * others).sum(-1)


def sum_rate(channel: Tensor, precoder: Tensor, noise_power: float | Tensor) -> Tensor:
    """The sum rate Σₖ log₂(1 + SINRₖ) in bit/s/Hz, where user k receives hₖᴴv.

    Args:
        channel: The downlink channel, complex ``[..., antenna, user]``.
        precoder: Complex ``[..., antenna, user]``. It is used as it is, with no scaling.
        noise_power: The noise variance at a user, for a transmit power of 1. It is one number, one
            for each sample ``[...]``, or a tensor that broadcasts against ``[..., user]``.

    Returns:
        Real ``[...]``.
    """
    return sinr(channel, precoder, noise_power).log1p().sum(-1) / math.log(2)


def wideband_sum_rate(channel: Tensor, precoder: Tensor, noise_power: float) -> Tensor:
    """The mean of :func:`sum_rate` over the subcarriers, in bit/s/Hz.

    Args:
        channel: The downlink channel, complex ``[..., antenna, user, subcarrier]``.
        precoder: Complex, in the same shape.
        noise_power: The noise variance at a user, for a transmit power of 1 on each subcarrier.

    Returns:
        Real ``[...]``.
    """
    return sum_rate(channel.movedim(-1, -3), precoder.movedim(-1, -3), noise_power).mean(-1)


def user_rates(channel: Tensor, precoder: Tensor, noise_power: float | Tensor) -> Tensor:
    """Each user's rate log₂(1 + SINR) in bit/s/Hz, real ``[..., user]``.

    The arguments are those of :func:`sum_rate`.
    """
    return sinr(channel, precoder, noise_power).log1p() / math.log(2)


def sinr(channel: Tensor, precoder: Tensor, noise_power: float | Tensor) -> Tensor:
    """Each user's signal-to-interference-plus-noise ratio, linear and real ``[..., user]``.

    The arguments are those of :func:`sum_rate`.
    """
    signal, interference = signal_and_interference(power(channel.mH @ precoder))
    if isinstance(noise_power, Tensor) and noise_power.shape == signal.shape[:-1]:
        users = signal.shape[-1]
        if users > 1 and noise_power.shape[-1:] == (users,):
            raise InputError(
                "noise_power could be one for each sample or for each user; give it as "
                "[sample, 1] or [1, user]."
            )
        noise_power = noise_power[..., None]
    return signal / (interference + noise_power)


def normalize_power(precoder: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """Scale precoders ``[..., antenna, user]`` to power 1 over ``dim``. Zeros stay zero."""
    total = power(precoder).sum(dim, keepdim=True)
    return precoder * torch.where(total > 0, total, 1).rsqrt()
