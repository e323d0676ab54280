"""LS, LMMSE and OMP."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.solvers.covariance import stein_gains
from pagnn_lightning.solvers.omp import omp


class LSEstimator(Estimator):
    """Least squares: the SRS itself."""

    method = "ls"
    uses = ()

    def forward(self, observation: Observation) -> Tensor:
        return observation.srs


class LMMSEEstimator(Estimator):
    """C(C + σ²I)⁻¹r in each subframe, with the channel's long-term covariance C."""

    method = "lmmse"
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        strengths, modes = eigenmodes(observation.prior, observation.array, srs.device)
        return _shrink(srs, modes, strengths / (strengths + observation.noise_power))


@dataclass(frozen=True, eq=False)
class ReceivedCovariance:
    """The eigenvalues and eigenvectors of Σ rrᴴ over ``count`` received vectors."""

    energies: Tensor
    modes: Tensor
    count: int

    @classmethod
    def of(cls, parts: Iterable[Tensor], antennas: int) -> "ReceivedCovariance":
        """From parts ``[vector, antenna]``. All-zero vectors don't count."""
        gram, count = torch.zeros(antennas, antennas, dtype=torch.complex128), 0
        for part in parts:
            vectors = part.to(torch.complex128)
            gram = gram.to(vectors) + vectors.T @ vectors.conj()
            count += int(vectors.any(1).sum())
        energies, modes = torch.linalg.eigh(gram)
        return cls(energies, modes, count)

    def covariance(self, array: AntennaArray) -> Tensor:
        return self.modes * (self.energies / max(self.count, 1)) @ self.modes.mH


class SampleLMMSEEstimator(Estimator):
    """LMMSE with the covariance of the SRS itself, shrunk so that it is no worse than LS.

    It needs nothing about the array. The covariance is that of the batch, or in
    :func:`pagnn_lightning.estimate` that of the whole input.
    """

    method = "sample-lmmse"
    uses = ("noise_power", "srs_covariance")
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation: Observation) -> Tensor:
        srs, received = observation.srs, observation.prior
        if not isinstance(received, ReceivedCovariance):
            received = ReceivedCovariance.of([srs], observation.array.antennas)
        gains = stein_gains(received.energies, received.count, observation.noise_power)
        return _shrink(srs, received.modes, gains)


class OMPEstimator(Estimator):
    """Orthogonal matching pursuit, stopped at the noise level.

    Args:
        oversampling: Atoms per antenna along each axis of the array. The paper uses 1.
    """

    method = "omp"
    splits_polarizations = True
    modelled_axes = (Axis.ANTENNA,)

    def __init__(self, oversampling: int = 1) -> None:
        super().__init__()
        check_range("oversampling", oversampling, 1, 64)
        self.oversampling = oversampling
        self.name_variant(oversampled=oversampling > 1)

    def forward(self, observation: Observation) -> Tensor:
        grid = require_uniform(observation.array, "OMP").grid
        return omp(observation.srs, grid, observation.noise_power, self.oversampling)


def _shrink(vectors: Tensor, modes: Tensor, gains: Tensor) -> Tensor:
    """Scale the part of ``[vector, antenna]`` along each mode, a column, by that mode's gain."""
    modes = modes.to(vectors)
    return (vectors @ modes.conj() * gains.to(vectors)) @ modes.T


@lru_cache(maxsize=4)
def eigenmodes(
    prior: SpatialPrior, array: AntennaArray, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The covariance's eigenvalues and eigenvectors, which serve every batch and SNR."""
    strengths, modes = torch.linalg.eigh(prior.covariance(array).to(device))
    return strengths.clamp(min=0), modes
