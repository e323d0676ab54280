"""Adaptive positional attention over beams and delays, in O(S log S) for S subcarriers."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.policies.adaptive.delays import (
    DELAY_FEATURES,
    LINK_FEATURES,
    POWER_FEATURES,
    UNKNOWN_EVERY,
    delay_side_information,
    link_side_information,
    power_features,
)
from pagnn_lightning.policies.adaptive.estimator import refine_spectrum
from pagnn_lightning.policies.adaptive.heads import SubcarrierVariance
from pagnn_lightning.policies.adaptive.spectrum import (
    BeamDelayBlock,
    Context,
    SpectrumRound,
    fit_feature_count,
)
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.axes import BAND_AXES, fold, unfold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beam_delays import BeamDelays, for_each_view
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum

# Above this linear SNR, filling in a comb magnifies rounding so much that the solve needs float64.
MAX_FLOAT32_SNR = 1e4


class WidebandAdaptiveEstimator(Estimator):
    """Infers each user's spectrum over beams and delays from its SRS, on any array and any comb.

    The beams come from a Fourier transform along the panel's longer side, and from the eigenvectors
    of the user's own covariance across the other side and the polarisations. An unknown array has
    eigenvectors alone. The strongest path is moved to delay 0, so a timing offset changes nothing.
    The estimate is the conditional mean under the spectrum's covariance, found by conjugate
    gradients, and it fills in the subcarriers that are not sounded.

    It takes each user and subframe alone, and gives its error variance too. No weight is tied to a
    size.

    Args:
        width: The number of hidden features of a group of neighbouring beams and delays.
        layers: The number of residual blocks in each round.
        rounds: The number of passes that refine the spectrum. Each sees where the SRS holds more or
            less than the last one expected.
    """

    method = "wideband-adaptive"
    needs_full_srs = True
    recipe = Recipe(learning_rate=0.003, batch_size=4)
    is_wideband = True
    serves_arrays = "any"
    gives = ("variance",)
    revision = 1  # In revision 0, the solve stopped at its first small step.

    def __init__(self, width: int = 32, layers: int = 3, rounds: int = 1) -> None:
        super().__init__()
        check_positive(width=width, layers=layers, rounds=rounds)
        self.context = Context(LINK_FEATURES, width, array_axes=2)
        self.timing = nn.Linear(DELAY_FEATURES, width, bias=False)
        self.rounds = nn.ModuleList()
        for number in range(rounds):
            inputs = fit_feature_count(array_axes=2) if number else POWER_FEATURES
            self.rounds.append(
                SpectrumRound(inputs, 1, width, layers, array_axes=2, block=BeamDelayBlock)
            )
        self.variance = SubcarrierVariance(width)

    def posterior(self, observation: Observation) -> Estimate:
        noise_power, shape = observation.noise_power, observation.srs.shape
        mean, variance = for_each_view(
            self._denoise,
            fold(observation.srs, BAND_AXES) / math.sqrt(noise_power),
            fold(observation.mask(), BAND_AXES),
            lines_of(observation.array),
            UNKNOWN_EVERY if self.training else 0,
        )
        return Estimate(
            unfold(mean * math.sqrt(noise_power), BAND_AXES, shape),
            unfold(variance * noise_power, BAND_AXES, shape),
        )

    def _denoise(self, view: BeamDelays) -> tuple[Tensor, Tensor]:
        """The mean ``[vector, port, subcarrier]`` and its error variance, in noise units."""
        srs, grid, comb = view.srs[:, 0], view.grid, view.comb
        state = self.context(grid, *link_side_information(view))
        state = state + self.timing(delay_side_information(view))
        features = power_features(view, view.amplitudes())
        vectors = len(srs) // view.modes
        may_need_double = not (self.training or srs.is_meta or comb.is_whole)
        if may_need_double and power(srs).reshape(vectors, -1).mean(1).max() > MAX_FLOAT32_SNR:
            srs = srs.to(torch.complex128)
        solve = partial(solve_spectrum, present=view.present, tolerance=view.tolerance)
        state, log_spectrum, residual = refine_spectrum(
            self.rounds, state, features, srs, grid, solve, view.modes
        )
        if comb.is_whole:
            mean = (srs - residual).unflatten(1, grid)
        else:
            mean = continued_mean(log_spectrum[:, 0].exp(), srs, residual, grid, view.present)
        mean = mean.to(view.srs)
        # A known spectrum s leaves the error s/(s + 1) in each bin.
        error = log_spectrum.detach().sigmoid().reshape(vectors, -1).mean(1, keepdim=True)
        state = state.detach().reshape(vectors, -1, state.shape[-1]).mean(1)
        on_tones = mean.detach()[..., : comb.tones].reshape(vectors, -1, comb.tones)
        return view.on_ports(mean), self.variance(state, error, on_tones, comb)[:, None]
