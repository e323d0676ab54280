"""The filters that predict a track's channel from its spectra.

The spectra change slowly. So between two spectrum updates, a sounding is only taken to the strong
bins, filtered there, and taken back.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectral import Spectra, SpectralPredictor, error_of
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.receiver.tracker.soundings import UserSounding, energy, mean_power
from pagnn_lightning.receiver.tracker.spectrum_update import SpectrumUpdate
from pagnn_lightning.solvers.combs import Comb
from pagnn_lightning.solvers.doppler_spectra import Conditioned

KEPT_DESIGNS = 16
# So far ahead the adapted filter goes one subframe at a time. Further on, its errors add up.
MAX_STEPS = 4
MAX_MATRIX_DELAYS = 96  # For so few, a product with a matrix is quicker than an FFT.
STEP_SIZE = 0.4  # Of the normalised LMS, if none of the error is noise.
STEP_LOADING = 4  # Of the noise power. A bin that is weaker takes smaller steps.


class Projection(NamedTuple):
    """A sounding's part of the band, and its amplitudes in the strong bins."""

    part: int
    amplitudes: np.ndarray


class Pattern(NamedTuple):
    """What a filter is for: the times and the parts of the soundings, and the horizon."""

    times: tuple[int, ...]
    parts: tuple[int, ...]
    horizon: float


class Design(NamedTuple):
    """The filter for one pattern.

    Attributes:
        taps: ``[part, sounding, strong bin]``.
        error_share: The error variance that it states, over the power of the soundings.
        error_shape: The error's covariance ``[port, port]``, over that variance.
    """

    taps: np.ndarray
    error_share: float
    error_shape: np.ndarray


class Filtered(NamedTuple):
    """The model's prediction.

    Attributes:
        mean: ``[port, subcarrier]``.
        design: Its filter.
        inputs: That filter's, ``[sounding, strong bin]``.
        outputs: Likewise, ``[part, strong bin]``.
    """

    mean: np.ndarray
    design: Design
    inputs: np.ndarray
    outputs: np.ndarray


class DelayTransform:
    """Between a part of the band and some of its delays, for ``[port, subcarrier or delay]``.

    Args:
        comb: The band's tones and timing.
        delays: The numbers of those that are wanted.
        all_delays: The length of the DFT.
    """

    def __init__(self, comb: Comb, delays: Tensor, all_delays: int) -> None:
        self._comb, self._delays, self._all_delays = comb, delays, all_delays
        self._matrices = None
        if comb.is_whole and len(delays) <= MAX_MATRIX_DELAYS:
            turns = delays[:, None] * torch.arange(comb.tones) % all_delays / all_delays
            waves = comb.on_tones(phasor(-2 * math.pi * turns))[0]
            self._matrices = waves.T.contiguous(), waves.conj() / all_delays

    def forward(self, srs: Tensor) -> Tensor:
        if self._matrices:
            return srs @ self._matrices[0]
        spectrum = torch.fft.fft(self._comb.on_tones(srs)[0], self._all_delays)
        return spectrum.index_select(1, self._delays)

    def inverse(self, values: Tensor) -> Tensor:
        if self._matrices:
            return values @ self._matrices[1]
        spectrum = values.new_zeros(1, len(values), self._all_delays)
        spectrum[0].index_copy_(1, self._delays, values)
        return self._comb.on_subcarriers(torch.fft.ifft(spectrum))[0]


