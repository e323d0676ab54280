"""Adaptive positional attention over beams and delays, in O(S log S) for S subcarriers."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.policies.adaptive.heads import SubcarrierVariance
from pagnn_lightning.policies.adaptive.spectrum import (
    LOG_UNIT,
    BeamDelayBlock,
    Context,
    SpectrumRound,
    angle_bins,
    first_guess,
    fit_features,
    limited,
    shape_features,
)
from pagnn_lightning.policies.base import Observation
from pagnn_lightning.policies.posterior import Estimate, ProbabilisticEstimator
from pagnn_lightning.radio.angular import Grid, to_angles
from pagnn_lightning.radio.axes import BAND_AXES, fold, unfold
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beams import lines_of, own_modes
from pagnn_lightning.solvers.combs import Comb, for_each_pattern, merged, rows_of
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum

UNKNOWN_EVERY = 3  # In training, one vector in so many is estimated without the geometry.
TOLERANCE = 1e-3  # Of the solve. A hundredth of it gains under 0.1 dB.


class WidebandAdaptiveEstimator(ProbabilisticEstimator):
    """Infers each user's spectrum over beams and delays from its SRS, on any array and any comb.

    No weight is tied to a size. Each subframe is estimated alone.

    Args:
        width: Hidden features of a cell of beams and delays.
        layers: Residual blocks in each round.
        rounds: Passes that refine the spectrum, each seeing what the last one left unexplained.
    """

    method = "wideband-adaptive"
    is_wideband = True

    def __init__(self, width: int = 32, layers: int = 3, rounds: int = 1) -> None:
        super().__init__()
        check_positive(width=width, layers=layers, rounds=rounds)
        self.context = Context(3, width, array_axes=2)
        self.timing = nn.Linear(3, width, bias=False)
        self.rounds = nn.ModuleList(
            SpectrumRound(inputs, 1, width, layers, array_axes=2, block=BeamDelayBlock)
            for inputs in [9, *[12] * (rounds - 1)]
        )
        self.variance = SubcarrierVariance(width)

    def posterior(self, observation: Observation) -> Estimate:
        noise_power, shape = observation.noise_power, observation.srs.shape
        mean, variance = for_each_pattern(
            partial(self._on_comb, lines_of(observation.array)),
            fold(observation.srs, BAND_AXES) / math.sqrt(noise_power),
            fold(observation.mask(), BAND_AXES),
        )
        return Estimate(
            unfold(mean * math.sqrt(noise_power), BAND_AXES, shape),
            unfold(variance * noise_power, BAND_AXES, shape),
        )

    def _on_comb(self, lines: Tensor, srs: Tensor, sounded: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[vector, antenna, subcarrier]`` and its error variance, in noise units."""
        comb = Comb(srs, sounded)
        ports, order = (p.to(srs.device, non_blocking=True) for p in (lines, lines.flatten()))
        lined, numbers = (
            comb.srs[:, ports],
            torch.arange(len(srs)),
        )  # [vector, line, antenna, tooth]
        is_known = ((numbers + comb.teeth) % UNKNOWN_EVERY > 0) | (not self.training)
        ways = [(numbers[is_known], lined), (numbers[~is_known], lined.flatten(1, 2)[:, :, None])]
        ways = [(rows, values) for rows, values in ways if len(rows)]
        mean, state, error = merged(
            [rows for rows, _ in ways],
            [self._denoise(rows_of(values, rows), comb) for rows, values in ways],
        )
        variance = self.variance(state.detach(), error, mean[..., : comb.teeth].detach(), comb)
        return comb.on_subcarriers(mean[:, order.argsort()]), variance[:, None]

    def _denoise(self, srs: Tensor, comb: Comb) -> tuple[Tensor, Tensor, Tensor]:
        """From ``[vector, line, antenna, tooth]``.

        Returns:
            The estimate ``[vector, port, tooth]``, continued past the comb if that has gaps; the
            mean hidden state; and the error variance that a known spectrum would leave.
        """
        (vectors, lines), grid = srs.shape[:2], tuple(srs.shape[2:])
        modes = own_modes(srs)
        srs = (modes.mH @ srs.flatten(2)).flatten(0, 1)  # [vector × mode, antenna × tooth]
        present = None if comb.present.all() else upload(comb.present, srs.real)
        fill = float(comb.present.float().mean())

        state = self.context(grid, math.log(lines) / 2, math.tanh(lines / comb.teeth), 4 - 4 * fill)
        state = state + self.timing(upload(_delay_facts(comb.teeth), srs.real))
        features = _first_features(srs, grid, lines)
        log_spectrum = guess = first_guess(features)
        for number, refine in enumerate(self.rounds, start=1):
            state, outputs = refine(state, features, grid, together=lines)
            log_spectrum = limited(log_spectrum + outputs, guess)
            spectrum = log_spectrum[:, 0].exp()
            residual = solve_spectrum(spectrum, srs, grid, present, TOLERANCE)
            if number < len(self.rounds):
                features = fit_features(residual, spectrum, grid)

        if comb.is_whole:
            mean = srs - residual
        else:
            mean = continued_mean(spectrum, srs, residual, grid, present)
        mean = modes @ mean.reshape(vectors, lines, -1)
        error = log_spectrum.detach().sigmoid().reshape(vectors, -1).mean(1, keepdim=True)
        state = state.reshape(vectors, -1, state.shape[-1]).mean(1)
        return mean.view(vectors, lines * grid[0], -1), state, error


def _first_features(srs: Tensor, grid: Grid, modes: int) -> Tensor:
    """``[vector × mode, feature, *bins]``, from ``[vector × mode, antenna × tooth]``.

    They are each bin's shape; its power under a taper, where weak paths show beside strong ones;
    and the mean power at its place in all modes, at its delay, and in its beam.
    """
    bins = angle_bins(grid)
    angles = to_angles(srs, grid, bins)
    tapered = power(to_angles(srs * upload(_taper(grid), srs.real), grid, bins))
    powers = power(angles).unflatten(0, (-1, modes))
    place = powers.mean(1, keepdim=True)
    means = [place, place.mean(2, keepdim=True), powers.mean(3, keepdim=True)]
    counts = [modes, modes * grid[0], grid[1]]
    scores = [  # Of the power above the noise's, in its standard deviations.
        (((mean - 1) * count**0.5).asinh() / LOG_UNIT).expand_as(powers).flatten(0, 1)
        for mean, count in zip(means, counts, strict=True)
    ]
    others = [feature[:, None] for feature in (tapered.log1p() / LOG_UNIT, *scores)]
    return torch.cat([shape_features(angles[:, None], grid), *others], 1)


def _delay_facts(teeth: int) -> Tensor:
    """On which side of the strongest path each delay lies, and how near: ``[delay, fact]``."""
    offsets = torch.fft.fftfreq(teeth, 1 / teeth)
    distance = offsets.abs()
    return torch.stack([(offsets / 2).tanh(), 2 / (1 + distance), distance.log1p() / 2 - 1], 1)


def _taper(grid: Grid) -> Tensor:
    """A sine window along the teeth, which leaves white noise its power: ``[antenna × tooth]``."""
    antennas, teeth = grid
    window = (math.pi * (torch.arange(teeth) + 0.5) / teeth).sin()
    return (window * window.square().mean().rsqrt()).repeat(antennas)
