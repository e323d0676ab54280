"""Adaptive positional attention for channel estimation, in O(N log N) per user."""

import math

import torch
from torch import nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.heads import (
    SpectrumWeight,
    VarianceFactor,
    departures_from_iid,
    summarize,
)
from pagnn_lightning.policies.adaptive.spectrum import (
    LOG_UNIT,
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    fit_features,
    limited,
    shape_features,
)
from pagnn_lightning.policies.base import FROM_DATA, Observation
from pagnn_lightning.policies.posterior import Estimate, ProbabilisticEstimator
from pagnn_lightning.radio.angular import to_angles
from pagnn_lightning.radio.axes import Axis, fold, unfold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.toeplitz import solve_spectrum

VECTOR = (Axis.ANTENNA,)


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
    splits_polarizations = True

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
        self.trust = SpectrumWeight(width)  # These two names are those in the stored weights.
        self.doubt = VarianceFactor(width)

    def posterior(self, observation: Observation) -> Estimate:
        grid = self.require_axes(self.array_axes, observation.array)
        noise_power = observation.noise_power
        srs = fold(observation.srs, VECTOR) / math.sqrt(noise_power)
        shrinkage = 1 / (1 + noise_power)  # The LMMSE estimator of i.i.d. fading.

        state = self.context(grid, math.log(noise_power) / LOG_UNIT)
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
                features = fit_features(residual, spectrum, grid)

        # A known spectrum s leaves the error s/(s + 1) at each angle, in units of the noise.
        error = log_spectrum.detach().sigmoid().flatten(1).mean(1, keepdim=True) + 1e-6
        departures = departures_from_iid(power(angles) * (1 - shrinkage), grid)
        summary = summarize(state, error / shrinkage, noise_power, departures)
        # Hedge between the spectrum and i.i.d. fading, as a mixture of the two priors would.
        weight = self.trust(summary, departures, observation.array.antennas)
        mean = weight * (srs - residual) + (1 - weight) * shrinkage * srs
        variance = torch.lerp(torch.full_like(error, shrinkage), error, weight.detach())
        variance = variance * self.doubt(summary.detach())
        return Estimate(
            unfold(mean * math.sqrt(noise_power), VECTOR, observation.srs.shape),
            unfold(variance * noise_power, VECTOR, observation.srs.shape),
        )
