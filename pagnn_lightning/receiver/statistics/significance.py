"""The tests of significance that the measurements share."""

import math

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.thresholds import CANDIDATE_SIGMAS

TINY = 1e-30


def agreement(patterns: Tensor) -> float:
    """The z-score of a mean that independent users' real patterns ``[user, entry]`` share.

    It is the sum of the inner products of all pairs, over its standard deviation without a shared
    mean. So the entries of one user may be correlated in any way.
    """
    products = (patterns @ patterns.T).triu(1).double()
    return float(products.sum() / (products.norm() + TINY))


def independent_entries(values: Tensor) -> Tensor:
    """How many independent entries each complex ``[..., port, subcarrier]`` is worth.

    White noise is worth them all, and a single path about one.
    """
    cells = power(torch.fft.fft2(values)).flatten(-2)
    shares = cells / (cells.sum(-1, keepdim=True) + TINY)
    return (2 / (shares.square().sum(-1) + TINY) - 1).clamp(1, cells.shape[-1])


def proven_weight(
    gain: Tensor,
    distance: Tensor,
    error: Tensor,
    count: Tensor | float,
    sigmas: float = CANDIDATE_SIGMAS,
) -> Tensor:
    """The weight w in [0, 1] that a backtest proves for a rival q, in the blend p + w·(q − p).

    It is the least-squares weight, shrunk to 0 where it is not significant.

    Args:
        gain: The mean of Re (y − p)·(q − p)*, for the target y.
        distance: The mean of |q − p|².
        error: The mean of |y − p|².
        count: The independent entries in those means.
        sigmas: The weight is 0 up to so many of its standard errors.
    """
    weight = gain / (distance + TINY)
    residual = (error - weight * gain).clamp(min=0)
    variance = residual / (2 * count * distance + TINY)
    shrinkage = 1 - sigmas**2 * variance / (weight.square() + TINY)
    return (weight * shrinkage.clamp(min=0)).clamp(0, 1)


def chance_of_at_least(count: int, trials: int, chance: float) -> float:
    """The binomial tail: that so many of the trials succeed, if each does with that chance."""
    return float(bdtrc(count - 1, trials, chance)) if count else 1.0


def quantile(values: Tensor, share: float) -> float:
    """That of the values that are not NaN, or NaN if there are none.

    A call has dozens of these on a few numbers each, for which a sort is the quickest way.
    """
    numbers = values.numpy().ravel()
    numbers = np.sort(numbers[~np.isnan(numbers)])
    if not len(numbers):
        return math.nan
    place = share * (len(numbers) - 1)
    below, above = float(numbers[math.floor(place)]), float(numbers[math.ceil(place)])
    return below + (above - below) * (place % 1)


def median(values: Tensor) -> float:
    """Likewise."""
    return quantile(values, 0.5)
