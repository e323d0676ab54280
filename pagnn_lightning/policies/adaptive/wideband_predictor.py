"""Adaptive positional attention over beams, delays and Doppler shifts."""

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
from pagnn_lightning.policies.adaptive.doppler import MOTION_FEATURES, DopplerEvidence, Shape
from pagnn_lightning.policies.adaptive.spectrum import (
    FRAME_FEATURES,
    GUESS_ERROR_LOGIT,
    BeamDelayBlock,
    Context,
    SpectrumRound,
    first_guess,
    frame_side_information,
    limited,
)
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.predictor import Predictor, predict_each_user
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.solvers.beam_delays import BeamDelays, for_each_view
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.extrapolation import wiener_extrapolate


class WidebandAdaptivePredictor(Predictor):
    """Infers each user's spectrum over beams, delays and Doppler shifts, and predicts by it.

    It finds the beams and delays as :class:`WidebandAdaptiveEstimator` does, from the last eight
    soundings. Each beam at each delay then has its own Wiener filter over time. It needs the noise
    power, and one largest Doppler shift for all users. Its error covariance is the same on all
    subcarriers. It serves any array and any comb, and no weight is tied to a size.

    Args:
        width: The number of hidden features of a group of neighbouring beams and delays.
        layers: The number of residual blocks.
    """

    method = "wideband-adaptive-predictor"
    recipe = Recipe(learning_rate=0.003, batch_size=4, steps=2000)
    is_wideband = True
    serves_arrays = "any"
    revision = 1  # In revision 0, the solve stopped at its first small step.

    def __init__(self, width: int = 32, layers: int = 3) -> None:
        super().__init__()
        check_positive(width=width, layers=layers)
        self.context = Context(LINK_FEATURES + FRAME_FEATURES, width, array_axes=2)
        self.timing = nn.Linear(DELAY_FEATURES, width, bias=False)
        inputs = POWER_FEATURES + MOTION_FEATURES
        outputs = 2 + len(Shape._fields)  # A bin's power, the error of that guess, and its shape.
        self.round = SpectrumRound(
            inputs, outputs, width, layers, array_axes=2, block=BeamDelayBlock
        )

    def prediction(self, observation: Observation) -> Prediction:
        predict = partial(
            for_each_view,
            partial(self._predict, 2 * math.pi * observation.doppler, observation.horizon),
            lines=lines_of(observation.array),
            unknown_every=UNKNOWN_EVERY if self.training else 0,
        )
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
        _, outputs = self.round(state, features, grid, view.modes)
        level, guess_error, *shape = outputs.split(1, 1)

        guess = first_guess(features)
        spectrum = limited(guess + level, guess)[:, 0].exp()
        series = view.without_leakage(spectrum)
        recent, ahead = evidence.correlations(Shape(*shape))
        mean, error = wiener_extrapolate(
            series.unbind(1)[::-1],  # The latest subframe comes first.
            spectrum,
            [spectrum * correlation for correlation in recent],
            [spectrum * correlation for correlation in ahead],
        )
        # The filter takes the spectrum as known. This term is the error of having guessed it.
        error = error + (guess_error[:, 0] + GUESS_ERROR_LOGIT).sigmoid() * spectrum
        return view.from_bins(mean), view.covariance(error)


class WidebandAdaptivePrecoder(RobustPrecoder):
    """Predicts by :class:`WidebandAdaptivePredictor`, and takes the robust step for each group.

    It takes that predictor's arguments too, and the same weights serve both.

    Args:
        iterations: The number of updates in the robust step.
    """

    method = "wideband-adaptive"
    recipe = Recipe(learning_rate=0.003, batch_size=1, steps=2000)
    predictor_class = WidebandAdaptivePredictor
