"""Classical precoders: a guess at the downlink channel, and then a solver."""

from dataclasses import replace

from torch import Tensor

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.base import Observation, Precoder
from pagnn_lightning.policies.classical.estimators import LMMSEEstimator
from pagnn_lightning.policies.classical.predictors import (
    AutoregressivePredictor,
    WidebandWienerPredictor,
    WienerPredictor,
)
from pagnn_lightning.policies.classical.wideband import CellLMMSEEstimator
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import wmmse


class IterativePrecoder(Precoder):
    """A precoder that ends in WMMSE.

    Args:
        iterations: WMMSE updates after the RZF start.
    """

    def __init__(self, iterations: int = 100) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations


class WMMSEPrecoder(IterativePrecoder):
    """WMMSE that takes the last subframe of the SRS as the true channel."""

    method = "wmmse"
    uses = ("downlink_snr",)
    joins_polarizations = True

    def forward(self, observation: Observation) -> Tensor:
        return wmmse(observation.srs[..., -1], observation.downlink_noise_power, self.iterations)


class OutdatedWMMSEPrecoder(IterativePrecoder):
    """WMMSE on the LMMSE estimate of the last sounded subframe, as if the channel stood still."""

    method = "wmmse-outdated"
    uses = ("noise_power", "downlink_snr")

    def forward(self, observation: Observation) -> Tensor:
        latest = replace(observation, srs=observation.srs[..., -1:])
        channel = LMMSEEstimator()(latest)[..., 0]
        return wmmse(channel, observation.downlink_noise_power, self.iterations)


class WienerPrecoder(IterativePrecoder):
    """A Wiener prediction of the downlink channel, then WMMSE with its error counted as noise."""

    method = "wiener"

    def forward(self, observation: Observation) -> Tensor:
        posterior = WienerPredictor().posterior(observation)
        noise_power = observation.downlink_noise_power + posterior.error_variance[:, 0, 0, 0]
        return wmmse(posterior.mean[..., 0], noise_power, self.iterations)


class OutdatedRZFPrecoder(Precoder):
    """What base stations do: RZF on each group's strongest direction in the last LMMSE estimate.

    Args:
        loading: RZF takes the downlink noise as this many times what it is.
    """

    method = "rzf-outdated"
    uses = ("noise_power", "downlink_snr")
    is_wideband = True

    def __init__(self, loading: float = 1.0) -> None:
        super().__init__()
        check_positive(loading=loading)
        self.loading = loading

    def forward(self, observation: Observation) -> Tensor:
        srs, sounded = (part[..., -1:, :] for part in (observation.srs, observation.mask()))
        channel = CellLMMSEEstimator()(replace(observation, srs=srs, sounded=sounded))[..., 0, :]
        noise_power = self.loading * observation.downlink_noise_power
        return group_precoder(channel, None, noise_power, observation.groups, iterations=0)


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
    uses = ("noise_power", "motion", "downlink_snr", "user_noise_power")

    def __init__(self, order: int = 2, threshold: float = 2.0, iterations: int = 20) -> None:
        super().__init__(iterations)
        self.predictor = AutoregressivePredictor(order, threshold)

    def posterior(self, observation: Observation) -> Prediction:
        return self.predictor.prediction(observation)
