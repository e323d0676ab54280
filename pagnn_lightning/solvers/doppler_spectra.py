"""Gaussian conditioning of many short time series, each with a Doppler spectrum of its own.

A series is one beam and delay of a user, at its soundings. It is a sum of atoms, in white noise.
An atom is a Doppler shift f and, if the user hops, a delay δ that is finer than one part of the
band resolves. At the time t and in the part p it is exp(j2π(ft + δp)).
"""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import in_full_precision, take, upload
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.extrapolation import LOADING
from pagnn_lightning.solvers.schedule import Schedule

MIN_SHIFTS, SHIFTS_A_SUBFRAME, SHIFTS_A_HOP = 16, 2.5, 1.25
FINE_DELAYS_A_HOP = 2
LEAST_SPREAD = 0.02  # Cycles over all the soundings. A finer grid would gain nothing.


class Evidence(NamedTuple):
    """For each atom w, with the series y and its covariance C: each ``[vector, series, atom]``.

    Attributes:
        match: wᴴC⁻¹y.
        expected: wᴴC⁻¹w, which is the mean of |match|² if the spectrum is right.
    """

    match: Tensor
    expected: Tensor


class Atoms:
    """A user's grid of Doppler shifts. It spans the circle, and is finest where the power is.

    Args:
        series: ``[vector, series, sounding]``, in units of the noise.
        schedule: When and where they were sounded.

    Attributes:
        shifts: f in cycles per subframe, from −½ to ½: ``[vector, atom]``.
        widths: The share of all shifts and fine delays that each stands for.
        prior: The same, but without the shifts that the soundings of one part would alias.
        delays: How many fine delays each shift has.
        fine_delays: δ in cycles per part, ``[atom]``.
        spread: Roughly the root mean square of the user's shifts, about their mean: ``[vector]``.
    """

    def __init__(self, series: Tensor, schedule: Schedule) -> None:
        span = 1 - int(schedule.times[0])
        earlier, later, lag = schedule.revisits()
        first, second = (take(series.detach(), 2, ends) for ends in (earlier, later))
        strength = ((power(first) + power(second)) / 2 - 1).sum((1, 2)).clamp(min=1e-3)
        correlation = (second * first.conj()).sum((1, 2)) / strength
        # For a narrow spectrum with the RMS width σ, |correlation| ≈ 1 − (2π·lag·σ)²/2.
        self.spread = (2 - 2 * correlation.abs()).clamp(min=0).sqrt() / (2 * math.pi * lag)
        scale = (1.5 * self.spread + LEAST_SPREAD / span)[:, None]

        # The cells' edges follow a sinh: even within the spread, and ever wider beyond it.
        hops = schedule.hops
        shifts_a_subframe = SHIFTS_A_SUBFRAME if hops == 1 else SHIFTS_A_HOP
        count = MIN_SHIFTS + round(shifts_a_subframe * span)
        steps = upload(torch.linspace(-1, 1, count + 1), scale)
        edges = scale * (steps * (0.5 / scale).asinh()).sinh()
        centre = correlation.angle()[:, None] / (2 * math.pi * lag)
        shifts = (centre + (edges[:, 1:] + edges[:, :-1]) / 2 + 0.5) % 1 - 0.5

        self.delays = delays = 1 if hops == 1 else FINE_DELAYS_A_HOP * hops
        self.shifts = shifts.repeat(1, delays)
        self.widths = edges.diff().repeat(1, delays) / delays
        self.fine_delays = upload(torch.arange(delays).repeat_interleave(count) / delays, scale)

        prior = self.widths
        if hops > 1:  # A low-pass at 1/(2·lag), the Nyquist shift of one part's soundings.
            prior = prior / (1 + (2 * lag * self.shifts) ** 8)
        self.prior = prior / prior.sum(1, keepdim=True)
        self._set_schedule(schedule)

    def sounded_at(self, times: Tensor, parts: Tensor) -> "Atoms":
        """The same grid for other soundings."""
        atoms = copy(self)
        atoms._set_schedule(replace(self.schedule, times=times, parts=parts))
        return atoms

    def _set_schedule(self, schedule: Schedule) -> None:
        self.schedule, hops = schedule, schedule.hops
        self._waves = self.at(schedule.times, schedule.parts)
        # One number for a time and a part, so that each difference of two is a distinct lag.
        places = schedule.times * 2 * hops + schedule.parts
        lags, self._lag_of = (places[:, None] - places).flatten().unique(return_inverse=True)
        time_lags = (lags + hops).div(2 * hops, rounding_mode="floor")
        self._lag_waves = self.at(time_lags, lags - time_lags * 2 * hops)

    def at(self, times: Tensor, parts: Tensor) -> Tensor:
        """``[vector, atom, time]``."""
        times, parts = upload(times, self.shifts), upload(parts, self.shifts)
        turns = self.shifts[..., None] * times + self.fine_delays[:, None] * parts
        return phasor(2 * math.pi * turns)

    def ahead(self, horizon: float, largest_shifts: Tensor) -> Tensor:
        """Each atom's expected value at the horizon in each part, ``[vector, atom, part]``.

        The shifts f + m, for whole m, are alike at the soundings but differ at a fractional
        horizon. There this is the mean over f and those aliases with |f + m| ≤ ``largest_shifts``,
        which is ``[vector]`` in cycles per subframe.
        """
        parts = torch.arange(self.schedule.hops)
        waves = self.at(torch.full(parts.shape, float(horizon)), parts)
        if float(horizon).is_integer():
            return waves
        most = max(0, math.ceil(float(largest_shifts.max())))
        cycles = upload(torch.arange(-most, most + 1), self.shifts)
        is_possible = (self.shifts[..., None] + cycles).abs() <= largest_shifts[:, None, None]
        is_possible |= cycles == 0
        turn = (is_possible * phasor(2 * math.pi * horizon * cycles)).sum(-1) / is_possible.sum(-1)
        return waves * turn[..., None]

    @in_full_precision
    def matched(self, series: Tensor) -> Tensor:
        """wᴴy, ``[vector, series, atom]``."""
        return series @ self._waves.mH

    @in_full_precision
    def synthesized(self, amplitudes: Tensor) -> Tensor:
        """Σ a·w, ``[vector, series, sounding]``, of amplitudes ``[vector, series, atom]``."""
        return amplitudes @ self._waves

    def covariance(self, spectrum: Tensor) -> Tensor:
        """``[vector, series, sounding, sounding]``, of powers ``[vector, series, atom]``."""
        lags = _real_product(spectrum, self._lag_waves)
        index = self._lag_of.to(lags.device, non_blocking=True).expand(*lags.shape[:2], -1)
        return lags.gather(2, index).unflatten(2, (len(self.schedule.times), -1))

    @in_full_precision
    def quadratic(self, matrices: Tensor) -> Tensor:
        """wᴴMw for Hermitian matrices ``[vector, series, sounding, sounding]``."""
        flat = matrices.flatten(2)
        index = self._lag_of.to(flat.device, non_blocking=True).expand_as(flat)
        by_lag = flat.new_zeros(*flat.shape[:2], self._lag_waves.shape[2])
        by_lag.scatter_add_(2, index, flat)
        # The result is real, so a real product of both parts side by side gives it.
        waves = torch.view_as_real(self._lag_waves).flatten(2)
        return torch.view_as_real(by_lag).flatten(2) @ waves.mT


