"""Checking each user's estimate on its own SRS, where no true channel is known."""

import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.solvers.combs import nearest_sounded

_OF_A_USER = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)


def checked_estimate(
    estimate: Estimate, observation: Observation, is_white: bool = True
) -> tuple[Estimate, Tensor]:
    """Blend in LS where the model has taken more than noise out of the SRS.

    By Stein's lemma, an estimate with the error variance v leaves the residual y − ĥ a power of
    σ² − v. What a held-out pilot shares with its neighbour's residual is no noise either, if that
    is white. The weight of the model is the noise's share of the residual, as in James and Stein.

    Returns:
        The estimate, and whether it has failed for each ``[sample, user]``.
    """
    srs, mean, variance = observation.srs, estimate.mean, estimate.error_variance
    sounded, noise_power = srs != 0, observation.noise_power
    residual = (srs - mean) * sounded
    removed = _mean(power(residual), sounded)
    allowed = noise_power - _mean(variance.expand(srs.shape), sounded)
    # A model may take out a small part of the noise, whatever variance it states.
    allowed = allowed.clamp(min=noise_power / thresholds.CLEAR_RATIO)
    if is_white and srs.shape[Axis.SUBCARRIER] > 1:
        allowed = allowed.minimum(removed - _shared_with_neighbours(residual, mean, sounded))
    doubt = 1 + thresholds.SIGMAS * sounded.sum(_OF_A_USER, keepdim=True).clamp(min=1).rsqrt()
    fails = removed > thresholds.MAX_ERROR_RATIO * doubt * allowed
    fails &= removed > thresholds.ROUNDING * _mean(power(srs), sounded)
    weight = (allowed / removed).where(fails, 1)

    # What the model has lost of the pilot tones, it has lost of the others too.
    between_pilots = (removed - allowed) * ~sounded.any(Axis.ANTENNA, keepdim=True)
    error = (noise_power - weight * allowed).clamp(min=0) + between_pilots
    blended = Estimate(mean + (1 - weight) * residual, variance.maximum(error * fails))
    return blended, fails[:, 0, :, 0, 0]


def with_quiet_ports(
    estimate: Estimate, srs: Tensor, amplitudes: Tensor, noise_power: float
) -> tuple[Tensor, Tensor]:
    """The mean and the variance, with each port's own SRS weighed in as far as it is quiet.

    The model was told the ports' mean ``noise_power``. So the share of its error that comes from
    louder ports is independent of a quiet port's own noise, whose ``amplitudes`` are below 1.
    """
    foreign = estimate.error_variance * (1 - amplitudes.square()).clamp(min=0)
    weight = foreign / (foreign + amplitudes.square() * noise_power) * (srs != 0)
    return estimate.mean + weight * (srs - estimate.mean), (1 - weight) * estimate.error_variance


def _shared_with_neighbours(residual: Tensor, mean: Tensor, sounded: Tensor) -> Tensor:
    """The residual's correlation with that of the pilot before, in the channel's own phase."""
    pilots = sounded.any(Axis.ANTENNA, keepdim=True).cpu()
    before = nearest_sounded(pilots)[0][..., :-1].to(mean.device)
    has_both = sounded[..., 1:] & sounded.take_along_dim(before, -1)
    has_both &= before < torch.arange(1, mean.shape[-1], device=mean.device)
    ours, channels = (
        _mean(part[..., 1:] * part.take_along_dim(before, -1).conj(), has_both)
        for part in (residual, mean)
    )
    return (ours * channels.sgn().conj()).real.clamp(min=0)


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    """Over each user's chosen entries."""
    counts = chosen.sum(_OF_A_USER, keepdim=True).clamp(min=1)
    return (values * chosen).sum(_OF_A_USER, keepdim=True) / counts
