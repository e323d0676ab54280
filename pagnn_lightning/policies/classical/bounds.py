"""Genie-aided references, which know what no base station does."""

from typing import ClassVar

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.base import Input, Policy
from pagnn_lightning.policies.classical.precoders import wmmse_for
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, Recorded, Truth
from pagnn_lightning.policies.precoder import SOLVER_INPUTS, IterativePrecoder, Precoder
from pagnn_lightning.policies.robust import STREAMS_EFFORT
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.saleh_valenzuela import legendre_nodes
from pagnn_lightning.solvers.lmmse import lmmse_from_paths
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse, rzf, tries_schedule


class Bound(Policy):
    """A genie-aided reference with perfect channel state information (CSI), not one to deploy."""

    uses: ClassVar[tuple[Input, ...]] = ("true_channel",)

    def truth(self, observation: Observation) -> Truth:
        if observation.truth is None:
            raise InputError(f"{type(self).__name__} needs the true channel, which is not given.")
        if isinstance(observation.truth, Recorded):
            raise InputError(f"{self.method} needs the true channel, which a recording lacks.")
        return observation.truth


class PerfectWMMSEBound(Bound, IterativePrecoder):
    """The paper's bound for precoding: :func:`.wmmse` on the true downlink channel.

    Args:
        iterations: The most updates after the RZF start.
    """

    method = "wmmse-perfect"
    uses = ("true_channel", *SOLVER_INPUTS)
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def forward(self, observation: Observation) -> Tensor:
        return wmmse_for(self, self.truth(observation).channel, observation)


class PerfectRZFBound(Bound, Precoder):
    """Regularised zero forcing on the true downlink channel, with one scale for all beams.

    Args:
        loading: The factor on the downlink noise power in RZF's regularisation. 0 is zero forcing.
    """

    method = "rzf-perfect"

    def __init__(self, loading: float = 1.0) -> None:
        super().__init__()
        check_range("loading", loading, 0)
        self.loading = loading

    def forward(self, observation: Observation) -> Tensor:
        channel = observation.at_one_noise(self.truth(observation).channel)
        return rzf(channel, self.loading * observation.downlink_noise_power)


class PerfectGroupBound(Bound, IterativePrecoder):
    """The wideband bound: the robust step for each group of subcarriers, on the true channel.

    With no error to allow for, it takes the downlink noise as it is.

    Args:
        iterations: The number of updates after the RZF start.
    """

    method = "robust-perfect"
    uses = ("true_channel", *SOLVER_INPUTS)
    is_wideband = True
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def __init__(self, iterations: int = 20) -> None:
        super().__init__(iterations)

    def forward(self, observation: Observation) -> Tensor:
        channel = observation.at_one_noise(self.truth(observation).channel)
        noise_power, groups = observation.downlink_noise_power, observation.groups
        problem, weights = self.problem_in(observation), observation.weight_table()
        if observation.user_antennas == 1:
            return group_precoder(
                channel,
                None,
                noise_power,
                groups,
                self.iterations,
                problem,
                weights,
                may_schedule=tries_schedule(noise_power),
            )
        return group_wmmse(
            channel,
            noise_power,
            groups,
            STREAMS_EFFORT * self.iterations,
            problem,
            weights,
            observation.user_antennas,
            observation.streams,
            may_schedule=tries_schedule(noise_power),
        )


class GenieRaysBound(Bound, Estimator):
    """LMMSE that knows every ray's angle. With one subframe, no estimator has a lower MSE.

    It needs narrowband :class:`.SalehValenzuela` channels of one polarisation.
    """

    method = "genie-rays"

    def forward(self, observation: Observation) -> Tensor:
        truth = self.truth(observation)
        if truth.rays is None or truth.clusters is None:
            raise InputError(_NEEDS_PATHS)
        steering = observation.array.steering(
            truth.rays.azimuth.double(), truth.rays.elevation.double()
        )
        return _estimate(observation, steering * (truth.clusters.power / steering.shape[2]) ** 0.5)


class GenieClustersBound(Bound, Estimator):
    """LMMSE that knows the directions of each user's clusters, but not those of their rays.

    It is a reference and no true bound, since an estimator that finds the rays beats it. It needs
    the same channels as :class:`GenieRaysBound`.
    """

    method = "genie-clusters"

    def forward(self, observation: Observation) -> Tensor:
        clusters, array = self.truth(observation).clusters, observation.array
        if clusters is None:
            raise InputError(_NEEDS_PATHS)
        aperture = float(array.lags().norm(dim=-1).max())
        nodes, weights = legendre_nodes(2 * clusters.spread, aperture)
        across, up = clusters.spread * nodes, torch.zeros_like(nodes)
        if not array.is_level:
            across, up = torch.cartesian_prod(across, across).T
            weights = weights.outer(weights).flatten()
        device = clusters.azimuth.device
        steering = array.steering(  # [sample, user, cluster, node, antenna]
            clusters.azimuth[..., None] + across.to(device),
            clusters.elevation[..., None] + up.to(device),
        )
        gains = (weights.to(device) * clusters.power / steering.shape[2]).sqrt()
        return _estimate(observation, (steering * gains[:, None]).flatten(2, 3))


_NEEDS_PATHS = (
    "A genie estimator needs the rays' angles, which only SalehValenzuela channels give, on a "
    "narrowband link of one polarisation."
)


def _estimate(observation: Observation, paths: Tensor) -> Tensor:
    """LMMSE for each user's own paths, ``[sample, user, path, antenna]``."""
    srs, operator, noise_power = observation.srs, observation.operator, observation.noise_power
    if operator is None:
        by_user = srs.transpose(Axis.ANTENNA, Axis.USER).to(paths.dtype)
        estimate = lmmse_from_paths(by_user, paths.mT, noise_power)
    else:
        received = operator.received(srs).transpose(Axis.ANTENNA, Axis.USER).to(paths.dtype)
        heard = operator.matrix.to(paths) @ paths.mT  # [sample, user, pilot, path]
        noise = noise_power * torch.eye(operator.pilots, device=srs.device)
        estimate = paths.mT @ heard.mH @ torch.linalg.solve(heard @ heard.mH + noise, received)
    return estimate.transpose(Axis.ANTENNA, Axis.USER).to(observation.srs.dtype)
