"""Classical estimators over antennas and subcarriers. Each subframe is estimated alone."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.classical.estimators import eigenmodes
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, SpatialPrior
from pagnn_lightning.radio.angular import grid_axes
from pagnn_lightning.radio.arrays import require_uniform
from pagnn_lightning.radio.axes import BAND_AXES
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.combs import Comb, for_each_pattern
from pagnn_lightning.solvers.lmmse import Factor, kronecker_wiener
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum


class WidebandEstimator(Estimator):
    """Works on the users who sound the same subcarriers, in units of the noise."""

    modelled_axes = BAND_AXES
    needs_full_srs = True

    def estimate(self, srs: Tensor, sounded: Tensor, observation: Observation) -> Tensor:
        """From ``[vector, antenna, subcarrier]`` and the mask ``[subcarrier]``."""
        raise NotImplementedError

    def forward(self, observation: Observation) -> Tensor:
        sounded = observation.sounded
        if sounded is None:
            sounded = torch.ones_like(observation.srs[:, :1], dtype=torch.bool, device="cpu")
        amplitude = math.sqrt(observation.noise_power)
        (estimate,) = for_each_pattern(
            lambda srs, sounded: [self.estimate(srs, sounded, observation)],
            observation.srs / amplitude,
            sounded,
        )
        return estimate * amplitude


class CellLMMSEEstimator(WidebandEstimator):
    """Wideband LMMSE with the cell's long-term covariances over antennas and over subcarriers.

    It takes the channel's covariance as their Kronecker product, and each subframe alone.
    """

    method = "cell-lmmse"

    def estimate(self, srs: Tensor, sounded: Tensor, observation: Observation) -> Tensor:
        return cell_wiener(observation, srs[:, None], sounded, None)[0]


class UserLMMSEEstimator(WidebandEstimator):
    """Wideband LMMSE with each user's own covariances over antennas and over subcarriers.

    Both are taken from the user's SRS in one subframe, and that over subcarriers is Toeplitz. The
    channel's covariance is their Kronecker product. It needs nothing about the array.
    """

    method = "user-lmmse"

    def estimate(self, srs: Tensor, sounded: Tensor, observation: Observation) -> Tensor:
        comb = Comb(srs, sounded)
        energies, modes = torch.linalg.eigh((comb.srs @ comb.srs.mH).to(torch.complex128))
        shares = (energies / comb.tones - 1).clamp(min=0).float()
        shares = shares / shares.mean(1, keepdim=True).clamp(min=1e-12)
        periodogram = power(torch.fft.fft(comb.srs, 2 * comb.tones)).mean(1) / comb.tones
        profile = (periodogram - 1).relu()  # Over the delays, without the noise.
        spectrum = (shares[..., None] * profile[:, None]).flatten(0, 1)
        rotated = (modes.to(srs).mH @ comb.srs).flatten(0, 1)  # [vector × mode, tone]
        grid = (comb.tones,)
        present = comb.present.to(srs.device)
        residual = solve_spectrum(spectrum, rotated, grid, present)
        mean = continued_mean(spectrum, rotated, residual, grid, present)
        return comb.on_subcarriers(modes.to(srs) @ mean.unflatten(0, srs.shape[:2]))


class ThresholdEstimator(WidebandEstimator):
    """A wideband estimator that applies a soft threshold in the angle-delay domain.

    Args:
        threshold: The threshold over the noise's standard deviation. With None, each user's is the
            one with the lowest Stein's unbiased risk estimate (SURE), which needs no tuning.
    """

    method = "threshold"

    def __init__(self, threshold: float | None = None) -> None:
        super().__init__()
        check_range("threshold", threshold or 0, 0)
        self.threshold = threshold

    def estimate(self, srs: Tensor, sounded: Tensor, observation: Observation) -> Tensor:
        comb = Comb(srs, sounded)
        grid = (*require_uniform(observation.array.panel, "A threshold").grid, comb.tones)
        panels = comb.srs.reshape(len(srs), -1, *grid)
        cells = torch.fft.fftn(panels, dim=grid_axes(grid), norm="ortho")
        sizes = cells.abs().flatten(1).clamp(min=1e-12)
        threshold = _sure_threshold(sizes) if self.threshold is None else self.threshold
        cells = cells * (1 - threshold / sizes).relu().view(cells.shape)
        mean = torch.fft.ifftn(cells, dim=grid_axes(grid), norm="ortho")
        return comb.on_subcarriers(mean.reshape(comb.srs.shape))


def _sure_threshold(sizes: Tensor) -> Tensor:
    """The t among ``[vector, cell]`` that minimises Σ min(|y|, t)² + Σ_{|y| > t} (2 − t/|y|)."""
    # Each sorted magnitude is tried as t. `above` counts the cells that are larger than it.
    candidates = sizes.double().sort(1).values
    above = torch.arange(candidates.shape[1] - 1, -1, -1, device=sizes.device)
    sum_of_inverses_above = (
        candidates.reciprocal().flip(1).cumsum(1).flip(1) - candidates.reciprocal()
    )
    risk = (
        candidates.square().cumsum(1)
        + above * (candidates.square() + 2)
        - candidates * sum_of_inverses_above
    )
    return candidates.gather(1, risk.argmin(1, keepdim=True)).to(sizes)


def cell_wiener(
    observation: Observation, srs: Tensor, sounded: Tensor, time: Factor | None
) -> tuple[Tensor, Tensor]:
    """:func:`kronecker_wiener` with the cell's covariances, on all subcarriers of the SRS."""
    band = Band(len(sounded), observation.subcarrier_spacing_hz)
    tones = tuple(sounded.nonzero().flatten().tolist())
    strengths, beams = eigenmodes(observation.prior, observation.array, srs.device)
    across = _band_factor(observation.prior, band, tones, srs.device)
    strengths = strengths / observation.noise_power
    return kronecker_wiener(srs[..., tones], strengths, beams, time, across)


@lru_cache(maxsize=16)
def _band_factor(
    prior: SpatialPrior, band: Band, tones: tuple[int, ...], device: torch.device
) -> Factor:
    if not hasattr(prior, "frequency_covariance"):
        raise InputError(f"{type(prior).__name__} has no frequency_covariance, which LMMSE needs.")
    cross = prior.frequency_covariance(band).to(device)[:, tones]
    return Factor.of(cross, cross[tones, :])
