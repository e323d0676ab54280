"""A Gaussian-mixture estimator, through the optional ``gmm-estimator`` package."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_positive, check_sizes, import_extra
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis, fold


class GMMEstimator(Estimator):
    """The conditional mean under a Gaussian mixture model (GMM), which is fitted by EM.

    The components have zero means and circulant covariances, or block-circulant ones for a UPA. The
    model serves only the array that it was fitted on. It needs the extra ``gmm``.

    Args:
        antennas: The number of antennas, N.
        components: The number of Gaussians in the mixture.
        max_iterations: The most iterations of expectation maximisation (EM).
    """

    method = "gmm"
    needs_full_srs = True
    recipe = Recipe(batch_size=50_000, steps=1)
    learns_by = "fit"
    modelled_axes = (Axis.ANTENNA,)
    shares: Tensor
    spectra: Tensor
    rows: Tensor

    def __init__(
        self, antennas: int = FROM_DATA, components: int = 128, max_iterations: int = 100
    ) -> None:
        super().__init__()
        check_sizes(antennas=antennas)
        check_positive(components=components, max_iterations=max_iterations)
        import_extra("gmm_estimator", "gmm")
        self.max_iterations = max_iterations
        self.register_buffer("shares", torch.full((components,), 1 / components))
        self.register_buffer("spectra", torch.ones(components, antennas))
        self.register_buffer("rows", torch.tensor(1))

    def fit(self, channel: Tensor, array: AntennaArray) -> None:
        uniform = require_uniform(array, "GMMEstimator")
        vectors = fold(channel, self.modelled_axes)
        if len(vectors) < len(self.shares):
            raise InputError(
                f"{len(self.shares)} components need at least as many channels, but the batch "
                f"has {len(vectors)}; raise --data.batch_size."
            )
        mixture = self._mixture(uniform.grid).fit(vectors.cpu().numpy().astype(complex))
        spectra = mixture.covariances_fft_ if uniform.is_level else mixture.covariances_fft2_
        self.shares.copy_(torch.from_numpy(mixture.weights_))
        self.spectra.copy_(torch.from_numpy(spectra.real))
        self.rows.fill_(uniform.rows)

    def forward(self, observation: Observation) -> Tensor:
        array = require_uniform(observation.array, "GMMEstimator")
        self.require_size("antennas", self.spectra.shape[1], array.antennas)
        self.require_size("rows", int(self.rows), array.rows)
        mixture = self._mixture(array.grid)
        mixture.n_features_in_ = array.antennas
        mixture.weights_ = self.shares.double().cpu().numpy()
        mixture.covariances_fft_ = mixture.covariances_fft2_ = self.spectra.double().cpu().numpy()
        mixture.means_fft_ = mixture.means_fft2_ = np.zeros(self.spectra.shape, complex)
        srs, noise = observation.srs, observation.noise_power * np.eye(array.antennas)
        return torch.from_numpy(mixture.estimate(srs.cpu().numpy(), noise)).to(srs).view_as(srs)

    def _mixture(self, grid: Grid) -> Any:
        return import_extra("gmm_estimator", "gmm").GmmEstimator(
            n_components=len(self.shares),
            covariance_type="circulant" if len(grid) == 1 else "block-circulant",
            blocks=None if len(grid) == 1 else grid,
            zero_mean=True,
            init_params="random",
            max_iter=self.max_iterations,
            random_state=torch.initial_seed() % 2**32,
        )
