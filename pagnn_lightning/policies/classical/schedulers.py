"""Precoders that take the last subframe as the channel, and serve users with any antennas."""

from typing import ClassVar

import torch
from torch import Tensor

from pagnn_lightning.errors import check_positive, warn_out_of_range
from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.observation import Observation, interpolated_srs
from pagnn_lightning.policies.precoder import SOLVER_INPUTS, Precoder
from pagnn_lightning.radio.objectives import SumRate
from pagnn_lightning.radio.problem import weights_for
from pagnn_lightning.solvers.scheduling import SUM_RATE_LOADING, scheduled
from pagnn_lightning.solvers.wmmse import group_wmmse, tries_schedule


class LastSoundingPrecoder(Precoder):
    """Works on whole groups of subcarriers, or on a narrowband link."""

    is_wideband = True
    takes_narrowband = True
    joins_polarizations = True
    uses: ClassVar[tuple[Input, ...]] = ("downlink_snr", *SOLVER_INPUTS)

    def forward(self, observation: Observation) -> Tensor:
        channel = observation.at_one_noise(interpolated_srs(observation)[:, :, :, -1])
        return self._solve(channel * observation.downlink_noise_power**-0.5, observation)

    def _solve(self, channel: Tensor, observation: Observation) -> Tensor:
        """For ``[sample, antenna, user × its antenna, subcarrier]``, in noise of power 1."""
        raise NotImplementedError


class GreedyRZFPrecoder(LastSoundingPrecoder):
    """A base station's usual scheduler: it adds eigenbeams while equal-power RZF gains rate.

    It takes the last subframe's SRS as the channel, and serves users with any number of antennas.
    For a fair objective, it weighs each user by one over its rate in the groups of subcarriers so
    far. That takes several groups, and it warns if it has only one or leaves a user with nothing.

    Args:
        loading: RZF takes the downlink noise as this many times what it is. By default that is 3
            for the sum rate and 1 for any other objective, which did best on validation data.
    """

    method = "greedy-rzf"
    diagonalizes = False

    def __init__(self, loading: float | None = None) -> None:
        super().__init__()
        if loading is not None:
            check_positive(loading=loading)
        self.loading = loading

    def _solve(self, channel: Tensor, observation: Observation) -> Tensor:
        has_channel = channel.ne(0).any((1, 3))  # [sample, user × its antenna]
        is_active = has_channel.unflatten(1, (-1, observation.user_antennas)).any(2)
        weights = weights_for(observation.weight_table(), is_active, channel.real.to(torch.float64))
        problem = self.problem_in(observation)
        is_sum_rate = type(problem.objective) is SumRate
        loading = self.loading
        if loading is None:
            loading = SUM_RATE_LOADING if is_sum_rate else 1
        precoder = scheduled(
            channel,
            observation.groups,
            problem,
            weights,
            observation.streams,
            loading,
            self.diagonalizes,
        )
        if not is_sum_rate:
            self._warn_if_unfair(precoder, weights, observation)
        return precoder

    def _warn_if_unfair(self, precoder: Tensor, weights: Tensor, observation: Observation) -> None:
        """It follows an objective only by serving other users in other groups."""
        is_served = precoder.ne(0).any((1, 3)).unflatten(1, (-1, observation.streams)).any(2)
        if len(observation.groups.counts) == 1:
            cause = "with one group of subcarriers, it schedules for the sum rate"
        elif (~is_served & (weights > 0)).any():
            cause = "it leaves some users with no rate"
        else:
            return
        objective = self.problem_in(observation).names()["objective"]
        warn_out_of_range(
            f"{self.method} can't honour the objective {objective}: {cause}. WMMSE solves for it."
        )


class BlockDiagonalPrecoder(GreedyRZFPrecoder):
    """Block diagonalisation: exact nulls between the users, and water-filling over the streams.

    It chooses the streams greedily from the last subframe's SRS, as :class:`GreedyRZFPrecoder`
    does.
    """

    method = "block-diagonalization"
    diagonalizes = True

    def __init__(self) -> None:
        super().__init__(loading=1)


class GroupWMMSEPrecoder(LastSoundingPrecoder):
    """WMMSE for each group of subcarriers, on three subcarriers that stand for the group.

    It takes the last subframe's SRS as the channel, and serves users with any number of antennas.

    Args:
        iterations: The number of updates after the RZF start.
    """

    method = "group-wmmse"
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def __init__(self, iterations: int = 40) -> None:
        super().__init__()
        check_positive(iterations=iterations)
        self.iterations = iterations

    def _solve(self, channel: Tensor, observation: Observation) -> Tensor:
        return group_wmmse(
            channel,
            1.0,
            observation.groups,
            self.iterations,
            self.problem_in(observation),
            observation.weight_table(),
            observation.user_antennas,
            observation.streams,
            may_schedule=tries_schedule(observation.downlink_noise_power),
        )
