"""Classical predictions of a later subframe."""

import math
from functools import partial

from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.classical.estimators import eigenmodes
from pagnn_lightning.policies.classical.wideband import cell_wiener
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.predictor import Predictor, predict_each_user
from pagnn_lightning.radio.axes import Axis, fold, unfold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beam_delays import BeamDelays, for_each_view, neighbourhood
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.combs import for_each_pattern
from pagnn_lightning.solvers.extrapolation import burg_extrapolate
from pagnn_lightning.solvers.lmmse import Factor, jakes_factor, kronecker_wiener

NEIGHBOURS_WEIGHT = 2  # In a bin's model, beside its own. Chosen on validation data.


class WienerPredictor(Predictor):
    """Predicts by the Wiener filter for the long-term spatial covariance and Jakes' spectrum."""

    method = "wiener"

    def posterior(self, observation: Observation) -> Estimate:
        srs, noise_power = observation.srs, observation.noise_power
        strengths, beams = eigenmodes(observation.prior, observation.array, srs.device)
        users = fold(srs, (Axis.SUBFRAME, Axis.ANTENNA))[..., None]
        time = _over_time(observation, srs.shape[Axis.SUBFRAME])
        mean, errors = kronecker_wiener(users, strengths / noise_power, beams, time, None)
        mean = unfold(mean, (Axis.ANTENNA, Axis.SUBFRAME), srs.shape)
        variance = (noise_power * errors.mean()).to(srs.real)
        return Estimate(mean, variance.expand_as(mean[:, :1]))


class WidebandWienerPredictor(Predictor):
    """The Wiener predictor over antennas, subcarriers and time together.

    Its covariance is the Kronecker product of the cell's long-term ones over antennas and over
    subcarriers, and of Jakes' correlation in time. It uses the last eight soundings.
    """

    method = "wideband-wiener"
    is_wideband = True

    def prediction(self, observation: Observation) -> Prediction:
        work = partial(_wiener, observation)
        return predict_each_user(self, observation, partial(for_each_pattern, work))


class AutoregressivePredictor(Predictor):
    """A wideband predictor by Burg's method, which needs neither statistics nor the speed.

    A *bin* is one beam at one delay. As in Prony's method, each is taken as a few damped waves in
    time. Its model is fitted to the bin and its neighbours together. The nearer its power is to the
    noise, the more its prediction is shrunk.

    Args:
        order: The model's order, which is the most waves in a bin. It is capped at subframes − 1.
        threshold: A bin is dropped below this many standard deviations above the noise.
    """

    method = "autoregressive"
    uses = ("noise_power", "motion")
    is_wideband = True

    def __init__(self, order: int = 2, threshold: float = 2.0) -> None:
        super().__init__()
        check_range("order", order, 0)
        check_range("threshold", threshold, 0)
        self.order, self.threshold = order, threshold

    def prediction(self, observation: Observation) -> Prediction:
        work = partial(self._extrapolate, observation.horizon)
        predict = partial(for_each_view, work, lines=lines_of(observation.array))
        return predict_each_user(self, observation, predict)

    def _extrapolate(self, horizon: float, view: BeamDelays) -> tuple[Tensor, Tensor]:
        samples = view.amplitudes().transpose(0, 1)
        order = min(self.order, len(samples) - 1)
        bin_power = power(samples).mean(0)

        def pool(values: Tensor) -> Tensor:
            nearby = neighbourhood(values, view.modes).repeat_interleave(view.modes, 0)
            return values + NEIGHBOURS_WEIGHT * nearby

        # Averaged over L subframes, the power of noise alone has the mean 1 and the deviation 1/√L.
        power_threshold = 1 + self.threshold / math.sqrt(len(samples))
        gain = (1 - power_threshold / bin_power.clamp(min=1e-12)).relu()
        ahead, unexplained = burg_extrapolate(samples, order, horizon, pool)
        return view.from_bins(gain * ahead), view.covariance(gain * (1 + bin_power * unexplained))


def _wiener(observation: Observation, srs: Tensor, sounded: Tensor) -> list[Tensor]:
    srs = srs.unflatten(1, (-1, observation.array.antennas))
    mean, errors = cell_wiener(observation, srs, sounded, _over_time(observation, srs.shape[1]))
    _, beams = eigenmodes(observation.prior, observation.array, srs.device)
    return [mean, (beams * errors @ beams.mH).expand(len(srs), -1, -1)]


def _over_time(observation: Observation, subframes: int) -> Factor:
    return jakes_factor(subframes, observation.horizon, observation.doppler, observation.srs.device)
