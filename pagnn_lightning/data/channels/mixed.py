"""A deliberately varied source, for weights that must serve channels from any generator.

Random features are made from numbers that are uniform in [0, 1). One named ``*_coin`` decides
whether a user has a feature, and one named ``*_level`` is mapped to the feature's size.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.data.channels.sources import BandSource, Rayleigh, SalehValenzuela
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.jakes import rayleigh_fading
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.rays import Rays, exponential, slants
from pagnn_lightning.radio.setting import Setting

GAIN_RANGE_DB = (-25.0, 9.0)  # A gain that is uniform in dB over this range has a mean of 1.
# Delay spreads are log-uniform between these shares of the longest delay that the comb can tell.
DELAY_SPREAD_RANGE = (0.002, 0.15)
LONGEST_DELAY = 0.6  # With a comb, delays are squeezed below this share of that delay.
HEADING_SPREAD_RANGE = (0.05, 0.3)  # Of a cluster's rays at the user, in shares of the circle.
DIFFUSE_TAPS = 24
MAX_RAYLEIGH_SHARE = 0.8
# The shares of the random environments that have each feature.
LOS_SHARE = 0.25  # A line of sight (LOS).
DIFFUSE_SHARE = 0.3  # A diffuse part, of up to 35 dB below the whole.
LOSS_SHARE = 0.4  # A gain from GAIN_RANGE_DB.
UNIT_POWER_SHARE = 0.3  # A power of exactly 1, as in files that are normalised user by user.
SHUFFLED_SHARE = 0.02  # Subcarriers out of order.
SMEARED_SHARE = 0.6  # Delays that differ within a cluster.
ALIGNED_SHARE = 0.85  # Similar Doppler shifts within a cluster.
SLOW_SHARE = 0.2  # A speed below the link's.


@dataclass(frozen=True)
class MixedChannels(BandSource):
    """A varied source: each user has Rayleigh fading, the paper's channel, or random clusters.

    A random environment has clusters of unequal power, 1 to ``rays`` rays in each, an RMS spread of
    0.3° to 12°, and sometimes a line of sight, a diffuse part or a path loss.

    On a wideband link it also has its own delay spread and a narrower sector, and a few users have
    their subcarriers out of order. On a dual-polarised array it has a cross-polar ratio of up to
    15 dB. To predict such a link, a cluster's rays mostly have similar Doppler shifts, and some
    users are slower than the rest.

    Args:
        clusters: The most clusters in a random environment.
        paper_share: Of the users that are not Rayleigh, the share on the paper's channel.
        rayleigh_share: The share of Rayleigh users on a large array.
        rayleigh_antennas: On N antennas, that share grows by ``rayleigh_antennas`` / N, up to 0.8.
            A few antennas can't tell Rayleigh fading from rays, so an estimator is safe on it
            only if it has met enough of it in training.
        rays: The most rays in a cluster of a random environment.
    """

    clusters: int = 10
    paper_share: float = 0.5
    rayleigh_share: float = 0.04
    rayleigh_antennas: float = 0.0
    rays: int = 10

    def __post_init__(self) -> None:
        check_range("clusters", self.clusters, 1, 100)
        check_range("rays", self.rays, 1, 100)
        check_range("paper_share", self.paper_share, 0, 1)
        check_range("rayleigh_share", self.rayleigh_share, 0, MAX_RAYLEIGH_SHARE)
        check_range("rayleigh_antennas", self.rayleigh_antennas, 0)

    def check(self, setting: Setting) -> None:
        if setting.user_antennas > 1:
            raise InputError("The users of MixedChannels have one antenna.")

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        paper = SalehValenzuela().draw_band(draws, split, setting).channel
        rayleigh = Rayleigh().draw_band(draws, split, setting).channel
        environment = self._environment(draws, setting)
        rays = environment.channel(setting.array, setting.times_s, setting.effective_band)
        scatter = _scatter(draws, environment, setting) if setting.band else rayleigh

        each_user = (1, setting.users, 1, 1)
        uniform = draws.uniform(6, *each_user).unbind(1)
        rayleigh_coin, paper_coin, diffuse_coin, diffuse_level, loss_coin, loss_level = uniform
        diffuse = torch.where(diffuse_coin < DIFFUSE_SHARE, 10 ** (-3.5 * diffuse_level), 0)
        low, high = GAIN_RANGE_DB
        gain_db = low + (high - low) * loss_level
        gain = torch.where(loss_coin < LOSS_SHARE, 10 ** (gain_db / 20), 1)
        varied = gain * ((1 - diffuse).sqrt() * rays + diffuse.sqrt() * scatter)
        if setting.band:
            order = draws.uniform(1, 1, 1, setting.subcarriers).argsort().expand(varied.shape)
            is_shuffled = draws.uniform(*each_user) < SHUFFLED_SHARE
            varied = torch.where(is_shuffled, varied.gather(-1, order), varied)
        clustered = torch.where(paper_coin < self.paper_share, paper, varied)
        is_rayleigh = rayleigh_coin < self._rayleigh_share_on(setting.array)
        return Truth(torch.where(is_rayleigh, rayleigh, clustered))

    def covariance(self, array: AntennaArray) -> Tensor:
        """Approximate: random environments count as the paper's, whose angles are as uniform.

        :meta private:
        """
        share = self._rayleigh_share_on(array)
        clustered = SalehValenzuela().covariance(array)
        return share * Rayleigh().covariance(array) + (1 - share) * clustered

    def _rayleigh_share_on(self, array: AntennaArray) -> float:
        return min(
            MAX_RAYLEIGH_SHARE, self.rayleigh_share + self.rayleigh_antennas / array.antennas
        )

    def _environment(self, draws: Draws, setting: Setting) -> Rays:
        """Each user's random clusters. The numbers here are ``[sample, user, cluster, ray]``."""
        users, shape = setting.users, (setting.users, self.clusters, self.rays)
        uniform = draws.uniform(7, users, 1, 1).unbind(1)
        cluster_level, ray_level, spread_level, sector_level = uniform[:4]
        los_coin, los_level, unit_power_coin = uniform[4:]
        azimuth_level, elevation_level, weakness = draws.uniform(3, users, self.clusters, 1).unbind(
            1
        )
        offsets, gain = draws.complex_normal(2, *shape).unbind(1)
        heading = math.pi * draws.symmetric(*shape)

        cluster = torch.arange(self.clusters, device=gain.device)[:, None]
        ray = torch.arange(self.rays, device=gain.device)
        is_first = (cluster == 0) & (ray == 0)
        has_cluster = cluster < cluster_level * self.clusters
        has_ray = ray < self.rays * ray_level.sqrt()
        is_present = has_cluster & has_ray
        # A cluster is 0 to 20 dB weaker than the strongest possible.
        share = torch.where(is_present | is_first, 10 ** (-2 * weakness), 0)
        gain = gain * (share / share.sum((2, 3), keepdim=True)).sqrt()
        # A line of sight is a first ray that holds a fixed part of the power.
        los_power = torch.where(los_coin < LOS_SHARE, 0.3 + 0.7 * los_level, 0)
        is_los = is_first & (los_power > 0)
        gain = torch.where(is_los, gain.sgn() * los_power.sqrt(), gain * (1 - los_power).sqrt())
        total = power(gain).sum((2, 3), keepdim=True)
        gain = torch.where(unit_power_coin < UNIT_POWER_SHARE, gain * total.rsqrt(), gain)

        azimuth_scale: Tensor | float = 1
        elevation_scale: Tensor | float = 1
        doppler, delay_s = heading.cos(), torch.zeros_like(heading)
        if setting.band:
            # A cell's mast sees its users within far smaller angles than the paper's array does.
            azimuth_scale = 0.2 ** draws.uniform(users, 1, 1)
            elevation_scale = 0.03 ** draws.uniform(users, 1, 1)
            if setting.horizon:
                doppler = _doppler_shares(draws, heading)
            delay_s = _delays_s(draws, weakness, self.rays, setting.band).masked_fill(is_los, 0)

        sector = (2 * sector_level).clamp(0.1, 1)  # Its width, as a share of all angles.
        cluster_azimuth = math.pi * _around_first(azimuth_level, sector * azimuth_scale)
        cluster_elevation = math.pi / 2 * _around_first(elevation_level, sector * elevation_scale)
        spread = math.radians(0.3) * 40**spread_level  # Log-uniform from 0.3° to 12°.
        azimuth = cluster_azimuth + math.sqrt(2) * spread * offsets.real
        elevation = cluster_elevation + spread * elevation_scale * offsets.imag
        if setting.array.is_level:
            elevation = torch.zeros_like(elevation)
        paths = Rays(
            azimuth=azimuth.flatten(2),
            elevation=elevation.flatten(2),
            gain=gain.flatten(2),
            doppler_hz=setting.max_doppler_hz * doppler.flatten(2),
            delay_s=delay_s.flatten(2),
        )
        if setting.array.polarizations == 2:
            leakage = 10 ** (-1.5 * draws.uniform(users, 1, 1)) * ~is_los
            paths = replace(paths, slants=slants(leakage, draws.uniform(*shape)).flatten(2, 3))
        return paths


