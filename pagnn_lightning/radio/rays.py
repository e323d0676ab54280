"""A channel as a sum of plane waves."""

import math
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray, phasor
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.devices import map_tensors, upload

SPEED_OF_LIGHT = 299_792_458.0
STEERING_ENTRIES = 2**22  # Held at once, which bounds the memory of a large batch.


def max_doppler_hz(speed_kmh: float, carrier_hz: float) -> float:
    """The Doppler shift v/λ of a ray that arrives along the direction of movement."""
    return speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Rays:
    """Every user's propagation paths. Each field is ``[sample, user, ray]``.

    Attributes:
        azimuth: Radians from broadside.
        elevation: Radians above the horizon.
        gain: Complex amplitude at time zero.
        doppler_hz: Doppler shift.
        delay_s: The delay, which shows only on a wideband link.
        slants: The factor on the gain at each polarisation of a dual-polarised array, on a
            further axis.
    """

    azimuth: Tensor
    elevation: Tensor
    gain: Tensor
    doppler_hz: Tensor
    delay_s: Tensor
    slants: Tensor | None = None

    def channel(self, array: AntennaArray, times_s: Tensor, band: Band) -> Tensor:
        """Σ gain · exp(j2π(f_d·t − f·τ)) · a(φ): ``[sample, antenna, user, time, subcarrier]``."""
        longest = max(array.antennas, len(times_s) * band.subcarriers)
        at_once = max(1, STEERING_ENTRIES // (self.gain[0].numel() * longest))
        parts = []
        for first in range(0, len(self.gain), at_once):
            some = map_tensors(itemgetter(slice(first, first + at_once)), self)
            parts.append(some._sum(array, times_s, band))
        return torch.cat(parts).permute(0, 3, 1, 2).unflatten(-1, (len(times_s), -1))

    def _sum(self, array: AntennaArray, times_s: Tensor, band: Band) -> Tensor:
        """``[sample, user, time × subcarrier, antenna]``."""
        turn = 2 * math.pi * self.doppler_hz[..., None] * upload(times_s, self.doppler_hz)
        in_time = self.gain[..., None] * phasor(turn)  # [sample, user, ray, time]
        amplitude = _kronecker(in_time, band.response(self.delay_s))
        steering = array.panel.steering(self.azimuth, self.elevation)
        if self.slants is not None:
            steering = _kronecker(self.slants, steering)
        return amplitude.mT @ steering


def slants(leakage: Tensor, turns: Tensor) -> Tensor:
    """The factors ``[..., 2]`` at ports slanted by ±45°, for a ray that was sent vertically.

    Args:
        leakage: The power that has turned horizontal, over the power that has not.
        turns: The phase between those two parts, in cycles.
    """
    horizontal = leakage.sqrt() * phasor(2 * math.pi * turns)
    return torch.stack([1 + horizontal, 1 - horizontal], -1) * (1 + leakage[..., None]).rsqrt()


def exponential(uniform: Tensor) -> Tensor:
    """Exponential numbers with a mean of 1, from uniform ones in [0, 1)."""
    return -(-uniform).log1p()


def _kronecker(slow: Tensor, fast: Tensor) -> Tensor:
    """The Kronecker product along the last axis."""
    return (slow[..., None] * fast[..., None, :]).flatten(-2)


@dataclass(frozen=True)
class Clusters:
    """Where a user's rays come from, without the rays themselves.

    Attributes:
        azimuth: Cluster centres in radians, ``[sample, user, cluster]``.
        elevation: The same for elevation.
        spread: Rays are uniform within this many radians on either side of a centre.
        power: Mean power of a channel entry.
    """

    azimuth: Tensor
    elevation: Tensor
    spread: float
    power: float
