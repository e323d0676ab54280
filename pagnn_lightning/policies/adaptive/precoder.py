"""Adaptive positional attention for precoding: infer, predict, then precode robustly."""

from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.adaptive.predictor import AngleDopplerTracker, users_at_once
from pagnn_lightning.policies.base import FROM_DATA, Observation
from pagnn_lightning.policies.grouped import NOISE_MARGIN, require_room
from pagnn_lightning.policies.posterior import Amend, Prediction, ProbabilisticPrecoder
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.solvers.robust import ascend, second_moment


class AdaptivePrecoder(AngleDopplerTracker, ProbabilisticPrecoder):
    """:class:`AdaptivePredictor`, then the robust step. No weight is tied to a size.

    Args:
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features of an angle cell.
        layers: Residual blocks in each round.
        rounds: Passes that refine the spectrum, each seeing how well the last one fitted.
        doppler_shifts: D, the Doppler shifts that the spectrum is given on.
        iterations: Updates of the robust precoder.
        double_precision: Solve in float64. Float32 is faster, and is enough up to about 30 dB.
    """

    method = "adaptive"

    def __init__(
        self,
        array_axes: int = FROM_DATA,
        width: int = 64,
        layers: int = 3,
        rounds: int = 2,
        doppler_shifts: int = 8,
        iterations: int = 20,
        double_precision: bool = True,
    ) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations
        self.build(array_axes, width, layers, rounds, doppler_shifts, double_precision)

    def posterior(self, observation: Observation) -> Prediction:
        return self.prediction(observation)

    def precode_amended(self, observation: Observation, amend: Amend) -> Tensor:
        require_room(self, observation)
        srs, noise_power = observation.srs, NOISE_MARGIN * observation.downlink_noise_power
        precoders, step = [], max(1, users_at_once(srs) // srs.shape[Axis.USER])
        for rows in (slice(first, first + step) for first in range(0, max(len(srs), 1), step)):
            belief = amend(self.posterior(replace(observation, srs=srs[rows])), rows)
            moment = second_moment(belief.mean, belief.error_covariance)
            precoders.append(ascend(moment, belief.mean, noise_power, self.iterations))
        return torch.cat(precoders).to(srs.dtype)