class Conditioned:
    """The series under given spectra. Gradients come from the normal equations, not the inverse.

    Args:
        atoms: The grid.
        series: y, ``[vector, series, sounding]``.
        spectrum: Each atom's power, ``[vector, series, atom]``.
        noise: The white part's power, ``[vector, series, 1]``.
    """

    def __init__(self, atoms: Atoms, series: Tensor, spectrum: Tensor, noise: Tensor) -> None:
        self.atoms, self.series, self.spectrum = atoms, series, spectrum
        self.noise = noise + LOADING * spectrum.sum(2, keepdim=True)

    @cached_property
    def _factor(self) -> Tensor:
        with torch.no_grad():
            covariance = self.atoms.covariance(self.spectrum)
            covariance.diagonal(dim1=2, dim2=3).add_(self.noise)
            factor: Tensor = torch.linalg.cholesky_ex(covariance).L
        return factor

    def evidence(self) -> Evidence:
        with torch.no_grad():
            inverse = torch.cholesky_inverse(self._factor)
            expected = self.atoms.quadratic(inverse)
            # It is least if all the power is in that one atom. Rounding could give less.
            soundings = self.series.shape[2]
            least = soundings / (self.noise + soundings * self.spectrum.sum(2, keepdim=True))
        return Evidence(self._match(), expected.maximum(least))

    @in_full_precision
    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the error variance ``[vector, series, target]``.

        Args:
            targets: Each atom's expected value there, ``[vector, atom, target]``.
        """
        return (self.spectrum * self._match()) @ targets, self.filters(targets)[1]

    def filters(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The taps g of the mean gᴴy, ``[vector, series, target, sounding]``, and the variance."""
        filters, errors = [], []
        for target in targets.mT[:, :, None].unbind(1):
            with torch.no_grad():
                taps = self._solve(self.atoms.synthesized(self.spectrum * target.conj()))
                # |t − gᴴw|² for the atom's expected value t, plus its variance 1 − |t|² about t.
                atom_errors = power(target - self.atoms.matched(taps).conj()) + 1 - power(target)
            filters.append(taps)
            errors.append((self.spectrum * atom_errors).sum(2) + (self.noise * power(taps)).sum(2))
        return torch.stack(filters, 2), torch.stack(errors, 2)

    def _match(self) -> Tensor:
        """wᴴC⁻¹y. The misfit is zero, and is there only to carry the gradient."""
        solution = self._solve(self.series.detach())
        match = self.atoms.matched(solution)
        if not torch.is_grad_enabled():
            return match
        misfit = self.series - self.atoms.synthesized(self.spectrum * match) - self.noise * solution
        return match + self.atoms.matched(self._solve(misfit - misfit.detach()))

    def _solve(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(values[..., None], self._factor)[..., 0]


@in_full_precision
def with_one_spectrum(
    atoms: Atoms, series: Tensor, strengths: Tensor, shape: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """:meth:`Conditioned.predict` in noise of power 1, for spectra that differ only in strength.

    Args:
        atoms: The grid.
        series: ``[vector, series, sounding]``.
        strengths: ``[vector, series, 1]``.
        shape: The spectrum of a power of 1, ``[vector, 1, atom]``.
        targets: ``[vector, atom, target]``.
    """
    with torch.no_grad():
        values, modes = torch.linalg.eigh(atoms.covariance(shape)[:, 0])
        cross = atoms.synthesized(shape * targets.mH).conj() @ modes  # [vector, target, mode]
    # From here on the series are the last axis, which is the long one.
    strengths = strengths.mT
    gains = strengths / (1 + strengths * (values[..., None].clamp(min=0) + LOADING))
    mean = cross @ ((modes.mH @ series.mT) * gains)
    explained = power(cross) @ gains
    return mean.mT, (strengths * (1 - explained).clamp(min=0)).mT


@in_full_precision
def _real_product(real: Tensor, waves: Tensor) -> Tensor:
    pairs = real @ torch.view_as_real(waves).flatten(2)
    return torch.view_as_complex(pairs.unflatten(2, (-1, 2)))
