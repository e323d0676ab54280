"""Adaptive positional attention over beams, delays and Doppler shifts."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.policies.adaptive.delays import (
    POWER_FEATURES,
    UNKNOWN_EVERY,
    delay_side_information,
    link_side_information,
    power_features,
)
from pagnn_lightning.policies.adaptive.doppler import MOTION_FEATURES, DopplerEvidence, Shape
from pagnn_lightning.policies.adaptive.spectrum import (
    GUESS_ERROR_LOGIT,
    BeamDelayBlock,
    Context,
    SpectrumRound,
    first_guess,
    frame_side_information,
    limited,
)
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.estimator import Predictor
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.robust import RobustPrecoder, predict_each_user
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.solvers.beam_delays import BeamDelays, for_each_view
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.extrapolation import wiener_extrapolate

TOLERANCE = 1e-2  # Of the solve. A tenth of it gains 0.2 dB, and takes a fifth longer.


class BeamDelayNetwork(Policy):
    """The network that the wideband predictor and precoder share, weight for weight."""

    is_wideband = True
    serves_arrays = "any"

    def build(self, width: int, layers: int) -> None:
        check_positive(width=width, layers=layers)
        self.context = Context(8, width, array_axes=2)
        self.timing = nn.Linear(3, width, bias=False)
        inputs, outputs = POWER_FEATURES + MOTION_FEATURES, 2 + len(Shape._fields)
        self.round = SpectrumRound(inputs, outputs, width, layers, 2, BeamDelayBlock)

    def prediction(self, observation: Observation) -> Prediction:
        work = partial(self._predict, 2 * math.pi * observation.doppler, observation.horizon)
        lines, unknown_every = lines_of(observation.array), UNKNOWN_EVERY * self.training
        predict = partial(for_each_view, work, lines=lines, unknown_every=unknown_every)
        return predict_each_user(self, observation, predict)

    def _predict(
        self, doppler_rad: float, horizon: float, view: BeamDelays
    ) -> tuple[Tensor, Tensor]:
        """The mean ``[vector, port, subcarrier]`` and its error covariance, in noise units."""
        amplitudes, grid = view.amplitudes(), view.grid
        evidence = DopplerEvidence(amplitudes, view.modes, doppler_rad, horizon)
        features = torch.cat([power_features(view, amplitudes), evidence.features()], 1)
        frame = frame_side_information(
            math.log1p(doppler_rad), doppler_rad, evidence.subframes, horizon
        )
        state = self.context(grid, *link_side_information(view), *frame)
        state = state + self.timing(delay_side_information(view))
        level, guess_error, *shape = self.round(state, features, grid, view.modes)[1].split(1, 1)

        guess = first_guess(features)
        spectrum = limited(guess + level, guess)[:, 0].exp()
        latest_first = view.without_leakage(spectrum, view.tolerance(TOLERANCE)).unbind(1)[::-1]
        correlations = evidence.correlations(Shape(*shape))
        recent, ahead = ([spectrum * each for each in lags] for lags in correlations)
        mean, error = wiener_extrapolate(latest_first, spectrum, recent, ahead)
        # The filter takes the spectrum as known. This term is the error of having guessed it.
        error = error + (guess_error[:, 0] + GUESS_ERROR_LOGIT).sigmoid() * spectrum
        return view.from_bins(mean), view.covariance(error)


class WidebandAdaptivePredictor(BeamDelayNetwork, Predictor):
    """Infers each user's spectrum over beams, delays and Doppler shifts, and predicts by it.

    It serves any array and any comb, and no weight is tied to a size.

    Args:
        width: Hidden features of a cell of beams and delays.
        layers: Residual blocks.
    """

    method = "wideband-adaptive-predictor"
    recipe = Recipe(learning_rate=0.003, batch_size=4, steps=2000)

    def __init__(self, width: int = 32, layers: int = 3) -> None:
        super().__init__()
        self.build(width, layers)


class WidebandAdaptivePrecoder(BeamDelayNetwork, RobustPrecoder):
    """:class:`WidebandAdaptivePredictor`, then the robust step for each group of subcarriers.

    Args:
        width: Hidden features of a cell of beams and delays.
        layers: Residual blocks.
        iterations: Updates of the robust precoder.
    """

    method = "wideband-adaptive"
    recipe = Recipe(learning_rate=0.003, batch_size=1, steps=2000)

    def __init__(self, width: int = 32, layers: int = 3, iterations: int = 20) -> None:
        super().__init__(iterations)
        self.build(width, layers)

    def posterior(self, observation: Observation) -> Prediction:
        return self.prediction(observation)
