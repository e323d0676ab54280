"""What the wideband predictors and precoders share: each user's belief, and the robust step."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Observation, Policy, SizeError
from pagnn_lightning.policies.posterior import Amend, Prediction, ProbabilisticPrecoder
from pagnn_lightning.radio.axes import Axis, fold
from pagnn_lightning.solvers.robust import group_precoder

MAX_COVARIANCE_ENTRIES = 2**26  # All of a sample's users' are needed together.
MAX_TRACKED_ENTRIES = 2**21  # A user's antennas × subframes × subcarriers.
MAX_SOUNDINGS = 8  # Earlier ones are left out.
# The rate of the expected powers overrates a weak, uncertain user. Assuming more noise offsets it.
NOISE_MARGIN = 1.25
_OF_A_USER = (Axis.SUBFRAME, Axis.ANTENNA, Axis.SUBCARRIER)


def require_room(policy: Policy, observation: Observation) -> None:
    """Refuse sizes whose error covariances would not fit in memory."""
    _, antennas, users, *_ = observation.srs.shape
    if users * antennas**2 > MAX_COVARIANCE_ENTRIES:
        raise SizeError(
            f"{type(policy).__name__} takes at most {MAX_COVARIANCE_ENTRIES:,} users × antennas², "
            f"but is given {users} × {antennas}²."
        )


def can_track(antennas: int, users: int, subframes: int, subcarriers: int) -> bool:
    """Whether a user's soundings are few enough to be predicted from together."""
    return antennas * min(subframes, MAX_SOUNDINGS) * subcarriers <= MAX_TRACKED_ENTRIES


def predict_each_user(
    policy: Policy, observation: Observation, predict: Callable[[Tensor, Tensor], Sequence[Tensor]]
) -> Prediction:
    """The belief about a wideband link, from a method for single users in units of the noise.

    ``predict`` maps the SRS ``[vector, subframe × port, subcarrier]`` and its mask
    ``[vector, 1, subcarrier]`` to the mean ``[vector, port, subcarrier]`` and its error covariance.
    """
    require_room(policy, observation)
    srs, noise_power = observation.srs[..., -MAX_SOUNDINGS:, :], observation.noise_power
    samples, antennas, users, subframes, subcarriers = srs.shape
    if not can_track(*srs.shape[1:]):
        raise SizeError(
            f"{type(policy).__name__} takes at most {MAX_TRACKED_ENTRIES:,} antennas × subframes × "
            f"subcarriers, but is given {antennas} × {subframes} × {subcarriers}."
        )
    mean, error = predict(
        fold(srs, _OF_A_USER).flatten(1, 2) / math.sqrt(noise_power),
        fold(observation.steady_mask(), _OF_A_USER).flatten(1, 2),
    )
    return Prediction(
        mean.unflatten(0, (samples, users)).transpose(1, 2) * math.sqrt(noise_power),
        error.unflatten(0, (samples, users)) * noise_power,
    )


class GroupPrecoder(ProbabilisticPrecoder):
    """Predicts every subcarrier, and then takes the robust step for each group of them.

    Args:
        iterations: Updates of the robust precoder, after its RZF start.
    """

    is_wideband = True

    def __init__(self, iterations: int = 20) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations

    def precode_amended(self, observation: Observation, amend: Amend) -> Tensor:
        belief = amend(self.posterior(observation), slice(None))
        noise_power = NOISE_MARGIN * observation.downlink_noise_power
        return group_precoder(
            belief.mean, belief.error_covariance, noise_power, observation.groups, self.iterations
        )
