"""Long tracks whose paths drift, appear and fade.

Sionna has spatially consistent drops, but not TR 38.901's procedure for users who move on.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.data.channels.sources import SalehValenzuela
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.rays import SPEED_OF_LIGHT, Rays
from pagnn_lightning.radio.setting import Setting


class RaySet(NamedTuple):
    """Rays that fade in and out together.

    Attributes:
        rays: At their strongest. Their ``doppler_hz`` is the shift over the largest one.
        bearing_rate: How fast their azimuth turns, from −1 to 1: ``[sample, user, 1]``.
        heading_rate: Likewise for each one's angle to the user's heading: ``[sample, user, ray]``.
    """

    rays: Rays
    bearing_rate: Tensor
    heading_rate: Tensor


@dataclass(frozen=True)
class DriftingPaths(SalehValenzuela):
    """The paper's channel over long tracks, along which clusters appear, drift and fade.

    One set of clusters fades in while the one before fades out. Meanwhile each ray's angle, delay
    and Doppler shift drift. The mean power stays 1. It takes the arguments
    of :class:`SalehValenzuela` too.

    Args:
        lifetime_m: How far a user moves from when a set of clusters appears until it is gone.
        distance_m: The scatterers' distance from the base station and from the user. It sets how
            fast the angles turn.
    """

    clusters: int = 4
    lifetime_m: float = 15.0
    distance_m: float = 50.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(lifetime_m=self.lifetime_m, distance_m=self.distance_m)

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        return Truth(self.channel_at(setting.times_s, draws, setting))

    def channel_at(self, times_s: Tensor, draws: Draws, setting: Setting) -> Tensor:
        """Any stretch of the users' tracks.

        It depends only on the draws' key and indices, so a long track can come piece by piece.

        Args:
            times_s: The times, real ``[time]`` and not negative.
            draws: The samples' random numbers.
            setting: The link.

        Returns:
            Complex ``[sample, antenna, user, time, subcarrier]``.
        """
        check_range("The first time", float(times_s.min()), 0)
        moved_m = times_s.double() * setting.speed_kmh / 3.6
        # Time is counted in half lifetimes. Set number n is strongest at time n, and is present
        # from n − 1 to n + 1. Each user starts at its own time between 0 and 1.
        start = _own_draws(draws, 0).uniform(setting.users, 1).double()
        start = start.repeat_interleave(setting.user_antennas, 1)

        sets: dict[int, RaySet] = {}
        channels = []
        for metres in moved_m.tolist():
            elapsed = 2 * metres / self.lifetime_m
            parts = []
            for number in range(math.floor(elapsed), math.floor(elapsed) + 3):
                if number not in sets:
                    sets[number] = self._draw_set(_own_draws(draws, 1 + number), setting)
                parts.append(self._faded(sets[number], start + elapsed - number, setting))
            channels.append(torch.stack(parts).sum(0))
        return torch.cat(channels, Axis.SUBFRAME)

    def _draw_set(self, draws: Draws, setting: Setting) -> RaySet:
        rays, _ = self.draw_rays(draws, setting, max_doppler_hz=1.0)
        bearing_rate = draws.symmetric(setting.users, 1)
        heading_rate = draws.symmetric(setting.users, rays.gain.shape[2])
        return RaySet(
            rays,
            bearing_rate.repeat_interleave(setting.user_antennas, 1),
            heading_rate.repeat_interleave(setting.user_antennas, 1),
        )

    def _faded(self, ray_set: RaySet, age: Tensor, setting: Setting) -> Tensor:
        """The channel of one set at ``age [sample, user, 1]``, in half lifetimes from its peak.

        Outside the ages from −1 to 1 it is zero.
        """
        rays, metres = ray_set.rays, age * self.lifetime_m / 2
        heading = rays.doppler_hz.double().acos()
        turn = ray_set.heading_rate * metres / self.distance_m
        # The path shortens by ∫cos(angle to the heading) over the metres moved. That angle goes
        # linearly from `heading` to `heading + turn`, which gives this closed form.
        nearer_m = metres * (heading + turn / 2).cos() * torch.sinc(turn / (2 * math.pi))
        cycles = (nearer_m * setting.carrier_hz / SPEED_OF_LIGHT).frac()
        envelope = (math.pi / 2 * age.clamp(-1, 1)).cos()
        moved = replace(
            rays,
            gain=rays.gain * (envelope * phasor(2 * math.pi * cycles)).to(rays.gain),
            azimuth=rays.azimuth + (ray_set.bearing_rate * metres / self.distance_m).float(),
            delay_s=rays.delay_s - (nearer_m / SPEED_OF_LIGHT).float(),
        )
        return moved.channel(setting.array, torch.zeros(1), setting.effective_band)


def _own_draws(draws: Draws, number: int) -> Draws:
    """Another stream for the same samples, which no earlier draw can shift."""
    return Draws((*draws.key, number), draws.indices, draws.device)
