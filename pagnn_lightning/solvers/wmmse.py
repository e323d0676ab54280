"""Precoders for a channel that is taken as known: RZF and WMMSE.

Both have the form V = HX, so they work on the K × K Gram matrix HᴴH, in double precision.
"""

import torch
from torch import Tensor

from pagnn_lightning.radio.measures import per_sample, power, signal_and_interference

ITERATIONS = 100


def rzf(channel: Tensor, noise_power: float | Tensor) -> Tensor:
    """Regularised zero forcing, V ∝ H(HᴴH + Kσ²I)⁻¹. User k receives hₖᴴv.

    Args:
        channel: H, complex ``[..., antenna, user]``.
        noise_power: σ², for a transmit power of 1. One number, or one for each sample ``[...]``.

    Returns:
        The precoder ``[..., antenna, user]``, with total power 1.

    Example:
        >>> channel = torch.randn(100, 16, 8, dtype=torch.cfloat)
        >>> received = (channel.mH @ rzf(channel, 1e-6)).abs()  # [sample, user, stream]
        >>> bool(received[:, 0, 1].max() < 1e-3)
        True
    """
    return wmmse(channel, noise_power, iterations=0)


def wmmse(channel: Tensor, noise_power: float | Tensor, iterations: int = ITERATIONS) -> Tensor:
    """Maximise the sum rate by weighted MMSE from an RZF start (Shi et al., 2011).

    With user k's MMSE receiver uₖ and the weight wₖ = 1 + SINRₖ, an update is

        vₖ ∝ (Σⱼ wⱼ|uⱼ|² (hⱼhⱼᴴ + σ²I))⁻¹ hₖ uₖ wₖ.

    Scaling the noise by the transmit power makes the problem unconstrained, so the multiplier
    needs no bisection. No iteration lowers the rate. A sample that ends below RZF with equal
    powers is solved again from there, so the result is never below either kind of RZF.

    Args:
        channel: H, complex ``[..., antenna, user]``. User k receives hₖᴴv.
        noise_power: σ², for a transmit power of 1. One number, or one for each sample ``[...]``.
        iterations: Updates after the RZF start.

    Returns:
        The precoder ``[..., antenna, user]``, with total power 1.

    Example:
        >>> from pagnn_lightning.radio import sum_rate
        >>> channel = torch.randn(100, 16, 8, dtype=torch.cfloat)
        >>> rates = [sum_rate(channel, f(channel, 0.1), 0.1).mean() for f in (wmmse, rzf)]
        >>> bool(rates[0] > rates[1])
        True
    """
    # MKL multiplies small complex matrices fastest with the users' channels as rows.
    rows = channel.mT.to(torch.complex128, memory_format=torch.contiguous_format)
    gram = (rows @ rows.mH).mT
    noise = per_sample(noise_power, gram, gram.ndim - 2)  # [..., 1, 1]
    start = torch.linalg.inv(gram + gram.shape[-1] * noise * _identity(gram))
    mixing = _iterate(gram, start, noise, iterations)
    if iterations and not gram.is_meta:
        mixing = _or_from_equal_powers(gram, start, mixing, noise, iterations)
    beams = torch.view_as_real(mixing.mT @ rows)
    norm = torch.linalg.vector_norm(beams, dim=(-3, -2, -1), keepdim=True)
    return torch.view_as_complex(beams / _nonzero(norm)).mT.to(channel.dtype)


def _iterate(gram: Tensor, mixing: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """Update X of V = HX, ``[..., user, stream]``."""
    identity = _identity(gram)
    for _ in range(iterations):
        received = _received(gram, mixing)
        signal, interference = signal_and_interference(power(received))
        disturbance = interference + noise[..., 0]
        # u·w and w·|u|², for the MMSE receiver u and the weight w = 1 + SINR.
        target = received.diagonal(dim1=-2, dim2=-1) / disturbance
        priority = signal / (disturbance * (signal + disturbance))
        multiplier = noise * _nonzero(priority.sum(-1))[..., None, None]
        system = priority[..., None] * gram + multiplier * identity
        mixing = torch.linalg.solve(system, torch.diag_embed(target))
    return mixing


def _or_from_equal_powers(
    gram: Tensor, start: Tensor, mixing: Tensor, noise: Tensor, iterations: int
) -> Tensor:
    """RZF gives weak users most of the power, and at a high SNR the updates are slow to undo it."""
    even = start * _nonzero(_beam_powers(gram, start))[..., None, :].rsqrt()
    rate = _rate(gram, mixing, noise)
    # A short run tries both starts for all samples, or one more update could lower its result.
    again = (rate < _rate(gram, even, noise)) | (iterations < ITERATIONS)
    if not again.any():
        return mixing
    gram, noise, better = gram[again], noise.expand(*again.shape, 1, 1)[again], mixing.clone()
    other = _iterate(gram, even[again], noise, iterations)
    wins = _rate(gram, other, noise) > rate[again]
    better[again] = torch.where(wins[:, None, None], other, mixing[again])
    return better


def _received(gram: Tensor, mixing: Tensor) -> Tensor:
    """HᴴV at a transmit power of 1, ``[..., user, stream]``."""
    received = gram @ mixing
    transmitted = (mixing.conj() * received).real.sum((-2, -1), keepdim=True)
    return received * _nonzero(transmitted).rsqrt()


def _beam_powers(gram: Tensor, mixing: Tensor) -> Tensor:
    return (mixing.conj() * (gram @ mixing)).real.sum(-2)


def _rate(gram: Tensor, mixing: Tensor, noise: Tensor) -> Tensor:
    signal, interference = signal_and_interference(power(_received(gram, mixing)))
    return (signal / (interference + noise[..., 0])).log1p().sum(-1)


def _identity(gram: Tensor) -> Tensor:
    return torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)


def _nonzero(values: Tensor) -> Tensor:
    """Stand 1 in for the zeros that a sample with no channel at all produces."""
    return torch.where(values > 0, values, 1)
