"""Whether SRS fits the array that it is said to come from."""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.users import soundings_of
from pagnn_lightning.solvers.beams import lines_of

TESTED_DELAYS = 4  # A user's strongest.


def fits_array(users: Tensor, array: AntennaArray) -> bool:
    """Whether plane waves run along the array's lines, in SRS in units of the noise.

    A plane wave's phase takes the same step between all neighbours, so their products add up in
    phase. With the ports in another order, they add up as random ones do, which gives a score of
    1. If the SRS shows too little, it is taken to fit.
    """
    lines = lines_of(array)
    if lines.shape[1] < thresholds.MIN_SIDE:
        return True
    soundings = soundings_of(users)
    if len(soundings) < thresholds.MIN_USERS:
        return True
    delays = torch.fft.fft(soundings, norm="ortho")
    strengths, strongest = power(delays).mean(1).topk(min(TESTED_DELAYS, delays.shape[2]))
    lined = delays.take_along_dim(strongest[:, None], 2)[:, lines]  # [user, line, antenna, delay]
    products = (lined[:, :, 1:] * lined[:, :, :-1].conj()).flatten(1, 2)
    scores = power(products.sum(1)) / power(products).sum(1).clamp(min=1e-30)
    is_clear = strengths > thresholds.OUTLIER_RATIO
    scores = ((scores * is_clear).sum(1) / is_clear.sum(1))[is_clear.any(1)]
    if len(scores) < thresholds.MIN_USERS:
        return True
    error = float(scores.std()) / math.sqrt(len(scores))
    least = max(thresholds.MIN_PLANE_WAVE_SCORE, math.sqrt(products.shape[1]) / 2)
    return float(scores.mean()) + thresholds.CANDIDATE_SIGMAS * error > least
