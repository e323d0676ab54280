"""Methods with nothing to train, as thin wrappers of the solvers."""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Estimator, Observation, Precoder, SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.solvers.lmmse import wiener_predict
from pagnn_lightning.solvers.omp import omp
from pagnn_lightning.solvers.wmmse import wmmse


class LSEstimator(Estimator):
    """Least squares: the SRS itself."""

    method = "ls"

    def forward(self, observation: Observation) -> Tensor:
        return observation.srs


class LMMSEEstimator(Estimator):
    """C(C + σ²I)⁻¹r in each subframe, with the channel's long-term covariance C."""

    method = "lmmse"

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        strengths, modes = _eigenmodes(observation.prior, observation.array, srs.device)
        shrinkage = strengths / (strengths + observation.noise_power)
        modes = modes.to(srs.dtype)
        amplitudes = srs.movedim(1, -1) @ modes.conj()
        return ((amplitudes * shrinkage.to(srs.dtype)) @ modes.T).movedim(-1, 1)


class OMPEstimator(Estimator):
    """Orthogonal matching pursuit, stopped at the noise level.

    Args:
        oversampling: Atoms per antenna along each axis of the array. The paper uses 1.
    """

    method = "omp"

    def __init__(self, oversampling: int = 1) -> None:
        super().__init__()
        check_range("oversampling", oversampling, 1, 64)
        self.oversampling = oversampling
        self.name_variant(oversampled=oversampling > 1)

    def forward(self, observation: Observation) -> Tensor:
        grid = require_uniform(observation.array, "OMP").grid
        vectors = observation.srs.movedim(1, -1)
        estimate = omp(vectors.flatten(0, 2), grid, observation.noise_power, self.oversampling)
        return estimate.reshape(vectors.shape).movedim(-1, 1)


class IterativePrecoder(Precoder):
    """A precoder that ends in WMMSE.

    Args:
        iterations: WMMSE updates after the RZF start.
    """

    def __init__(self, iterations: int = 100) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations


class WMMSEPrecoder(IterativePrecoder):
    """WMMSE that takes the last subframe of the SRS as the true channel."""

    method = "wmmse"

    def forward(self, observation: Observation) -> Tensor:
        return wmmse(observation.srs[..., -1], observation.downlink_noise_power, self.iterations)


class OutdatedWMMSEPrecoder(IterativePrecoder):
    """WMMSE on the LMMSE estimate of the last sounded subframe, as if the channel stood still."""

    method = "wmmse-outdated"

    def forward(self, observation: Observation) -> Tensor:
        latest = replace(observation, srs=observation.srs[..., -1:])
        channel = LMMSEEstimator()(latest)[..., 0]
        return wmmse(channel, observation.downlink_noise_power, self.iterations)


class WienerPrecoder(IterativePrecoder):
    """A Wiener prediction of the downlink channel, then WMMSE with its error counted as noise."""

    method = "wiener"

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        strengths, modes = _eigenmodes(observation.prior, observation.array, srs.device)
        channel, error_variance = wiener_predict(
            srs, strengths, modes, observation.noise_power, observation.doppler, observation.horizon
        )
        return wmmse(channel, observation.downlink_noise_power + error_variance, self.iterations)


@lru_cache(maxsize=4)
def _eigenmodes(
    prior: SpatialPrior, array: AntennaArray, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The covariance's eigenvalues and eigenvectors, which serve every batch and SNR."""
    strengths, modes = torch.linalg.eigh(prior.covariance(array).to(device))
    return strengths.clamp(min=0), modes
