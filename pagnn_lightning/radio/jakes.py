"""Jakes' model of time variation: rays that arrive evenly from around a moving user."""

import math

import torch
from scipy.special import j0
from torch import Tensor

from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.draws import Draws


def jakes_correlation(times: Tensor, max_doppler: float) -> Tensor:
    """J₀(2πf(t − t′)) for each pair of times, in float64. f and t have reciprocal units."""
    delays = (times[:, None] - times).double().numpy()
    return torch.from_numpy(j0(2 * math.pi * max_doppler * delays))


def rayleigh_fading(
    draws: Draws, antennas: int, users: int, times_s: Tensor, max_doppler_hz: float
) -> Tensor:
    """Independent CN(0, 1) entries, correlated in time: ``[sample, antenna, user, time]``."""
    strengths, modes = torch.linalg.eigh(jakes_correlation(times_s, max_doppler_hz))
    root = (modes * strengths.clamp(min=0).sqrt()) @ modes.T
    white = draws.complex_normal(antennas, users, len(times_s))
    return white @ upload(root, white)
