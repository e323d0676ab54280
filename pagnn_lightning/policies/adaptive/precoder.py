"""Adaptive positional attention for precoding: infer, predict, then precode robustly."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.spectrum import (
    LOG_UNIT,
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    limited,
    shape_features,
)
from pagnn_lightning.policies.base import FROM_DATA, Observation, SizeError
from pagnn_lightning.policies.posterior import Prediction, ProbabilisticPrecoder
from pagnn_lightning.radio.angular import to_angles
from pagnn_lightning.radio.axes import Axis, fold, unfold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.robust import robust_precoder
from pagnn_lightning.solvers.space_time import SpaceTimeModel

# Each user costs a dense solve of this size.
MAX_SOUNDED_ENTRIES = 2048
MAX_COVARIANCE_ENTRIES = 2**26  # All of a sample's users' are needed together.
# Held at once when precoding. That bounds a large batch's memory, and on a CPU fits its cache.
MATRIX_ENTRIES, CPU_MATRIX_ENTRIES = 2**22, 2**18
# The rate of the expected powers overrates a weak, uncertain user. Assuming more noise offsets it.
NOISE_MARGIN = 1.25
DOPPLER_HEADROOM = 3  # One Doppler shift may hold e³ times the power that its angle has in all.
GUESS_ERROR_LOGIT = -4  # Untrained, the error of having guessed the spectrum is 2% of it.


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


class AdaptivePrecoder(ProbabilisticPrecoder):
    """Infers each user's angle-Doppler spectrum from its SRS. No weight is tied to a size.

    Args:
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features of an angle cell.
        layers: Residual blocks in each round.
        rounds: Passes that refine the spectrum, each seeing how well the last one fitted.
        doppler_shifts: D, the Doppler shifts that the spectrum is given on.
        iterations: Updates of the robust precoder.
    """

    method = "adaptive"

    def __init__(
        self,
        array_axes: int = FROM_DATA,
        width: int = 64,
        layers: int = 3,
        rounds: int = 2,
        doppler_shifts: int = 8,
        iterations: int = 20,
    ) -> None:
        super().__init__()
        check_range("array_axes", array_axes, 1, 2)
        check_positive(width=width, layers=layers, rounds=rounds, doppler_shifts=doppler_shifts)
        check_range("iterations", iterations, 0)
        self.array_axes = array_axes
        self.doppler_shifts = doppler_shifts
        self.iterations = iterations
        self.context = Context(6, width, array_axes)
        first, later = 1 + 2 * array_axes + 3 + doppler_shifts, 2 * doppler_shifts + 2
        self.rounds = nn.ModuleList(
            SpectrumRound(inputs, doppler_shifts + 2, width, layers, array_axes)
            for inputs in [first, *[later] * (rounds - 1)]
        )

    def forward(self, observation: Observation) -> Tensor:
        return self.precode_amended(observation, lambda belief, _: belief)

    def precode_amended(
        self, observation: Observation, amend: Callable[[Prediction, slice], Prediction]
    ) -> Tensor:
        """``amend`` may change the belief about each run of samples before it is precoded for."""
        samples, antennas, users, subframes = observation.srs.shape
        if users * antennas**2 > MAX_COVARIANCE_ENTRIES:
            raise SizeError(
                f"The adaptive precoder takes at most {MAX_COVARIANCE_ENTRIES:,} users × antennas²"
                f", but is given {users} × {antennas}²."
            )
        entries = CPU_MATRIX_ENTRIES if observation.srs.is_cpu else MATRIX_ENTRIES
        at_once = max(1, entries // (antennas * subframes) ** 2)  # Users.
        noise_power = NOISE_MARGIN * observation.downlink_noise_power
        precoders = []
        step = max(1, at_once // users)
        for rows in (slice(first, first + step) for first in range(0, max(samples, 1), step)):
            parts = observation.srs[rows].split(at_once, Axis.USER)
            beliefs = [self.posterior(replace(observation, srs=part)) for part in parts]
            mean = torch.cat([belief.mean for belief in beliefs], Axis.USER)
            error = torch.cat([belief.error_covariance for belief in beliefs], 1)
            whole = amend(Prediction(mean, error), rows)
            precoders.append(
                robust_precoder(whole.mean, whole.error_covariance, noise_power, self.iterations)
            )
        return torch.cat(precoders).to(observation.srs.dtype)

    def posterior(self, observation: Observation) -> Prediction:
        grid = self.require_axes(self.array_axes, observation.array)
        samples, antennas, users, subframes = observation.srs.shape
        if antennas * subframes > MAX_SOUNDED_ENTRIES:
            raise SizeError(
                f"The adaptive precoder takes at most {MAX_SOUNDED_ENTRIES:,} antennas × subframes"
                f", but is given {antennas} × {subframes}."
            )
        noise_power, horizon = observation.noise_power, observation.horizon
        srs = fold(observation.srs, (Axis.SUBFRAME, Axis.ANTENNA)) / math.sqrt(noise_power)
        turn = 2 * math.pi * observation.doppler  # Radians per subframe.
        # Equally likely under Jakes' model, so a flat spectrum has the correlation J₀.
        headings = (torch.arange(self.doppler_shifts, device=srs.device) + 0.5) * math.pi
        shifts = turn * (headings / self.doppler_shifts).cos()
        model = SpaceTimeModel(grid, angle_bins(grid), shifts, subframes, horizon)

        state = self.context(
            grid,
            math.log(noise_power) / LOG_UNIT,
            turn,
            math.tanh(turn * (subframes - 1) / 2),
            math.tanh(turn * horizon / 2),
            2 / subframes - 1,
            math.log(subframes),
        )
        features = _first_features(srs, model, turn)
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
        return Prediction(
            unfold(mean, [Axis.ANTENNA], (samples, antennas, users)) * math.sqrt(noise_power),
            error.unflatten(0, (samples, users)) * noise_power,
        )


def _first_features(srs: Tensor, model: SpaceTimeModel, turn: float) -> Tensor:
    """Each angle's strength and shape, its phase step between subframes, and its Doppler beams."""
    angles = to_angles(srs, model.grid, model.bins)  # [vector, subframe, *bins]
    step = (angles[:, 1:] * angles[:, :-1].conj()).sum(1) / (1 + power(angles).sum(1))
    motion = [step.real, step.imag, (step.imag / (turn + 0.05)).tanh()]
    beams = power(model.beams(srs))
    typical = beams.mean(1, keepdim=True)
    contrast = ((beams - typical) * (1 + typical).rsqrt()).asinh() / 2
    return torch.cat([shape_features(angles, model.grid), torch.stack(motion, 1), contrast], 1)


def _fit_features(srs: Tensor, model: SpaceTimeModel, log_spectrum: Tensor) -> Tensor:
    """The spectrum so far, and where the SRS holds more or less than it expects."""
    observed, expected = model.evidence(log_spectrum.exp(), srs)
    surprise = (power(observed) / expected.clamp(min=1e-12) + 0.1).log()
    level = nn.functional.softplus(log_spectrum + 2) / 2
    parts = [part.mean(1, keepdim=True) for part in (surprise, level)]
    return torch.cat([parts[0], parts[1] / 2, 2 * (surprise - parts[0]), level - parts[1]], 1)
