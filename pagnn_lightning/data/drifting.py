"""Long tracks whose paths drift, appear and fade.

Sionna has spatially consistent drops, but not TR 38.901's procedure for users who move on.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.data.sources import SalehValenzuela
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.rays import SPEED_OF_LIGHT, Rays
from pagnn_lightning.radio.setting import Setting


@dataclass(frozen=True)
class DriftingPaths(SalehValenzuela):
    """The paper's channel, in which one set of clusters fades in while the one before fades out.

    Meanwhile each ray's angle, delay and Doppler shift drift. The mean power stays 1.

    Args:
        lifetime_m: How far a user moves from a set's first sign to its last.
        distance_m: That of the scatterers, from both ends. It sets how fast the angles turn.
    """

    clusters: int = 4
    lifetime_m: float = 15.0
    distance_m: float = 50.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(lifetime_m=self.lifetime_m, distance_m=self.distance_m)

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        return Truth(self.channel_at(setting.times_s, draws, setting))

    def channel_at(self, times_s: Tensor, draws: Draws, setting: Setting) -> Tensor:
        """Any stretch of the tracks: ``[sample, antenna, user, time]``, then any subcarrier.

        It depends only on the draws' key and indices, so a long track can come piece by piece.
        """
        check_range("The first time", float(times_s.min()), 0)
        moved_m, sets, channels = times_s.double() * setting.speed_kmh / 3.6, {}, []
        # Each user is at its own point of the cycle.
        start = (
            Draws((*draws.key, 0), draws.indices, draws.device).uniform(setting.users, 1).double()
        )
        start = start.repeat_interleave(setting.user_antennas, 1)
        for metres in moved_m.tolist():
            age, parts = start + 2 * metres / self.lifetime_m, []  # In half lifetimes.
            first = math.floor(2 * metres / self.lifetime_m)
            for number in range(first, first + 3):
                if number not in sets:
                    own = Draws((*draws.key, 1 + number), draws.indices, draws.device)
                    link = setting.users, 1.0, bool(setting.band), setting.user_antennas
                    rays = self.draw_rays(own, setting.array, *link)[0]
                    sets[number] = (
                        rays,
                        own.symmetric(setting.users, 1),
                        own.symmetric(setting.users, rays.gain.shape[2]),
                    )
                parts.append(self._faded(*sets[number], age - number, setting))
            channels.append(torch.stack(parts).sum(0))
        return torch.cat(channels, 3)

    def _faded(
        self, rays: Rays, bearing: Tensor, turning: Tensor, age: Tensor, setting: Setting
    ) -> Tensor:
        """One set at an age from −1 to 1. Its ``doppler_hz`` is that over the largest."""
        bearing, turning = (
            x.repeat_interleave(setting.user_antennas, 1) for x in (bearing, turning)
        )
        metres = age * self.lifetime_m / 2
        heading, turn = rays.doppler_hz.double().acos(), turning * metres / self.distance_m
        # The distance that the path has shortened by, as its angle to the user's heading turns.
        nearer_m = metres * (heading + turn / 2).cos() * torch.sinc(turn / (2 * math.pi))
        cycles = (nearer_m * setting.carrier_hz / SPEED_OF_LIGHT).frac()
        envelope = (math.pi / 2 * age.clamp(-1, 1)).cos()
        moved = replace(
            rays,
            gain=rays.gain * (envelope * phasor(2 * math.pi * cycles)).to(rays.gain),
            azimuth=rays.azimuth + (bearing * metres / self.distance_m).float(),
            delay_s=None
            if rays.delay_s is None
            else rays.delay_s - (nearer_m / SPEED_OF_LIGHT).float(),
        )
        return moved.channel(setting.array, torch.zeros(1), setting.band)
