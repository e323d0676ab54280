"""Classical predictions of a later subframe."""

import math
from functools import partial

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Observation
from pagnn_lightning.policies.classical.estimators import eigenmodes
from pagnn_lightning.policies.classical.wideband import frequency_modes
from pagnn_lightning.policies.grouped import predict_each_user
from pagnn_lightning.policies.posterior import Estimate, Prediction, Predictor
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.jakes import jakes_correlation
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beam_delays import BeamDelays, for_each_view, neighbourhood
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.combs import for_each_pattern
from pagnn_lightning.solvers.extrapolation import burg_extrapolate
from pagnn_lightning.solvers.lmmse import wiener_predict

NEIGHBOURS_WEIGHT = 2  # In a bin's model, beside its own. Chosen on validation data.


class WienerPredictor(Predictor):
    """The Wiener filter for the cell's spatial covariance and Jakes' correlation in time."""

    method = "wiener"

    def posterior(self, observation: Observation) -> Estimate:
        srs = observation.srs
        strengths, modes = eigenmodes(observation.prior, observation.array, srs.device)
        mean, errors = wiener_predict(
            srs, strengths, modes, observation.noise_power, observation.doppler, observation.horizon
        )
        return Estimate(mean[..., None], errors.mean().to(srs.real).expand_as(srs[:, :1, :, :1]))


class WidebandWienerPredictor(Predictor):
    """The same with the cell's covariance over subcarriers as a third Kronecker factor."""

    method = "wideband-wiener"
    is_wideband = True

    def prediction(self, observation: Observation) -> Prediction:
        work = partial(_kronecker_wiener, observation)
        return predict_each_user(self, observation, partial(for_each_pattern, work))


class AutoregressivePredictor(Predictor):
    """Burg's predictor in each beam and delay, which needs neither statistics nor the speed.

    As in Prony's method, a bin is taken as a few damped waves in time. Its model is fitted to the
    bin and its neighbours together, and it is shrunk by their power above the noise.

    Args:
        order: The most waves in a bin. There is one fewer than there are subframes, at most.
        threshold: A bin is dropped below this many standard deviations above the noise.
    """

    method = "autoregressive"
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

    def _extrapolate(self, horizon: int, view: BeamDelays) -> tuple[Tensor, Tensor]:
        samples = view.amplitudes().transpose(0, 1)
        order, level = min(self.order, len(samples) - 1), power(samples).mean(0)

        def pool(values: Tensor) -> Tensor:
            nearby = neighbourhood(values, view.modes).repeat_interleave(view.modes, 0)
            return values + NEIGHBOURS_WEIGHT * nearby

        floor = 1 + self.threshold / math.sqrt(len(samples))
        gain = (1 - floor / level.clamp(min=1e-12)).relu()
        ahead, unexplained = burg_extrapolate(samples, order, horizon, pool)
        return view.from_bins(gain * ahead), view.covariance(gain * (1 + level * unexplained))


def _kronecker_wiener(observation: Observation, srs: Tensor, sounded: Tensor) -> list[Tensor]:
    """Along the eigenmodes of all three factors, each amplitude has a gain of its own."""
    srs, device = srs.unflatten(1, (-1, observation.array.antennas)), srs.device
    band = Band(len(sounded), observation.subcarrier_spacing_hz)
    numbers = tuple(sounded.nonzero().flatten().tolist())
    spatial, beams = eigenmodes(observation.prior, observation.array, device)
    spectral, modes, onto_all = frequency_modes(observation.prior, band, numbers, device)
    times = torch.tensor([*range(1 - srs.shape[1], 1), observation.horizon])
    jakes = jakes_correlation(times, observation.doppler).to(device)
    temporal, waves = torch.linalg.eigh(jakes[:-1, :-1])

    strengths = spatial[:, None] / observation.noise_power
    ahead = (jakes[-1, :-1] @ waves)[:, None, None] * strengths  # [wave, beam, 1]
    gains = ahead / (temporal.clamp(min=0)[:, None, None] * strengths * spectral + 1)
    taps = (waves @ gains.flatten(1)).view(gains.shape)  # [subframe, beam, mode]
    amplitudes = beams.mH @ srs[..., numbers].to(beams) @ modes.conj()
    mean = beams @ (taps * amplitudes).sum(1) @ onto_all.T
    errors = strengths[:, 0] - (gains * ahead).sum(0) @ power(onto_all).mean(0)
    return [mean.to(srs), (beams * errors.clamp(min=0) @ beams.mH).expand(len(srs), -1, -1)]