class Filters:
    """A spectrum update's Wiener filters, for any later soundings."""

    def __init__(
        self, update: SpectrumUpdate, network: SpectralPredictor, spectra: Spectra
    ) -> None:
        self.update, self.network, self.spectra = update, network, spectra
        self.schedule, self.strong = spectra.fitted.atoms.schedule, spectra.strong.flatten()
        self.designs: dict[Pattern, Design] = {}
        view = spectra.view
        all_delays, scale = view.bins[1], math.sqrt(math.prod(view.grid)) * update.unit
        self._to_beams = view.beams[0] / scale
        self._to_ports = view.beams[0].mH.resolve_conj() * (scale / view.bins[0])
        # The strong bins lie at few of the delays, and only those are taken to the beams.
        delays, columns = (self.strong % all_delays).unique(return_inverse=True)
        self._transform = DelayTransform(view.comb, delays, all_delays)
        self._bins = len(self._to_beams), len(delays)
        self._places = (self.strong // all_delays * len(delays) + columns).numpy()

    def learned(self) -> dict[int, Projection]:
        """The projections of the update's own soundings, by the ``id`` of each."""
        series = self.spectra.fitted.series[0].numpy().T.copy()
        found = zip(self.schedule.times.tolist(), self.schedule.parts.tolist(), series, strict=True)
        soundings = self.update.soundings
        return {id(soundings[time - 1]): Projection(part, values) for time, part, values in found}

    def project(self, sounding: UserSounding) -> Projection | None:
        """None if the sounding is missed, or lacks the pilot tones of its part of the band."""
        if not sounding.tones:
            return None
        part, srs = 0, torch.from_numpy(sounding.srs)
        if not (sounding.is_whole and self.schedule.hops == 1):
            tones = sounding.mask.nonzero()[0]
            centre = int(tones[0] + tones[-1]) // 2
            own = self.schedule.part_of(srs, torch.from_numpy(sounding.mask), centre)
            if own is None:
                return None
            part, srs = own
        bins = self._to_beams @ self._transform.forward(srs)
        return Projection(part, bins.numpy().take(self._places))

    def is_regular(self, recent: list[Projection | None]) -> bool:
        """Whether one filter serves each subframe in turn, so that it is adapted in each."""
        return self.schedule.hops == 1 and all(recent)

    def predict(self, recent: list[Projection | None], horizon: float) -> Filtered:
        """From the projections of the last soundings, in those soundings' units."""
        arrived = [(time, *each) for time, each in enumerate(recent, 1 - len(recent)) if each]
        times, parts, amplitudes = zip(*arrived, strict=True)
        design, inputs = self.design(Pattern(times, parts, horizon)), np.array(amplitudes)
        if 1 < horizon <= MAX_STEPS and self.is_regular(recent):
            outputs = self._stepped(Pattern(times, parts, horizon), inputs)
        else:
            outputs = (design.taps * inputs).sum(1)
        each = [self._on_subcarriers(part) for part in outputs]
        mean = self.schedule.joined(each) if len(each) > 1 else each[0]
        return Filtered(mean.numpy(), design, inputs, outputs)

    def adapt(self, filtered: Filtered, target: Projection, noise_power: float) -> None:
        """Take a step of normalised LMS, now that a prediction's sounding has arrived.

        That follows the paths' drift until the next spectrum update. The step shrinks as the error
        nears the noise, which the taps would only copy.
        """
        errors, inputs = target.amplitudes - filtered.outputs[target.part], filtered.inputs
        noise = noise_power / self.update.unit**2
        excess_share = 1 - noise * len(errors) / (energy(errors) + 1e-30)
        if excess_share <= 0:
            return
        conjugates = inputs.conj()
        energies = (conjugates * inputs).sum(0).real + STEP_LOADING * noise * len(inputs)
        conjugates *= errors * (STEP_SIZE * excess_share / energies)
        filtered.design.taps[target.part] += conjugates

    def design(self, pattern: Pattern) -> Design:
        """The last few that were used are kept."""
        design = self.designs.pop(pattern, None) or self._wiener_design(pattern)
        self.designs[pattern] = design
        # Other horizons don't displace the adapted filters, so no call changes a later answer.
        if len(self.designs) > KEPT_DESIGNS:
            alike = [each for each in self.designs if (each.horizon == 1) == (pattern.horizon == 1)]
            if len(alike) > KEPT_DESIGNS:
                del self.designs[alike[0]]
        return design

    def _stepped(self, pattern: Pattern, inputs: np.ndarray) -> np.ndarray:
        """``[1, strong bin]``, where the predictions for whole subframes count as soundings."""
        steps, fraction = divmod(pattern.horizon, 1)
        taps = self.design(pattern._replace(horizon=1)).taps
        for _ in range(int(steps)):
            inputs = np.concatenate([inputs[1:], (taps * inputs).sum(1)])
        if not fraction:
            return inputs[-1:]
        outputs: np.ndarray = (self.design(pattern._replace(horizon=fraction)).taps * inputs).sum(1)
        return outputs

    def _on_subcarriers(self, amplitudes: np.ndarray) -> Tensor:
        """``[port, subcarrier of a part]``, from the amplitudes of the strong bins."""
        bins = np.zeros(self._bins, np.complex64)
        bins.put(self._places, amplitudes)
        return self._transform.inverse(self._to_ports @ torch.from_numpy(bins))

    def _wiener_design(self, pattern: Pattern) -> Design:
        spectra, fitted = self.spectra, self.spectra.fitted
        atoms = fitted.atoms.sounded_at(torch.tensor(pattern.times), torch.tensor(pattern.parts))
        targets = atoms.ahead(pattern.horizon, spectra.largest_shifts)
        conditioned = Conditioned(atoms, fitted.series, fitted.spectrum, fitted.noise)
        taps, error = conditioned.filters(targets)
        taps = taps[0].permute(1, 2, 0).conj().resolve_conj().contiguous()

        errors = spectra.strengths.repeat(1, 1, self.schedule.hops)
        errors[0, self.strong] = self.network.with_guessing(error, spectra)[0]
        covariance = error_of(spectra.view, self.schedule, errors)[0][0]
        variance = float(covariance.diagonal().real.mean())
        share = variance * self.update.unit**2 / mean_power(self.update.soundings)
        return Design(taps.numpy(), share, (covariance / variance).to(taps.dtype).numpy())
