"""Estimators that predict a later subframe, each user's from its own SRS."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

from torch import Tensor

from pagnn_lightning.policies.base import Input, Policy, SizeError
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.radio.axes import Axis, fold

MAX_COVARIANCE_ENTRIES = 2**26  # Users × antennas², since a precoder needs all users' covariances.
MAX_PREDICTED_ENTRIES = 2**21  # A user's antennas × subframes × subcarriers.
MAX_SOUNDINGS = 8  # Earlier ones are left out.
_AXES_OF_A_USER = (Axis.SUBFRAME, Axis.ANTENNA, Axis.SUBCARRIER)


class Predictor(Estimator):
    """An estimator of the subframe at the horizon. Define ``prediction``, or only ``posterior``."""

    predicts = True
    needs_full_srs = True
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "motion", "doppler")
    gives = ("variance",)

    def prediction(self, observation: Observation) -> Prediction:
        """The posterior, from SRS with five axes. A narrowband predictor gets one subcarrier."""
        raise NotImplementedError

    def posterior(self, observation: Observation) -> Estimate:
        estimate = self.prediction(observation).as_estimate()
        return Estimate(estimate.mean.to(observation.srs.dtype), estimate.error_variance)

    def samples_at_once(self, observation: Observation) -> int:
        """How many samples' error covariances a precoder should hold at a time."""
        return max(1, len(observation.srs))


def require_room(policy: Policy, observation: Observation) -> None:
    """Refuse sizes whose error covariances would not fit in memory."""
    _, antennas, users, *_ = observation.srs.shape
    if users * antennas**2 > MAX_COVARIANCE_ENTRIES:
        raise SizeError(
            f"{type(policy).__name__} takes at most {MAX_COVARIANCE_ENTRIES:,} users × antennas², "
            f"but is given {users} × {antennas}²."
        )


def can_predict(antennas: int, users: int, subframes: int, subcarriers: int) -> bool:
    """Whether one user's SRS is within ``MAX_PREDICTED_ENTRIES``, for any number of users."""
    return antennas * min(subframes, MAX_SOUNDINGS) * subcarriers <= MAX_PREDICTED_ENTRIES


def predict_each_user(
    policy: Policy, observation: Observation, predict: Callable[[Tensor, Tensor], Sequence[Tensor]]
) -> Prediction:
    """The posterior on a band, from a method for single users in units of the noise.

    ``predict`` maps the SRS ``[vector, subframe × port, subcarrier]`` and its mask
    ``[vector, 1, subcarrier]`` to the mean ``[vector, port, subcarrier]`` and its error covariance
    ``[vector, port, port]``. A vector is one user of one sample, and a port is an antenna.
    """
    require_room(policy, observation)
    srs, noise_power = observation.srs[..., -MAX_SOUNDINGS:, :], observation.noise_power
    samples, antennas, users, subframes, subcarriers = srs.shape
    if not can_predict(*srs.shape[1:]):
        raise SizeError(
            f"{type(policy).__name__} takes at most {MAX_PREDICTED_ENTRIES:,} antennas × subframes "
            f"× subcarriers, but is given {antennas} × {subframes} × {subcarriers}."
        )
    mean, error = predict(
        fold(srs, _AXES_OF_A_USER).flatten(1, 2) / math.sqrt(noise_power),
        fold(observation.steady_mask(), _AXES_OF_A_USER).flatten(1, 2),
    )
    return Prediction(
        mean.unflatten(0, (samples, users)).transpose(1, 2) * math.sqrt(noise_power),
        error.unflatten(0, (samples, users)) * noise_power,
    )
