"""LS, LMMSE and OMP."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import MAX_ANTENNAS, check_count, check_range
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.solvers.covariance import stein_gains
from pagnn_lightning.solvers.omp import all_atoms, omp, omp_from_pilots

LEAST_ATOM_POWER = 0.25  # Of the mean over all directions, in the long term.


class LSEstimator(Estimator):
    """The least-squares (LS) estimate, which is the SRS itself.

    With fewer pilots than antennas, it is the channel of least norm that explains them.
    """

    method = "ls"
    uses = ()

    def forward(self, observation: Observation) -> Tensor:
        srs, operator = observation.srs, observation.operator
        return operator.least_squares(operator.received(srs)) if operator else srs


class LMMSEEstimator(Estimator):
    """The linear minimum mean squared error (LMMSE) estimate C(C + σ²I)⁻¹r of each SRS vector r.

    C is the channel's long-term covariance, from the observation's ``prior``, and σ² is the noise
    power. With an operator the estimate is CΦᴴ(ΦCΦᴴ + σ²I)⁻¹y, which that SRS is already.
    """

    method = "lmmse"
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        if observation.operator:
            return srs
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
    needs_full_srs = True
    uses = ("noise_power", "srs_covariance")
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation: Observation) -> Tensor:
        srs, received = observation.srs, observation.prior
        if not isinstance(received, ReceivedCovariance):
            received = ReceivedCovariance.of([srs], observation.array.antennas)
        gains = stein_gains(received.energies, received.count, observation.noise_power)
        return _shrink(srs, received.modes, gains)


class OMPEstimator(Estimator):
    """Orthogonal matching pursuit (OMP) over the steering vectors of a ULA or a UPA.

    It stops when the residual has fallen to the noise power.

    Args:
        oversampling: The dictionary's atoms per antenna, along each axis of the array. The paper
            uses 1.
        most_atoms: The most atoms that it takes, whatever the residual. With None that is the
            number of antennas, or half the number of pilots if the link has an operator.
    """

    method = "omp"
    splits_polarizations = True
    modelled_axes = (Axis.ANTENNA,)

    def __init__(self, oversampling: int = 1, most_atoms: int | None = None) -> None:
        super().__init__()
        check_range("oversampling", oversampling, 1, 64)
        if most_atoms is not None:
            check_count("most_atoms", most_atoms, 1, MAX_ANTENNAS)
        self.oversampling, self.most_atoms = oversampling, most_atoms
        self.name_variant(oversampled=oversampling > 1)

    def forward(self, observation: Observation) -> Tensor:
        srs, noise_power, operator = observation.srs, observation.noise_power, observation.operator
        grid = require_uniform(observation.array, "OMP").grid
        if operator is None:
            return omp(srs, grid, noise_power, self.oversampling, self.most_atoms)
        atoms = upload(_likely_atoms(observation.prior, observation.array, self.oversampling), srs)
        most_atoms = self.most_atoms or max(1, operator.pilots // 2)
        matrix = upload(operator.matrix, srs)
        return omp_from_pilots(operator.received(srs), matrix, atoms, noise_power, most_atoms)


@constant
def _likely_atoms(prior: SpatialPrior, array: AntennaArray, oversampling: int) -> Tensor:
    """The steering vectors ``[atom, antenna]`` of the directions that channels come from.

    Few pilots can't tell the others apart from those, so they would only be mistaken for them.
    """
    atoms = all_atoms(require_uniform(array, "OMP").grid, oversampling)
    powers = (atoms.conj() @ prior.covariance(array) * atoms).sum(1).real
    return atoms[powers >= LEAST_ATOM_POWER * powers.mean()]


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
