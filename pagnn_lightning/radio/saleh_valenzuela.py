"""The time-varying Saleh-Valenzuela channel of the paper."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.radio.arrays import AntennaArray, plane_wave
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.rays import Clusters, Rays


@dataclass(frozen=True)
class SalehValenzuelaModel:
    """Clusters of equally strong rays. The defaults are the paper's.

    A level array sees every ray on the horizon, as in the paper. For any other array the
    elevations are drawn in the same way as the azimuths.

    Args:
        clusters: N_cl.
        rays: N_ray, the rays in each cluster.
        gain_variance: Variance of a ray's gain α, and so the mean power of a channel entry.
        azimuth_range_deg: Cluster centres are uniform in this range around broadside.
        elevation_range_deg: The same above the horizon.
        angle_spread_deg: Δφ. Rays are uniform within this angle on either side of the centre.
        movement_range_deg: The angle θ between a ray and the user's movement is uniform in it.
    """

    clusters: int = 2
    rays: int = 5
    gain_variance: float = 1.0
    azimuth_range_deg: tuple[float, float] = (-90.0, 90.0)
    elevation_range_deg: tuple[float, float] = (-45.0, 45.0)
    angle_spread_deg: float = 5.0
    movement_range_deg: tuple[float, float] = (-180.0, 180.0)

    def __post_init__(self) -> None:
        check_range("clusters", self.clusters, 1, 1000)
        check_range("rays", self.rays, 1, 1000)
        check_positive(gain_variance=self.gain_variance)
        check_range("angle_spread_deg", self.angle_spread_deg, 0, 180)
        for name in ("azimuth_range_deg", "elevation_range_deg", "movement_range_deg"):
            low, high = getattr(self, name)
            check_range(f"The start of {name}", low, -360, 360)
            check_range(f"The end of {name}", high, low, 360)
            object.__setattr__(self, name, (low, high))  # A list would not be hashable.

    def draw_rays(
        self, draws: Draws, array: AntennaArray, users: int, max_doppler_hz: float
    ) -> tuple[Rays, Clusters]:
        """Draw independent paths for each sample and user."""
        shape = (users, self.clusters, self.rays)
        spread = math.radians(self.angle_spread_deg)
        across, up = draws.uniform(2, users, self.clusters).unbind(1)
        ray_across, ray_up, heading = draws.uniform(3, *shape).unbind(1)
        gain = draws.complex_normal(*shape)

        tilt = 0.0 if array.is_level else 1.0
        azimuth = _radians_in(self.azimuth_range_deg, across)
        elevation = tilt * _radians_in(self.elevation_range_deg, up)
        movement = _radians_in(self.movement_range_deg, heading)
        rays = Rays(
            azimuth=(azimuth[..., None] + spread * (2 * ray_across - 1)).flatten(2),
            elevation=(elevation[..., None] + tilt * spread * (2 * ray_up - 1)).flatten(2),
            gain=gain.flatten(2) * math.sqrt(self.gain_variance / (self.clusters * self.rays)),
            doppler_hz=max_doppler_hz * movement.cos().flatten(2),
        )
        return rays, Clusters(azimuth, elevation, spread, self.gain_variance)

    def covariance(self, array: AntennaArray) -> Tensor:
        """E[hhᴴ] over all angles, ``[antenna, antenna]``: J₀(π(n − n′)) for the paper's ULA."""
        lags = array.lags()
        azimuths, weights = self._angle_quadrature(self.azimuth_range_deg, lags)
        elevations, elevation_weights = (
            (torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64))
            if array.is_level
            else self._angle_quadrature(self.elevation_range_deg, lags)
        )
        correlation = torch.zeros(len(lags), dtype=torch.complex128)
        for elevation, elevation_weight in zip(elevations, elevation_weights, strict=True):
            for azimuth, weight in zip(azimuths.split(256), weights.split(256), strict=True):
                waves = plane_wave(lags, azimuth, elevation.expand_as(azimuth))
                correlation += (elevation_weight * weight).to(waves) @ waves
        return self.gain_variance * correlation[array.lag_index()]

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
