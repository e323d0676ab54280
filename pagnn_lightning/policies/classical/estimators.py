"""LS, LMMSE and OMP."""

from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Estimator, Observation
from pagnn_lightning.policies.observation import SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.solvers.omp import omp


class LSEstimator(Estimator):
    """Least squares: the SRS itself."""

    method = "ls"

    def forward(self, observation: Observation) -> Tensor:
        return observation.srs


class LMMSEEstimator(Estimator):
    """C(C + σ²I)⁻¹r in each subframe, with the channel's long-term covariance C."""

    method = "lmmse"
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        strengths, modes = eigenmodes(observation.prior, observation.array, srs.device)
        shrinkage = strengths / (strengths + observation.noise_power)
        modes = modes.to(srs.dtype)
        return (srs @ modes.conj() * shrinkage.to(srs.dtype)) @ modes.T


class OMPEstimator(Estimator):
    """Orthogonal matching pursuit, stopped at the noise level.

    Args:
        oversampling: Atoms per antenna along each axis of the array. The paper uses 1.
    """

    method = "omp"
    modelled_axes = (Axis.ANTENNA,)

    def __init__(self, oversampling: int = 1) -> None:
        super().__init__()
        check_range("oversampling", oversampling, 1, 64)
        self.oversampling = oversampling
        self.name_variant(oversampled=oversampling > 1)

    def forward(self, observation: Observation) -> Tensor:
        grid = require_uniform(observation.array, "OMP").grid
        return omp(observation.srs, grid, observation.noise_power, self.oversampling)


@lru_cache(maxsize=4)
def eigenmodes(
    prior: SpatialPrior, array: AntennaArray, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The covariance's eigenvalues and eigenvectors, which serve every batch and SNR."""
    strengths, modes = torch.linalg.eigh(prior.covariance(array).to(device))
    return strengths.clamp(min=0), modes
