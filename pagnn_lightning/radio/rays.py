"""A channel as a sum of plane waves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray, phasor
from pagnn_lightning.radio.devices import upload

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
    """

    azimuth: Tensor
    elevation: Tensor
    gain: Tensor
    doppler_hz: Tensor

    def channel(self, array: AntennaArray, times_s: Tensor) -> Tensor:
        """Σ gain · exp(j2π f t) · a(φ) at each time: ``[sample, antenna, user, time]``."""
        rotation = phasor(
            2 * math.pi * self.doppler_hz[..., None] * upload(times_s, self.doppler_hz)
        )
        amplitude = self.gain[..., None] * rotation  # [sample, user, ray, time]
        chunk = max(1, STEERING_ENTRIES // (self.gain[0].numel() * array.antennas))
        fields = (field.split(chunk) for field in (self.azimuth, self.elevation, amplitude))
        parts = [
            weights.mT @ array.steering(azimuth, elevation)
            for azimuth, elevation, weights in zip(*fields, strict=True)
        ]
        return torch.cat(parts).permute(0, 3, 1, 2)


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
