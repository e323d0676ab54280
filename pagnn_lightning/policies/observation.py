"""What a policy sees, and what only a bound may see."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.devices import map_tensors
from pagnn_lightning.radio.rays import Clusters, Rays
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.radio.sounding import noise_power_at


class SpatialPrior(Hashable, Protocol):
    """Long-term knowledge of the channel, which a base station can gather over time."""

    def covariance(self, array: AntennaArray) -> Tensor:
        """E[hhᴴ], ``[antenna, antenna]``, complex128."""


@dataclass(frozen=True)
class Truth:
    """What no real base station knows.

    Attributes:
        channel: From a source, ``[sample, antenna, user, time]``. In a batch it is the channel
            that the decision is scored on, in the shape of that decision.
        rays: Its paths, if the source has them.
        clusters: Their clusters, if the source has them.
    """

    channel: Tensor
    rays: Rays | None = None
    clusters: Clusters | None = None

    def to(self, device: torch.device, non_blocking: bool = False) -> "Truth":
        """The truth on another device."""
        return map_tensors(lambda values: values.to(device, non_blocking=non_blocking), self)


@dataclass(frozen=True)
class Observation:
    """A policy's input, in units where the channel's mean power per entry is 1.

    Attributes:
        srs: Received SRS, complex ``[sample, antenna, user, subframe]``.
        noise_power: Variance of one complex entry of the SRS.
        array: The antennas' geometry.
        downlink_noise_power: Noise variance at a user, for a transmit power of 1.
        doppler: The largest Doppler shift, in cycles per subframe.
        horizon: Subframes from the last sounded one to the one that is precoded.
        prior: Gives the channel's long-term spatial covariance.
        truth: None for every policy but a bound.
    """

    srs: Tensor
    noise_power: float
    array: AntennaArray
    downlink_noise_power: float = 0.1
    doppler: float = 0.0
    horizon: int = 0
    prior: SpatialPrior = field(default_factory=SalehValenzuelaModel)
    truth: Truth | None = None

    def to(self, device: torch.device, non_blocking: bool = False) -> "Observation":
        """The observation on another device."""
        srs = self.srs.to(device, non_blocking=non_blocking)
        return replace(self, srs=srs, truth=self.truth and self.truth.to(device, non_blocking))


def observe(srs: Tensor, setting: Setting, prior: SpatialPrior) -> Observation:
    """What a policy is told about SRS that was received on this link."""
    return Observation(
        srs,
        setting.noise_power,
        setting.array,
        noise_power_at(setting.downlink_snr_db),
        setting.doppler,
        setting.horizon,
        prior,
    )
