"""WMMSE on three guesses at the downlink channel."""

from dataclasses import replace

from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Observation, Precoder
from pagnn_lightning.policies.classical.estimators import LMMSEEstimator, eigenmodes
from pagnn_lightning.solvers.lmmse import wiener_predict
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

    def forward(self, observation: Observation) -> Tensor:
        return wmmse(observation.srs[..., -1], observation.downlink_noise_power, self.iterations)


class OutdatedWMMSEPrecoder(IterativePrecoder):
    """WMMSE on the LMMSE estimate of the last sounded subframe, as if the channel stood still."""

    method = "wmmse-outdated"

    def forward(self, observation: Observation) -> Tensor:
        latest = replace(observation, srs=observation.srs[..., -1:])
        channel = LMMSEEstimator()(latest)[..., 0]
        return wmmse(channel, observation.downlink_noise_power, self.iterations)


class WienerPrecoder(IterativePrecoder):
    """A Wiener prediction of the downlink channel, then WMMSE with its error counted as noise."""

    method = "wiener"

    def forward(self, observation: Observation) -> Tensor:
        srs = observation.srs
        strengths, modes = eigenmodes(observation.prior, observation.array, srs.device)
        channel, error_variance = wiener_predict(
            srs, strengths, modes, observation.noise_power, observation.doppler, observation.horizon
        )
        return wmmse(channel, observation.downlink_noise_power + error_variance, self.iterations)
