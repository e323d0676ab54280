"""Adaptive positional attention over angles and Doppler shifts, to predict a narrowband channel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.spectrum import (
    FRAME_FEATURES,
    GUESS_ERROR_LOGIT,
    LOG_UNIT,
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    frame_side_information,
    limited,
    shape_feature_count,
    shape_features,
)
from pagnn_lightning.policies.base import SizeError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.predictor import Predictor
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.angular import to_angles
from pagnn_lightning.radio.axes import Axis, fold, ports_to_users
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.space_time import SpaceTimeModel

MAX_SOUNDED_ENTRIES = 2048  # Each user costs a dense solve of this size.
# Held at once without gradients. That bounds a large batch's memory, and on a CPU fits its cache.
MATRIX_ENTRIES, CPU_MATRIX_ENTRIES = 2**22, 2**18
STEP_FEATURES = 3  # Of an angle's phase step from one subframe to the next.
DOPPLER_HEADROOM = 3  # One Doppler shift may hold e³ times the power that its angle has in all.


class Heads(NamedTuple):
    """A round's outputs on the angles g, each ``[vector, 1 or Doppler shift d, *bins]``.

    Attributes:
        angle: Corrects log s[d, g] by the same amount for all d.
        guess_error: Adds sigmoid(this − 4) · mean_d s[d, g] to the error's angular spectrum.
        doppler: Corrects log s[d, g] for each d.
    """

    angle: Tensor
    guess_error: Tensor
    doppler: Tensor


class AdaptivePredictor(Predictor):
    """Infers each user's spectrum over angles and Doppler shifts from its SRS, and predicts by it.

    A network corrects the SRS's periodogram into that spectrum, which gives a covariance over
    antennas and time. The prediction is the conditional mean under it. That takes a dense solve for
    each user, so antennas × subframes may be at most 2,048. It needs a ULA or a UPA, the noise
    power and the largest Doppler shift. No weight is tied to a size.

    Args:
        array_axes: The kind of array that it serves: 1 for a ULA, 2 for a UPA.
        width: The number of hidden features at each angle.
        layers: The number of residual blocks in each round.
        rounds: The number of passes that refine the spectrum. Each sees where the SRS holds more or
            less than the last one expected.
        doppler_shifts: The number of Doppler shifts that the spectrum is given on.
        double_precision: Solve in float64. Float32 is faster, and is enough up to about 30 dB.
    """

    method = "adaptive-predictor"
    recipe = Recipe(learning_rate=0.005, batch_size=64, steps=5300)

    def __init__(
        self,
        array_axes: int = FROM_DATA,
        width: int = 64,
        layers: int = 3,
        rounds: int = 2,
        doppler_shifts: int = 8,
        double_precision: bool = True,
    ) -> None:
        super().__init__()
        check_range("array_axes", array_axes, 1, 2)
        check_positive(width=width, layers=layers, rounds=rounds, doppler_shifts=doppler_shifts)
        self.array_axes = array_axes
        self.doppler_shifts = doppler_shifts
        self.precision = torch.float64 if double_precision else torch.float32
        self.context = Context(1 + FRAME_FEATURES, width, array_axes)
        first_inputs = shape_feature_count(array_axes) + STEP_FEATURES + doppler_shifts
        later_inputs = 2 + 2 * doppler_shifts
        self.rounds = nn.ModuleList()
        for number in range(rounds):
            inputs = later_inputs if number else first_inputs
            self.rounds.append(SpectrumRound(inputs, 2 + doppler_shifts, width, layers, array_axes))

    def posterior(self, observation: Observation) -> Estimate:
        """Like any narrowband policy, it is given and returns no axis of subcarriers.

        :meta private:
        """
        estimate = super().posterior(observation.with_subcarrier_axis())
        return Estimate(estimate.mean.squeeze(-1), estimate.error_variance.squeeze(-1))

    def prediction(self, observation: Observation) -> Prediction:
        """Each polarisation of each user is predicted alone.

        :meta private:
        """
        polarizations = observation.array.polarizations
        srs = ports_to_users(observation.srs, polarizations)
        vectors = fold(srs, (Axis.SUBFRAME, Axis.ANTENNA))
        at_once = max(1, len(vectors)) if torch.is_grad_enabled() else _users_at_once(srs)
        parts = [self._predict(part, observation) for part in vectors.split(at_once)]
        means, errors = zip(*parts, strict=True)

        samples_and_users = len(srs), srs.shape[Axis.USER]
        mean = torch.cat(means).unflatten(0, samples_and_users).mT[..., None]
        posterior = Prediction(mean, torch.cat(errors).unflatten(0, samples_and_users))
        return posterior.joined(polarizations) if polarizations > 1 else posterior

    def samples_at_once(self, observation: Observation) -> int:
        _, _, users, _, subcarriers = observation.srs.shape
        return max(1, _users_at_once(observation.srs) // (users * subcarriers))

    def _predict(self, srs: Tensor, observation: Observation) -> tuple[Tensor, Tensor]:
        """The mean and the error covariance, from SRS ``[vector, subframe, antenna]``."""
        grid = self.require_axes(self.array_axes, observation.array.panel)
        _, subframes, antennas = srs.shape
        if antennas * subframes > MAX_SOUNDED_ENTRIES:
            raise SizeError(
                f"The adaptive model takes at most {MAX_SOUNDED_ENTRIES:,} antennas × subframes"
                f", but is given {antennas} × {subframes}."
            )
        noise_power, horizon = observation.noise_power, observation.horizon
        srs = srs / math.sqrt(noise_power)
        doppler_rad = 2 * math.pi * observation.doppler  # The normalised Doppler shift.
        # Equally likely under Jakes' model, so a flat spectrum has the correlation J₀.
        headings = (torch.arange(self.doppler_shifts, device=srs.device) + 0.5) * math.pi
        shifts = doppler_rad * (headings / self.doppler_shifts).cos()
        model = SpaceTimeModel(grid, angle_bins(grid), shifts, subframes, horizon, self.precision)

        frame = frame_side_information(doppler_rad, doppler_rad, subframes, horizon)
        state = self.context(grid, math.log(noise_power) / LOG_UNIT, *frame)
        features = _first_features(srs, model, doppler_rad)
        log_spectrum = guess = first_guess(features)
        for number, refine in enumerate(self.rounds):
            if number:
                features = _fit_features(srs, model, log_spectrum)
            state, outputs = refine(state, features, grid)
            heads = Heads(*outputs.split([1, 1, self.doppler_shifts], 1))
            log_spectrum = log_spectrum + heads.angle + heads.doppler
            log_spectrum = limited(log_spectrum, guess + DOPPLER_HEADROOM)

        spectrum = log_spectrum.exp()
        mean, error = model.predict(spectrum, srs)
        # Conditioning takes the spectrum as known. This term is the error of having guessed it.
        share = (heads.guess_error[:, 0] + GUESS_ERROR_LOGIT).sigmoid()
        error = error + model.spatial_covariance(share * spectrum.mean(1))
        return mean * math.sqrt(noise_power), error * noise_power


class AdaptivePrecoder(RobustPrecoder):
    """Predicts by :class:`AdaptivePredictor`, and then takes the robust step.

    It takes that predictor's arguments too, and the same weights serve both. It is trained on the
    likelihood of the downlink channel, since the robust step has no weights.

    Args:
        iterations: The number of updates in the robust step.
    """

    method = "adaptive"
    recipe = Recipe(learning_rate=0.005, batch_size=8)
    predictor_class = AdaptivePredictor


def _users_at_once(srs: Tensor) -> int:
    """How many users' matrices to hold, for SRS of this shape and on this device."""
    entries = CPU_MATRIX_ENTRIES if srs.is_cpu else MATRIX_ENTRIES
    return max(1, entries // (srs.shape[Axis.ANTENNA] * srs.shape[Axis.SUBFRAME]) ** 2)


def _first_features(srs: Tensor, model: SpaceTimeModel, doppler_rad: float) -> Tensor:
    """Each angle's strength and shape, its phase step between subframes, and its Doppler beams."""
    angles = to_angles(srs, model.grid, model.bins)  # [vector, subframe, *bins]
    step = (angles[:, 1:] * angles[:, :-1].conj()).sum(1) / (1 + power(angles).sum(1))
    motion = [step.real, step.imag, (step.imag / (doppler_rad + 0.05)).tanh()]
    beams = power(model.beams(srs))
    typical = beams.mean(1, keepdim=True)
    contrast = ((beams - typical) * (1 + typical).rsqrt()).asinh() / 2
    return torch.cat([shape_features(angles, model.grid), torch.stack(motion, 1), contrast], 1)


def _fit_features(srs: Tensor, model: SpaceTimeModel, log_spectrum: Tensor) -> Tensor:
    """The spectrum so far, and where the SRS holds more or less than it expects."""
    observed, expected = model.evidence(log_spectrum.exp(), srs)
    log_fit_ratio = (power(observed) / expected.clamp(min=1e-12) + 0.1).log()
    level = nn.functional.softplus(log_spectrum + 2) / 2
    mean_log_fit_ratio, mean_level = (
        log_fit_ratio.mean(1, keepdim=True),
        level.mean(1, keepdim=True),
    )
    features = [
        mean_log_fit_ratio,
        mean_level / 2,
        2 * (log_fit_ratio - mean_log_fit_ratio),
        level - mean_level,
    ]
    return torch.cat(features, 1)