def _around_first(levels: Tensor, width: Tensor) -> Tensor:
    """The clusters' angles as shares of the whole range, ``[sample, user, cluster, 1]``.

    The first is anywhere from −1/2 to 1/2, and the others fill a sector of ``width`` around it.
    """
    first = levels[:, :, :1] - 0.5
    offsets = width * (levels - 0.5)
    offsets[:, :, 0] = 0
    return first + offsets


def _doppler_shares(draws: Draws, heading: Tensor) -> Tensor:
    """Each ray's Doppler shift over the largest, ``[sample, user, cluster, ray]``.

    A cluster's rays mostly reach the user from one side, and so do some users' clusters.
    """
    users, clusters = heading.shape[1:3]
    spread_level, sector_level, slow_coin, slow_speed = draws.uniform(4, users, 1, 1).unbind(1)
    side = math.pi * draws.symmetric(users, 1, 1)
    half_angle = math.pi * (0.2 + 1.6 * sector_level).clamp(max=1)
    centre = side + half_angle * draws.symmetric(users, clusters, 1)
    low, high = HEADING_SPREAD_RANGE
    narrow = low * (high / low) ** (spread_level / ALIGNED_SHARE)
    spread = torch.where(spread_level < ALIGNED_SHARE, narrow, 1)
    speed = torch.where(slow_coin < SLOW_SHARE, slow_speed, 1)
    return speed * (centre + spread * heading).cos()


