"""What predictors and robust precoders share: each user's posterior, and the robust step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.adapter import WholeBand
from pagnn_lightning.policies.base import Input, Policy, SizeError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.axes import Axis, fold
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse

MAX_COVARIANCE_ENTRIES = 2**26  # All of a sample's users' are needed together.
MAX_PREDICTED_ENTRIES = 2**21  # A user's antennas × subframes × subcarriers.
MAX_SOUNDINGS = 8  # Earlier ones are left out.
# The rate of the expected powers overrates a weak, uncertain user. Assuming more noise offsets it.
NOISE_MARGIN = 1.25
# For users with several antennas: the share of the error that is noise; the iterations' factor.
UNCANCELLED, STREAMS_EFFORT = 0.25, 2
SOLVES: tuple[Input, ...] = ("problem", "user_weights", "user_downlink_snr", "streams")
_OF_A_USER = (Axis.SUBFRAME, Axis.ANTENNA, Axis.SUBCARRIER)


def require_room(policy: Policy, observation: Observation) -> None:
    """Refuse sizes whose error covariances would not fit in memory."""
    _, antennas, users, *_ = observation.srs.shape
    if users * antennas**2 > MAX_COVARIANCE_ENTRIES:
        raise SizeError(
            f"{type(policy).__name__} takes at most {MAX_COVARIANCE_ENTRIES:,} users × antennas², "
            f"but is given {users} × {antennas}²."
        )


def can_predict(antennas: int, users: int, subframes: int, subcarriers: int) -> bool:
    """Whether a user's soundings are few enough to be predicted from together."""
    return antennas * min(subframes, MAX_SOUNDINGS) * subcarriers <= MAX_PREDICTED_ENTRIES


def predict_each_user(
    policy: Policy, observation: Observation, predict: Callable[[Tensor, Tensor], Sequence[Tensor]]
) -> Prediction:
    """The posterior on a band, from a method for single users in units of the noise.

    ``predict`` maps the SRS ``[vector, subframe × port, subcarrier]`` and its mask
    ``[vector, 1, subcarrier]`` to the mean ``[vector, port, subcarrier]`` and its error covariance.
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
        fold(srs, _OF_A_USER).flatten(1, 2) / math.sqrt(noise_power),
        fold(observation.steady_mask(), _OF_A_USER).flatten(1, 2),
    )
    return Prediction(
        mean.unflatten(0, (samples, users)).transpose(1, 2) * math.sqrt(noise_power),
        error.unflatten(0, (samples, users)) * noise_power,
    )


class RobustPrecoder(Precoder):
    """Predicts each user's channel alone, and then takes the robust step for each group.

    Args:
        iterations: Updates of the robust precoder, after its RZF start.
    """

    uses: ClassVar[tuple[Input, ...]] = (*Precoder.uses, *SOLVES, "user_noise_power")
    gives = ("posterior",)
    joins_polarizations = True

    def __init__(self, iterations: int = 20) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations

    def forward(self, observation: Observation) -> Tensor:
        if observation.user_noise_power is None and observation.user_downlink_noise_power is None:
            return self.precode_amended(observation, lambda posterior, _: posterior)
        # Users are predicted at one noise power, and then scaled to share one downlink noise.
        gains, losses = (
            (observation.of_each_user(name) / getattr(observation, name)).sqrt()
            for name in ("noise_power", "downlink_noise_power")
        )
        factors = (gains / losses).flatten(Axis.SUBFRAME)[..., 0]
        even = replace(observation, srs=observation.srs / gains, user_noise_power=None)
        return self.precode_amended(even, lambda posterior, rows: posterior.scaled(factors[rows]))

    def precode_amended(
        self, observation: Observation, amend: Callable[[Prediction, slice], Prediction]
    ) -> Tensor:
        """``amend`` may change the posterior of each run of samples before it is precoded for."""
        require_room(self, observation)
        observation = replace(observation, problem=self.problem_in(observation))
        srs, size = observation.srs, observation.whole_bands(self._samples_at_once(observation))
        precoders = []
        for rows in (slice(first, first + size) for first in range(0, max(len(srs), 1), size)):
            part = observation.samples(rows)
            precoders.append(robust_step(amend(self.posterior(part), rows), part, self.iterations))
        return torch.cat(precoders).to(srs.dtype)

    def _samples_at_once(self, observation: Observation) -> int:
        return max(1, len(observation.srs))


def robust_step(posterior: Prediction, observation: Observation, iterations: int) -> Tensor:
    """The precoder for the observation's problem, with one downlink noise for all users."""
    mean, error, band = posterior.mean, posterior.error_covariance, WholeBand(observation)
    noise_power, problem = observation.downlink_noise_power, observation.problem or DEFAULT_PROBLEM
    if observation.user_antennas == 1:
        precoder = group_precoder(
            band.joined(mean),
            error.unflatten(0, (-1, band.count)),
            NOISE_MARGIN * noise_power,
            band.groups,
            iterations,
            problem,
            band.weights,
            starts_from_mean=mean.ndim == 3,
            precision=torch.promote_types(error.dtype, mean.dtype),
        )
    else:  # WMMSE on the mean. The receivers cancel most of what the error lets through.
        variances = error.diagonal(dim1=2, dim2=3).real.mean(2)[:, None]
        channel = posterior.scaled((1 + UNCANCELLED * variances / noise_power).rsqrt()).mean
        how = STREAMS_EFFORT * iterations, problem, band.weights, *observation.antennas_and_streams
        precoder = group_wmmse(band.joined(channel), noise_power, band.groups, *how)
    return band.parted(precoder).view(*mean.shape[:2], -1, *mean.shape[3:])
