"""Classical precoders: a guess at the downlink channel, and then a solver."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adapter import WholeBand
from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.classical.estimators import LMMSEEstimator
from pagnn_lightning.policies.classical.predictors import (
    AutoregressivePredictor,
    WidebandWienerPredictor,
    WienerPredictor,
)
from pagnn_lightning.policies.classical.wideband import CellLMMSEEstimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.policies.robust import SOLVES, RobustPrecoder
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse


class IterativePrecoder(Precoder):
    """A precoder that ends in WMMSE.

    Args:
        iterations: WMMSE updates after the RZF start.
    """

    def __init__(self, iterations: int = 100) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations

    def _wmmse(
        self, channel: Tensor, observation: Observation, errors: Tensor | float = 0
    ) -> Tensor:
        """For a channel ``[sample, antenna, user]``, whose ``errors`` count as further noise."""
        observation = replace(observation, problem=self.problem_in(observation))
        band, noise_power = WholeBand(observation), observation.downlink_noise_power
        each = (observation.of_each_user("downlink_noise_power") + errors).expand(
            observation.srs.shape
        )
        even = band.joined(channel * (noise_power / each[..., 0]).sqrt())
        how = self.iterations, self.problem_in(observation), band.weights
        return band.parted(
            group_wmmse(even, noise_power, band.groups, *how, *observation.antennas_and_streams)
        )[..., 0]


class WMMSEPrecoder(IterativePrecoder):
    """WMMSE that takes the last subframe of the SRS as the true channel."""

    method = "wmmse"
    uses: ClassVar[tuple[Input, ...]] = ("downlink_snr", *SOLVES)
    joins_polarizations = True

    def forward(self, observation: Observation) -> Tensor:
        return self._wmmse(observation.srs[..., -1], observation)


class RZFPrecoder(WMMSEPrecoder):
    """RZF on the last subframe of the SRS."""

    method = "rzf"
    uses = ("downlink_snr", "user_downlink_snr", "streams")

    def __init__(self) -> None:
        super().__init__(iterations=0)


class OutdatedWMMSEPrecoder(IterativePrecoder):
    """WMMSE on the LMMSE estimate of the last sounded subframe, as if the channel stood still."""

    method = "wmmse-outdated"
    uses = ("noise_power", "downlink_snr", *SOLVES)

    def forward(self, observation: Observation) -> Tensor:
        latest = replace(observation, srs=observation.srs[..., -1:])
        channel = LMMSEEstimator()(latest)[..., 0]
        return self._wmmse(channel, observation)


class WienerPrecoder(IterativePrecoder):
    """A Wiener prediction of the downlink channel, then WMMSE with its error counted as noise."""

    method = "wiener"
    uses = (*Precoder.uses, *SOLVES)

    def forward(self, observation: Observation) -> Tensor:
        posterior = WienerPredictor().posterior(observation)
        return self._wmmse(posterior.mean[..., 0], observation, posterior.error_variance)


class OutdatedRZFPrecoder(Precoder):
    """What base stations do: RZF on each group's strongest direction in the last LMMSE estimate.

    Args:
        loading: RZF takes the downlink noise as this many times what it is.
    """

    method = "rzf-outdated"
    uses = ("noise_power", "downlink_snr", "user_downlink_snr")
    is_wideband = True

    def __init__(self, loading: float = 3.0) -> None:
        super().__init__()
        check_positive(loading=loading)
        self.loading = loading

    def forward(self, observation: Observation) -> Tensor:
        srs, sounded = (part[..., -1:, :] for part in (observation.srs, observation.mask()))
        channel = CellLMMSEEstimator()(replace(observation, srs=srs, sounded=sounded))[..., 0, :]
        noise_power = self.loading * observation.downlink_noise_power
        return group_precoder(
            observation.at_one_noise(channel), None, noise_power, observation.groups, iterations=0
        )


class WidebandWienerPrecoder(RobustPrecoder):
    """A Wiener prediction with the cell's covariances, then the robust step for each group."""

    method = "wideband-wiener"
    is_wideband = True

    def posterior(self, observation: Observation) -> Prediction:
        return WidebandWienerPredictor().prediction(observation)


class AutoregressivePrecoder(RobustPrecoder):
    """:class:`AutoregressivePredictor`, then the robust step for each group.

    Args:
        order: The most waves in a bin.
        threshold: A bin is dropped below this many standard deviations above the noise.
        iterations: Updates of the robust precoder, after its RZF start.
    """

    method = "autoregressive"
    is_wideband = True
    uses = ("noise_power", "motion", "downlink_snr", *SOLVES, "user_noise_power")

    def __init__(self, order: int = 2, threshold: float = 2.0, iterations: int = 20) -> None:
        super().__init__(iterations)
        self.predictor = AutoregressivePredictor(order, threshold)

    def posterior(self, observation: Observation) -> Prediction:
        return self.predictor.prediction(observation)