def _delays_s(draws: Draws, weakness: Tensor, rays: int, band: Band) -> Tensor:
    """Each ray's delay, ``[sample, user, cluster, ray]``. Weaker clusters tend to come later."""
    users, clusters = weakness.shape[1:3]
    spread_level, smear_coin, smear_level = draws.uniform(3, users, 1, 1).unbind(1)
    # In units of the delay spread. A cluster's power, 10^(−2·weakness), is exp(−4.6·weakness), so
    # the power falls about exponentially with the delay.
    cluster_delays = 4.6 * weakness * (0.5 + draws.uniform(users, clusters, 1))
    mean_ray_delay = torch.where(smear_coin < SMEARED_SHARE, 0.5 * 0.01**smear_level, 0)
    delays = cluster_delays + mean_ray_delay * exponential(draws.uniform(users, clusters, rays))
    # From here on, in shares of the longest delay that the comb can tell.
    low, high = DELAY_SPREAD_RANGE
    delays = delays * low * (high / low) ** spread_level.sqrt()
    if band.comb > 1:
        delays = LONGEST_DELAY * (delays / LONGEST_DELAY).tanh()
    return delays / (band.comb * band.subcarrier_spacing_hz)


def _scatter(draws: Draws, rays: Rays, setting: Setting) -> Tensor:
    """A diffuse part: independent from antenna to antenna, and within the rays' delays."""
    sizes = (setting.array.antennas, setting.users * DIFFUSE_TAPS)
    taps = rayleigh_fading(draws, *sizes, setting.times_s, setting.max_doppler_hz)
    taps = taps.unflatten(2, (setting.users, -1)).mT / math.sqrt(DIFFUSE_TAPS)
    delay_s = rays.delay_s.amax(2, keepdim=True) * draws.uniform(setting.users, DIFFUSE_TAPS) ** 2
    return torch.einsum("snktp,skpf->snktf", taps, setting.effective_band.response(delay_s))
