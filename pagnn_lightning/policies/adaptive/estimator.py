"""Adaptive positional attention for channel estimation, in O(N log N) per user."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.spectrum import (
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    limited,
    shape_features,
)
from pagnn_lightning.policies.base import FROM_DATA, Observation
from pagnn_lightning.policies.posterior import Estimate, ProbabilisticEstimator
from pagnn_lightning.radio.angular import Grid, grid_axes, to_angles
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.toeplitz import solve_spectrum

# How fast each whiteness test forgets long lags. Rays show at all lags, clusters at short ones.
LAG_DECAYS = (0.0, 6.0, 24.0)


class AdaptiveEstimator(ProbabilisticEstimator):
    """Infers each user's angular spectrum from its SRS. No weight is tied to a size.

    Each subframe is estimated alone.

    Args:
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features of an angle cell.
        layers: Residual blocks in each round.
        rounds: Passes that refine the spectrum, each seeing what the last one left unexplained.
    """

    method = "adaptive"

    def __init__(
        self, array_axes: int = FROM_DATA, width: int = 48, layers: int = 3, rounds: int = 2
    ) -> None:
        super().__init__()
        check_range("array_axes", array_axes, 1, 2)
        check_positive(width=width, layers=layers, rounds=rounds)
        self.array_axes = array_axes
        self.context = Context(1, width, array_axes)
        shape = 1 + 2 * array_axes
        self.rounds = nn.ModuleList(
            SpectrumRound(inputs, 1, width, layers, array_axes)
            for inputs in [shape, *[2 * shape + 2] * (rounds - 1)]
        )
        self.trust = _head(width)
        self.doubt = _head(width)

    def posterior(self, observation: Observation) -> Estimate:
        grid = self.require_axes(self.array_axes, observation.array)
        noise_power = observation.noise_power
        vectors = observation.srs.movedim(1, -1)  # [sample, user, subframe, antenna]
        srs = vectors.flatten(0, 2) / math.sqrt(noise_power)
        shrinkage = 1 / (1 + noise_power)  # The LMMSE estimator of i.i.d. fading.

        state = self.context(grid, math.log(noise_power) / 4)
        angles = to_angles(srs, grid, angle_bins(grid))
        features = shape_features(angles[:, None], grid)
        guess = first_guess(features)
        log_spectrum = guess + math.log(shrinkage)
        for number, refine in enumerate(self.rounds, start=1):
            state, outputs = refine(state, features, grid)
            log_spectrum = limited(log_spectrum + outputs, guess)
            spectrum = log_spectrum[:, 0].exp()
            residual = solve_spectrum(spectrum, srs, grid)
            if number < len(self.rounds):
                features = _fit_features(residual, spectrum, grid)

        # Hedge between the spectrum and i.i.d. fading, as a mixture of the two priors would.
        known = log_spectrum.detach().sigmoid().flatten(1).mean(1, keepdim=True) + 1e-6
        excess = _departures_from_iid(power(angles) * (1 - shrinkage), grid)
        summary = torch.cat([_summary(state, known / shrinkage, noise_power), excess.asinh()], 1)
        log_odds = 2 * self.trust(summary).float() + excess[:, 1:].mean(1, keepdim=True)
        trust = (log_odds - (0 if self.training else _caution(srs.shape[1]))).sigmoid()
        mean = trust * (srs - residual) + (1 - trust) * shrinkage * srs
        # A known spectrum leaves the error s/(s + 1) at each angle. The network corrects that.
        variance = torch.lerp(torch.full_like(known, shrinkage), known, trust.detach())
        variance = variance * (3 * self.doubt(summary.detach()).float().tanh()).exp()
        return Estimate(
            (mean * math.sqrt(noise_power)).reshape(vectors.shape).movedim(-1, 1),
            (variance * noise_power).reshape(vectors.shape[:3])[:, None],
        )


def _caution(antennas: int) -> float:
    """Extra prior log-odds for i.i.d. fading outside training, fitted on validation data.

    At a low SNR they keep the loss on such channels small, and they cost nothing where the SRS
    shows its structure. The smallest arrays are trained to be cautious enough.
    """
    return max(-0.5, 2.2 * (1 - 10 / antennas))


def _head(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width + 4 + len(LAG_DECAYS), 32), nn.SiLU(), nn.Linear(32, 1))


def _summary(state: Tensor, occupancy: Tensor, noise_power: float) -> Tensor:
    """One vector for each user: its mean state, how full its spectrum is, the SNR and N."""
    cells = rms_norm(state, state.shape[-1:], eps=1.0).flatten(1, -2)
    link = occupancy.new_tensor([math.log(noise_power), math.log(cells.shape[1] / 32)])
    return torch.cat([cells.mean(1), occupancy.log() / 2, link.expand(len(cells), -1) / 4], 1)


def _departures_from_iid(periodogram: Tensor, grid: Grid) -> Tensor:
    """Z-scores of the power, and of the correlation between antennas: ``[vector, test]``.

    The periodogram ``[vector, *bins]`` is scaled to a mean of 1 under i.i.d. unit-power fading.
    """
    antennas = math.prod(grid)
    correlation = torch.fft.ifftn(periodogram, dim=grid_axes(grid)).flatten(1)
    level = correlation[:, :1].real
    axes = zip(periodogram.shape[1:], grid, strict=True)
    lags = [torch.fft.fftfreq(bins, size / bins, device=level.device).abs() for bins, size in axes]
    reach = torch.stack(torch.meshgrid(lags, indexing="ij")).flatten(1)[:, 1:]  # In apertures.
    overlap = (1 - reach).clamp(min=0).prod(0)
    weights = (-reach.sum(0)[:, None] * level.new_tensor(LAG_DECAYS)).exp()
    excess = antennas * power(correlation[:, 1:] / (level + 1e-12)) - overlap
    scatter = (2 * (overlap[:, None] * weights).square().sum(0) + 1e-12).sqrt()
    return torch.cat([(level - 1) * math.sqrt(antennas), excess @ weights / scatter], 1)


def _fit_features(residual: Tensor, spectrum: Tensor, grid: Grid) -> Tensor:
    """The spectrum so far, and each angle's amplitude with the other angles' leakage removed."""
    beams = to_angles(residual, grid, angle_bins(grid))[:, None]
    expected = 1 + spectrum[:, None]
    parts = [
        shape_features(beams * expected, grid),
        shape_features(2 * beams * expected.sqrt(), grid),
        expected.log() / 4,
        power(beams).log1p(),
    ]
    return torch.cat(parts, 1)
