"""Adaptive positional attention for channel estimation, in O(N log N) per user."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.heads import (
    ShrinkageHead,
    VarianceHead,
    departures_from_iid,
    summarize,
)
from pagnn_lightning.policies.adaptive.spectrum import (
    LOG_UNIT,
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    fit_feature_count,
    fit_features,
    limited,
    shape_feature_count,
    shape_features,
)
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.angular import Grid, to_angles
from pagnn_lightning.radio.axes import Axis, fold, unfold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.toeplitz import solve_spectrum

VECTOR = (Axis.ANTENNA,)


class AdaptiveEstimator(Estimator):
    """This project's estimator, which infers each user's angular spectrum from its SRS.

    A network of circular convolutions corrects the SRS's periodogram into a spectrum. The estimate
    is the channel's conditional mean under that spectrum's covariance, which conjugate gradients
    find in O(N log N) for N antennas. It is blended with the LMMSE estimate for independent fading,
    which keeps it safe on channels with no structure.

    It takes each user and subframe alone, and gives its error variance too. It needs a ULA or a UPA
    and the noise power. No weight is tied to a size.

    Args:
        array_axes: The kind of array that it serves: 1 for a ULA, 2 for a UPA.
        width: The number of hidden features at each angle.
        layers: The number of residual blocks in each round.
        rounds: The number of passes that refine the spectrum. Each sees where the SRS holds more or
            less than the last one expected.
    """

    method = "adaptive"
    needs_full_srs = True
    recipe = Recipe(learning_rate=0.001)
    splits_polarizations = True
    gives = ("variance",)

    def __init__(
        self, array_axes: int = FROM_DATA, width: int = 48, layers: int = 3, rounds: int = 2
    ) -> None:
        super().__init__()
        check_range("array_axes", array_axes, 1, 2)
        check_positive(width=width, layers=layers, rounds=rounds)
        self.array_axes = array_axes
        self.context = Context(1, width, array_axes)
        self.rounds = nn.ModuleList()
        for number in range(rounds):
            inputs = fit_feature_count(array_axes) if number else shape_feature_count(array_axes)
            self.rounds.append(SpectrumRound(inputs, 1, width, layers, array_axes))
        # Stored weights have the two heads under these names.
        self.trust = ShrinkageHead(width)
        self.doubt = VarianceHead(width)

    def posterior(self, observation: Observation) -> Estimate:
        grid = self.require_axes(self.array_axes, observation.array)
        noise_power = observation.noise_power
        srs = fold(observation.srs, VECTOR) / math.sqrt(noise_power)
        shrinkage = 1 / (1 + noise_power)  # The LMMSE estimator of i.i.d. fading.

        state = self.context(grid, math.log(noise_power) / LOG_UNIT)
        angles = to_angles(srs, grid, angle_bins(grid))
        features = shape_features(angles[:, None], grid)
        state, log_spectrum, residual = refine_spectrum(
            self.rounds, state, features, srs, grid, offset=math.log(shrinkage)
        )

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


def refine_spectrum(
    rounds: nn.ModuleList,
    state: Tensor,
    features: Tensor,
    srs: Tensor,
    grid: Grid,
    solve: Callable[[Tensor, Tensor, Grid], Tensor] = solve_spectrum,
    together: int = 1,
    offset: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each round corrects the log spectrum, and sees what the last one left unexplained.

    Args:
        rounds: The :class:`SpectrumRound` layers.
        state: The first hidden state.
        features: The first round's input, ``[vector, feature, *bins]``.
        srs: ``[vector, entry]``, in units of the noise.
        grid: The shape that the entries unfold to.
        solve: Gives (C + I)⁻¹y from a spectrum, the SRS and the grid.
        together: How many consecutive vectors are the modes of one user.
        offset: Is added to the first guess of the log spectrum, which is from the periodogram.

    Returns:
        The last hidden state, the log spectrum ``[vector, 1, *bins]``, and the SRS less its
        posterior mean, ``[vector, entry]``.
    """
    guess = first_guess(features)
    log_spectrum = guess + offset
    for number, refine in enumerate(rounds, start=1):
        state, outputs = refine(state, features, grid, together)
        log_spectrum = limited(log_spectrum + outputs, guess)
        spectrum = log_spectrum[:, 0].exp()
        residual = solve(spectrum, srs, grid)
        if number < len(rounds):
            features = fit_features(residual.to(spectrum.dtype.to_complex()), spectrum, grid)
    return state, log_spectrum, residual
