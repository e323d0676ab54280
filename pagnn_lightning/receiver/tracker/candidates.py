"""The candidate predictions of a track, and the error variance of their blends."""

from typing import NamedTuple

import numpy as np
import torch

from pagnn_lightning.receiver.tracker.scores import Scores
from pagnn_lightning.receiver.tracker.soundings import UserSounding, energy
from pagnn_lightning.solvers.combs import interpolate

# Turning is holding with the usual phase step, as a Doppler shift gives it.
MODEL, HOLDING, TURNING, LINE, ZERO = range(5)


class Posterior(NamedTuple):
    """A prediction ``[port, subcarrier]``, and the variance of its error."""

    mean: np.ndarray
    variance: float


def guesses_of(
    latest: np.ndarray,
    lead: int,
    model: np.ndarray | None,
    correlation: complex,
    slope: np.ndarray | None,
) -> np.ndarray:
    """``[candidate, port, subcarrier]``. Holding stands in for those that are not ready.

    Args:
        latest: On each subcarrier, the last sounding that has covered it.
        lead: The subframes since then.
        model: The model's prediction, if it has one.
        correlation: That of each sounding with the one before, or 0 if it is not known.
        slope: The last sounding less the one before, if they cover the same subcarriers.
    """
    step = correlation / abs(correlation) if correlation else 1
    guesses = np.empty((ZERO + 1, *latest.shape), np.complex64)
    guesses[MODEL] = latest if model is None else model
    guesses[HOLDING] = latest
    np.multiply(latest, step**lead, out=guesses[TURNING])
    guesses[LINE] = latest
    if slope is not None:
        guesses[LINE] += lead * slope
    guesses[ZERO] = 0
    return guesses


def filled(values: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """``[..., subcarrier]``, interpolated between the tones that ``latest`` covers."""
    sounded = UserSounding.of(latest).mask
    is_between = np.maximum.accumulate(sounded) & np.maximum.accumulate(sounded[::-1])[::-1]
    interpolated = interpolate(torch.from_numpy(values), torch.from_numpy(sounded))
    return np.where(is_between, interpolated.numpy(), 0)


def blend_variance(scores: Scores, model_variance: float, noise_power: float) -> float:
    """That of the best blend of all candidates, one subframe ahead.

    An error far below the noise can't be read from the scores, so the candidates' own count.
    """
    weights, seen = scores.weights.tolist(), scores.error
    of_latest = weights[HOLDING] + weights[TURNING] + 2 * weights[LINE]
    own_noise = (of_latest**2 + weights[LINE] ** 2) * noise_power
    stated: float = weights[MODEL] ** 2 * model_variance + own_noise
    return max(seen - noise_power, min(stated, seen) / 2, 1e-3 * seen)


def blend_of_two(model: Posterior, held: Posterior) -> Posterior:
    """The blend with the least error, which follows from their errors and their distance."""
    apart = energy(model.mean - held.mean) / held.mean.size + 1e-30
    weight = min(max((held.variance - model.variance + apart) / (2 * apart), 0), 1)
    variance = weight * model.variance + (1 - weight) * (held.variance - weight * apart)
    mean = held.mean + weight * (model.mean - held.mean)
    return Posterior(mean, max(variance, min(model.variance, held.variance) / 2))
