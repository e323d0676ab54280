"""Estimating a user's soundings together, with a model that takes each of them alone.

A slow user's soundings are nearly alike. Their eigenmodes over time gather its channel in a few
combinations and leave only noise in the others. The change is unitary, so the noise stays white,
and each mode has the user's own paths. So the model can take the modes as it would the soundings.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power


def in_time_modes(
    estimate: Callable[[Observation], Estimate], observation: Observation
) -> Estimate:
    """What ``estimate`` gives for each user's modes, as an estimate of its soundings."""
    srs = observation.srs
    sounded = srs.any(Axis.ANTENNA, keepdim=True)
    arrived = sounded.any(Axis.SUBCARRIER, keepdim=True)
    ever = sounded.any(Axis.SUBFRAME, keepdim=True)
    if srs.shape[Axis.SUBFRAME] == 1 or not torch.equal(sounded, arrived & ever):
        return estimate(observation)  # Soundings of other subcarriers can't be combined.
    doubles = srs.to(torch.complex128)
    covariance = torch.einsum("sautf,sauvf->sutv", doubles.conj(), doubles)
    modes = torch.linalg.eigh(covariance)[1].to(srs.dtype)

    seen = replace(observation, srs=_combined(srs, modes))
    if observation.sounded is not None:
        seen = replace(seen, sounded=ever.expand_as(sounded).cpu())
    found = estimate(seen)
    variance = _combined(found.error_variance.expand(sounded.shape), power(modes).mT)
    return Estimate(_combined(found.mean, modes.mH), variance)


def _combined(values: Tensor, weights: Tensor) -> Tensor:
    """The subframes, combined by each user's weights ``[sample, user, subframe, combination]``."""
    return torch.einsum("sautf,sutm->saumf", values, weights.to(values)).contiguous()
