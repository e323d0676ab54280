"""The time-varying Saleh-Valenzuela channel of the paper."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.radio.arrays import AntennaArray, phasor, plane_wave
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.devices import map_tensors
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.rays import Clusters, Rays, exponential, slants
from pagnn_lightning.radio.setting import Setting


@dataclass(frozen=True)
class SalehValenzuelaModel:
    """Clusters of equally strong rays. ``data.SalehValenzuela`` describes them and the fields."""

    clusters: int = 2
    rays: int = 5
    gain_variance: float = 1.0
    azimuth_range_deg: tuple[float, float] = (-90.0, 90.0)
    elevation_range_deg: tuple[float, float] = (-45.0, 45.0)
    angle_spread_deg: float = 5.0
    movement_range_deg: tuple[float, float] = (-180.0, 180.0)
    cluster_delay_s: float = 300e-9
    ray_delay_s: float = 30e-9
    cross_polar_db: float = 8.0
    user_sectors: bool = False

    def __post_init__(self) -> None:
        check_range("clusters", self.clusters, 1, 1000)
        check_range("rays", self.rays, 1, 1000)
        check_positive(gain_variance=self.gain_variance)
        check_range("angle_spread_deg", self.angle_spread_deg, 0, 180)
        check_range("cluster_delay_s", self.cluster_delay_s, 0, 1e-3)
        check_range("ray_delay_s", self.ray_delay_s, 0, 1e-3)
        check_range("cross_polar_db", self.cross_polar_db, -100, 100)
        for name in ("azimuth_range_deg", "elevation_range_deg", "movement_range_deg"):
            low, high = getattr(self, name)
            check_range(f"The start of {name}", low, -360, 360)
            check_range(f"The end of {name}", high, low, 360)
            object.__setattr__(self, name, (low, high))  # A list would not be hashable.

    def draw_rays(
        self, draws: Draws, setting: Setting, max_doppler_hz: float
    ) -> tuple[Rays, Clusters]:
        """Draw independent paths for each sample and user.

        A user's antennas are a randomly turned ULA at half a wavelength. Each has its own entry.
        """
        array, users, user_antennas = setting.array, setting.users, setting.user_antennas
        shape = (users, self.clusters, self.rays)
        spread = math.radians(self.angle_spread_deg)
        azimuth_draw, elevation_draw = draws.uniform(2, users, self.clusters).unbind(1)
        ray_azimuth_draw, ray_elevation_draw, movement_draw = draws.uniform(3, *shape).unbind(1)
        gain = draws.complex_normal(*shape)

        delay_s = torch.zeros_like(movement_draw)
        if setting.band:
            of_cluster = self.cluster_delay_s * exponential(draws.uniform(users, self.clusters, 1))
            delay_s = of_cluster + self.ray_delay_s * exponential(draws.uniform(*shape))
        if self.user_sectors:
            azimuth_draw = (
                azimuth_draw + torch.arange(users, device=azimuth_draw.device)[:, None]
            ) / users
        elevation_scale = (
            0.0 if array.is_level else 1.0
        )  # A level array sees all rays on the horizon.
        azimuth = _radians_in(self.azimuth_range_deg, azimuth_draw)
        elevation = elevation_scale * _radians_in(self.elevation_range_deg, elevation_draw)
        movement = _radians_in(self.movement_range_deg, movement_draw)
        rays = Rays(
            azimuth=(azimuth[..., None] + spread * (2 * ray_azimuth_draw - 1)).flatten(2),
            elevation=(
                elevation[..., None] + elevation_scale * spread * (2 * ray_elevation_draw - 1)
            ).flatten(2),
            gain=gain.flatten(2) * math.sqrt(self.gain_variance / (self.clusters * self.rays)),
            doppler_hz=max_doppler_hz * movement.cos().flatten(2),
            delay_s=delay_s.flatten(2),
        )
        if array.polarizations == 2:
            turns = draws.uniform(*shape).flatten(2)
            rays = replace(rays, slants=slants(torch.full_like(turns, self._leakage), turns))
        if user_antennas > 1:
            # The cosine of the angle between each ray and the axis of the user's array.
            axis_cosine = (movement.flatten(2) - math.pi * draws.symmetric(users, 1)).cos()
            places = torch.arange(user_antennas, device=axis_cosine.device)[:, None]
            gain = rays.gain[:, :, None] * phasor(math.pi * places * axis_cosine[:, :, None])
            rays = map_tensors(lambda values: values.repeat_interleave(user_antennas, 1), rays)
            rays = replace(rays, gain=gain.flatten(1, 2))
        return rays, Clusters(azimuth, elevation, spread, self.gain_variance)

    def covariance(self, array: AntennaArray) -> Tensor:
        """E[hhᴴ] over all angles, ``[antenna, antenna]``: J₀(π(n − n′)) for the paper's ULA."""
        if array.polarizations == 2:
            slant_correlation = (1 - self._leakage) / (1 + self._leakage)
            between = torch.tensor(
                [[1, slant_correlation], [slant_correlation, 1]], dtype=torch.complex128
            )
            return torch.kron(between, self.covariance(array.panel))
        lags = array.lags()
        azimuths, weights = self._angle_quadrature(self.azimuth_range_deg, lags)
        if array.is_level:
            elevations, elevation_weights = torch.zeros(1).double(), torch.ones(1).double()
        else:
            elevations, elevation_weights = self._angle_quadrature(self.elevation_range_deg, lags)
        correlation = torch.zeros(len(lags), dtype=torch.complex128)
        for elevation, elevation_weight in zip(elevations, elevation_weights, strict=True):
            for azimuth, weight in zip(azimuths.split(256), weights.split(256), strict=True):
                waves = plane_wave(lags, azimuth, elevation.expand_as(azimuth))
                correlation += (elevation_weight * weight).to(waves) @ waves
        return self.gain_variance * correlation[array.lag_index()]

    def frequency_covariance(self, band: Band) -> Tensor:
        """``[subcarrier, subcarrier]``, with 1 on the diagonal."""
        angular = 2j * math.pi * (band.frequencies_hz - band.frequencies_hz[0])
        cluster, ray = 1 + angular * self.cluster_delay_s, 1 + angular * self.ray_delay_s
        return band.covariance(1 / (cluster * ray))

    @property
    def _leakage(self) -> float:
        return 10 ** (-self.cross_polar_db / 10)

    def _angle_quadrature(
        self, range_deg: tuple[float, float], lags: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Angles and weights that integrate over a uniform centre plus a uniform offset."""
        low, high = np.radians(range_deg)
        spread = math.radians(self.angle_spread_deg)
        # The sum of two uniform angles has a trapezoidal density: rising, flat, falling.
        corners = np.sort([low - spread, low + spread, high - spread, high + spread])
        if corners[0] == corners[-1]:
            return torch.tensor([low]).double(), torch.ones(1).double()
        angles, weights = [], []
        for start, end, slope in zip(corners, corners[1:], (1, 0, -1), strict=False):
            nodes, node_weights = legendre_nodes(end - start, float(lags.norm(dim=-1).max()))
            angles.append(start + (end - start) * (nodes + 1) / 2)
            weights.append((end - start) * node_weights * (1 + slope * nodes) / (1 + abs(slope)))
        return torch.cat(angles), torch.cat(weights) / torch.cat(weights).sum()


def legendre_nodes(width: float, aperture_wavelengths: float) -> tuple[Tensor, Tensor]:
    """Enough Gauss-Legendre nodes in [−1, 1] to average plane waves over ``width`` radians.

    The weights sum to 1.
    """
    nodes, weights = roots_legendre(8 + math.ceil(2 * width * aperture_wavelengths))
    return torch.from_numpy(nodes), torch.from_numpy(weights / 2)


def _radians_in(range_deg: tuple[float, float], fraction: Tensor) -> Tensor:
    low, high = map(math.radians, range_deg)
    return low + (high - low) * fraction
