"""What the wideband networks see of a user's beams and delays."""

import math

import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectrum import LOG_UNIT, shape_features
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.measures import summed_power
from pagnn_lightning.solvers.beam_delays import BeamDelays

UNKNOWN_EVERY = 3  # In training, one vector in so many is seen without the array's geometry.
# How many features each of the three functions below gives.
POWER_FEATURES, LINK_FEATURES, DELAY_FEATURES = 9, 3, 3


def power_features(view: BeamDelays, amplitudes: Tensor) -> Tensor:
    """``[vector × mode, feature, *bins]``, from ``[vector × mode, subframe, *bins]``.

    They are each bin's shape; its power under a taper, where weak paths show beside strong ones;
    and the mean power at its place in all modes, at its delay, and in its beam.
    """
    grid, modes = view.grid, view.modes
    subframes, (antennas, tones) = amplitudes.shape[1], grid
    tapered = view.amplitudes(_taper(tones))
    tapered_power = (summed_power(tapered, 1) / subframes).log1p() / LOG_UNIT
    powers = summed_power(amplitudes, 1) / subframes
    powers = powers.unflatten(0, (-1, modes))  # [vector, mode, beam, delay]

    def z_score(mean_power: Tensor, count: int) -> Tensor:
        """The power above the noise's, in standard deviations of a mean over so many entries."""
        score = ((mean_power - 1) * (subframes * count) ** 0.5).asinh() / LOG_UNIT
        return score.expand_as(powers).flatten(0, 1)

    at_place = powers.mean(1, keepdim=True)
    others = [
        tapered_power,
        z_score(at_place, modes),
        z_score(at_place.mean(2, keepdim=True), modes * antennas),
        z_score(powers.mean(3, keepdim=True), tones),
    ]
    return torch.cat([shape_features(amplitudes, grid), torch.stack(others, 1)], 1)


def link_side_information(view: BeamDelays) -> list[float]:
    """Functions of the count of modes, of the modes per tone, and of the share of missing tones."""
    sounded_share = float(view.comb.present.float().mean())
    return [
        math.log(view.modes) / 2,
        math.tanh(view.modes / view.comb.tones),
        4 - 4 * sounded_share,
    ]


def delay_side_information(view: BeamDelays) -> Tensor:
    """On which side of the strongest path each delay lies, and how near: ``[delay, feature]``."""
    offsets = torch.fft.fftfreq(view.comb.tones, 1 / view.comb.tones)
    distance = offsets.abs()
    features = [(offsets / 2).tanh(), 2 / (1 + distance), distance.log1p() / 2 - 1]
    return upload(torch.stack(features, 1), view.srs.real)


def _taper(tones: int) -> Tensor:
    """A sine window, which leaves white noise its power."""
    window = (math.pi * (torch.arange(tones) + 0.5) / tones).sin()
    return window * window.square().mean().rsqrt()
