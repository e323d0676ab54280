"""A deliberately varied source, for weights that must serve channels from any generator."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource, Rayleigh, SalehValenzuela
from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Truth
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.rays import Rays

RAYS = 10
GAIN_RANGE_DB = (-25.0, 9.0)  # A gain that is uniform in dB over this range has a mean of 1.


@dataclass(frozen=True)
class MixedChannels(ChannelSource):
    """Each user is i.i.d. Rayleigh, the paper's channel, or a random clustered environment.

    A random environment has clusters of unequal power, 1 to 10 rays in each, an RMS spread of
    0.3° to 12°, and sometimes a line of sight, a diffuse part or a path loss.

    Args:
        clusters: The most clusters in a random environment.
        paper_share: Of the users that are not Rayleigh, the share on the paper's channel.
        rayleigh_share: The share of Rayleigh users on a large array.
        rayleigh_antennas: The share grows by this / antennas, up to 0.8. A few antennas
            can't tell Rayleigh fading from rays, so only the prior keeps an estimator safe on it.
    """

    clusters: int = 10
    paper_share: float = 0.5
    rayleigh_share: float = 0.04
    rayleigh_antennas: float = 0.0

    def __post_init__(self) -> None:
        check_range("clusters", self.clusters, 1, 100)
        check_range("paper_share", self.paper_share, 0, 1)
        check_range("rayleigh_share", self.rayleigh_share, 0, 0.8)
        check_range("rayleigh_antennas", self.rayleigh_antennas, 0)

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        paper = SalehValenzuela().draw(draws, split, setting).channel
        rayleigh = Rayleigh().draw(draws, split, setting).channel
        rays = self._environment(draws, setting).channel(setting.array, setting.times_s)

        traits = draws.uniform(6, 1, setting.users, 1).unbind(1)  # Each broadcasts over antennas.
        is_rayleigh, is_paper, has_diffuse, diffuse, has_loss, loss = traits
        diffuse = torch.where(has_diffuse < 0.3, 10 ** (-3.5 * diffuse), 0)
        low, high = GAIN_RANGE_DB
        gain = torch.where(has_loss < 0.4, 10 ** ((low + (high - low) * loss) / 20), 1)
        varied = gain * ((1 - diffuse).sqrt() * rays + diffuse.sqrt() * rayleigh)
        clustered = torch.where(is_paper < self.paper_share, paper, varied)
        return Truth(torch.where(is_rayleigh < self._rayleigh(setting.array), rayleigh, clustered))

    def covariance(self, array: AntennaArray) -> Tensor:
        """Approximate: random environments count as the paper's, whose angles are as uniform."""
        share = self._rayleigh(array)
        clustered = SalehValenzuela().covariance(array)
        return share * Rayleigh().covariance(array) + (1 - share) * clustered

    def _rayleigh(self, array: AntennaArray) -> float:
        return min(0.8, self.rayleigh_share + self.rayleigh_antennas / array.antennas)

    def _environment(self, draws: Draws, setting: Setting) -> Rays:
        shape = (setting.users, self.clusters, RAYS)
        clusters, rays, spread, sector, has_sight, sight, is_unit = draws.uniform(
            7, setting.users, 1, 1
        ).unbind(1)
        across, up, fading = draws.uniform(3, *shape[:2], 1).unbind(1)
        offsets, gain = draws.complex_normal(2, *shape).unbind(1)
        heading = math.pi * draws.symmetric(*shape)

        cluster = torch.arange(self.clusters, device=gain.device)[:, None]
        ray = torch.arange(RAYS, device=gain.device)
        present = (cluster < clusters * self.clusters) & (ray < RAYS * rays.sqrt())
        share = torch.where(present | (cluster + ray == 0), 10 ** (-2 * fading), 0)
        gain = gain * (share / share.sum((2, 3), keepdim=True)).sqrt()
        # A line of sight is a first ray that holds a fixed part of the power.
        sight = torch.where(has_sight < 0.25, 0.3 + 0.7 * sight, 0)
        gain = torch.where(
            (cluster + ray == 0) & (sight > 0), gain.sgn() * sight.sqrt(), gain * (1 - sight).sqrt()
        )
        # Files are often normalised user by user.
        total = power(gain).sum((2, 3), keepdim=True)
        gain = torch.where(is_unit < 0.3, gain * total.rsqrt(), gain)

        # The clusters fill a sector around the first, which is anywhere.
        sector = (2 * sector).clamp(0.1, 1)
        spread = math.radians(0.3) * 40**spread
        tilt = 0.0 if setting.array.is_level else 1.0
        azimuth, elevation = (
            width * (place[:, :, :1] - 0.5 + sector * (place - 0.5) * (cluster > 0))
            for width, place in ((math.pi, across), (math.pi / 2, up))
        )
        return Rays(
            azimuth=(azimuth + math.sqrt(2) * spread * offsets.real).flatten(2),
            elevation=tilt * (elevation + spread * offsets.imag).flatten(2),
            gain=gain.flatten(2),
            doppler_hz=setting.max_doppler_hz * heading.cos().flatten(2),
        )
