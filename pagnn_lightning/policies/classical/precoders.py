"""Classical precoders: a guess at the downlink channel, and then a solver."""

from dataclasses import replace

from torch import Tensor

from pagnn_lightning.errors import check_positive
from pagnn_lightning.policies.classical.estimators import LMMSEEstimator
from pagnn_lightning.policies.classical.predictors import (
    AutoregressivePredictor,
    WidebandWienerPredictor,
    WienerPredictor,
)
from pagnn_lightning.policies.classical.wideband import CellLMMSEEstimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import SOLVER_INPUTS, IterativePrecoder, Precoder
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse, tries_schedule


def wmmse_for(
    precoder: IterativePrecoder,
    channel: Tensor,
    observation: Observation,
    error_variance: Tensor | float = 0,
) -> Tensor:
    """WMMSE with the precoder's iterations and problem.

    Args:
        precoder: The one that solves.
        channel: ``[sample, antenna, user, subcarrier]``, taken as the true one.
        observation: It gives each user's downlink noise and weight.
        error_variance: Counts as further noise. It broadcasts against the SRS.
    """
    noise_power = observation.downlink_noise_power
    own_noise = observation.of_each_user("downlink_noise_power") + error_variance
    own_noise = own_noise.expand(observation.srs.shape)[:, :, :, 0]
    return group_wmmse(
        channel * (noise_power / own_noise).sqrt(),
        noise_power,
        observation.groups,
        precoder.iterations,
        precoder.problem_in(observation),
        observation.weight_table(),
        observation.user_antennas,
        observation.streams,
        may_schedule=tries_schedule(observation.downlink_noise_power),
    )


class WMMSEPrecoder(IterativePrecoder):
    """Weighted MMSE (:func:`.wmmse`) that takes the last subframe's SRS as the true channel.

    Args:
        iterations: The most WMMSE updates after the RZF start.
    """

    method = "wmmse"
    uses = ("downlink_snr", *SOLVER_INPUTS)
    joins_polarizations = True
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def forward(self, observation: Observation) -> Tensor:
        return wmmse_for(self, observation.srs[:, :, :, -1], observation)


class RZFPrecoder(IterativePrecoder):
    """Regularised zero forcing (:func:`.rzf`) that takes the last subframe's SRS as the channel."""

    method = "rzf"
    uses = ("downlink_snr", "user_downlink_snr", "streams")
    joins_polarizations = True

    def __init__(self) -> None:
        super().__init__(iterations=0)

    def forward(self, observation: Observation) -> Tensor:
        return wmmse_for(self, observation.srs[:, :, :, -1], observation)


class OutdatedWMMSEPrecoder(IterativePrecoder):
    """WMMSE on the LMMSE estimate of the last sounded subframe, as if the channel stood still.

    Args:
        iterations: The most WMMSE updates after the RZF start.
    """

    method = "wmmse-outdated"
    uses = ("noise_power", "downlink_snr", *SOLVER_INPUTS)
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def forward(self, observation: Observation) -> Tensor:
        latest = observation.rearranged(lambda values: values[:, :, :, -1:])
        channel = LMMSEEstimator()(latest).squeeze(Axis.SUBFRAME)
        return wmmse_for(self, channel, observation)


class WienerPrecoder(IterativePrecoder):
    """A Wiener prediction of the downlink channel, then WMMSE with its error counted as noise.

    Args:
        iterations: The most WMMSE updates after the RZF start.
    """

    method = "wiener"
    needs_full_srs = True
    uses = (*Precoder.uses, *SOLVER_INPUTS)
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def forward(self, observation: Observation) -> Tensor:
        posterior = WienerPredictor().posterior(observation)
        channel = posterior.mean.squeeze(Axis.SUBFRAME)
        return wmmse_for(self, channel, observation, posterior.error_variance)


class OutdatedRZFPrecoder(Precoder):
    """A base station's usual wideband precoder: RZF for each group, with no prediction.

    It works on each user's strongest direction in the group, which it takes from the last
    subframe's estimate by :class:`CellLMMSEEstimator`.

    Args:
        loading: The factor on the downlink noise power in RZF's regularisation.
    """

    method = "rzf-outdated"
    needs_full_srs = True
    uses = ("noise_power", "downlink_snr", "user_downlink_snr")
    is_wideband = True

    def __init__(self, loading: float = 3.0) -> None:
        super().__init__()
        check_positive(loading=loading)
        self.loading = loading

    def forward(self, observation: Observation) -> Tensor:
        latest = observation.rearranged(lambda values: values[:, :, :, -1:])
        latest = replace(latest, sounded=observation.mask()[:, :, :, -1:])
        channel = CellLMMSEEstimator()(latest).squeeze(Axis.SUBFRAME)
        noise_power = self.loading * observation.downlink_noise_power
        return group_precoder(
            observation.at_one_noise(channel), None, noise_power, observation.groups, iterations=0
        )


class WidebandWienerPrecoder(RobustPrecoder):
    """Predicts by :class:`WidebandWienerPredictor`, and takes the robust step for each group.

    Args:
        iterations: The number of updates in the robust step.
    """

    method = "wideband-wiener"
    predictor_class = WidebandWienerPredictor


class AutoregressivePrecoder(RobustPrecoder):
    """Predicts by :class:`AutoregressivePredictor`, and takes the robust step for each group.

    It takes that predictor's arguments too.

    Args:
        iterations: The number of updates in the robust step.
    """

    method = "autoregressive"
    predictor_class = AutoregressivePredictor
