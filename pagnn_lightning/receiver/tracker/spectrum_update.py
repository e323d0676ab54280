"""Learning one user's Doppler spectra in stages, and the filters that they give.

The spectra change slowly. So between two spectrum updates, a sounding is only taken to the strong
bins, filtered there, and taken back.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectral import Spectra, SpectralPredictor, error_of
from pagnn_lightning.solvers.doppler_spectra import Conditioned

KEPT_FILTERS = 16


@dataclass(frozen=True)
class UserSounding:
    """One user's ``[port, subcarrier]``, with the subcarriers that it covers and their centre."""

    srs: Tensor
    mask: Tensor
    centre: int | None
    is_whole: bool

    @classmethod
    def of(cls, srs: Tensor) -> "UserSounding":
        values = srs.numpy()
        mask = np.asarray(values[:1].any(0) if values[0].all() else values.any(0))  # It is faster.
        tones = mask.nonzero()[0]
        return cls(
            srs,
            torch.from_numpy(mask),
            int(tones[0] + tones[-1]) // 2 if len(tones) else None,
            len(tones) == len(mask),
        )


@dataclass(frozen=True)
class SpectrumUpdate:
    """Finding one user's spectra anew, from these soundings with that noise amplitude."""

    soundings: tuple[UserSounding, ...]
    unit: float

    def stages(
        self, network: SpectralPredictor, lines: Tensor, largest_shift: float
    ) -> Iterator[Any]:
        """Those of :meth:`SpectralPredictor.learn`, and at last the :class:`Filters`."""
        srs = torch.stack([each.srs for each in self.soundings], 1)[None] / self.unit
        mask = torch.stack([each.mask for each in self.soundings])
        for spectra in network.learn(srs, mask, lines, torch.tensor([largest_shift])):
            yield spectra and Filters(self, network, spectra)

    def state(self) -> dict[str, Any]:
        return {"srs": [each.srs for each in self.soundings], "unit": self.unit}

    @classmethod
    def of(cls, state: dict[str, Any]) -> "SpectrumUpdate":
        return cls(tuple(map(UserSounding.of, state["srs"])), state["unit"])


@dataclass
class PendingUpdate:
    """A user's spectrum update, of which so many stages are done."""

    user: Hashable
    update: SpectrumUpdate
    stages: Iterator[Any]
    done: int = 0

    def advance(self) -> "Filters | None":
        self.done += 1
        filters: Filters | None = next(self.stages)
        return filters


class Filters:
    """A spectrum update's Wiener filters, for any later soundings."""

    def __init__(
        self, update: SpectrumUpdate, network: SpectralPredictor, spectra: Spectra
    ) -> None:
        self.update, self.network, self.spectra = update, network, spectra
        self.schedule, self.strong = spectra.fitted.atoms.schedule, spectra.strong.flatten()
        view = spectra.view
        self._delays, entries = view.bins[1], math.prod(view.grid)
        self._to_beams = view.beams[0] / (math.sqrt(entries) * update.unit)
        self._to_ports = view.beams[0].mH.resolve_conj() * (math.sqrt(entries) / view.bins[0])
        self._taps: dict[Any, tuple[Tensor, Tensor]] = {}

    def project(self, sounding: UserSounding) -> tuple[int, Tensor] | None:
        """Its part of the band and its strong bins, or None if it lacks that part's pilot tones."""
        if sounding.centre is None:
            return None
        own: tuple[int, Tensor] | None = 0, sounding.srs
        if not (sounding.is_whole and self.schedule.hops == 1):
            own = self.schedule.part_of(sounding.srs, sounding.mask, sounding.centre)
        if not own:
            return None
        delays = torch.fft.fft(self.spectra.view.comb.on_tones(own[1])[0], self._delays)
        return own[0], (self._to_beams @ delays).take(self.strong)

    def predict(
        self, recent: list[tuple[int, Tensor] | None], horizon: float
    ) -> tuple[Tensor, Tensor]:
        """The mean ``[port, subcarrier]`` and its error covariance, in the soundings' units."""
        arrived = [(time, *each) for time, each in enumerate(recent, 1 - len(recent)) if each]
        times, parts, values = zip(*arrived, strict=True)
        if (key := (times, parts, horizon)) not in self._taps:
            if len(self._taps) >= KEPT_FILTERS:
                del self._taps[next(iter(self._taps))]
            self._taps[key] = self._design(*key)
        taps, covariance = self._taps[key]
        bins = taps.new_zeros(len(taps), self.spectra.series.shape[1])
        bins.index_copy_(1, self.strong, (taps * torch.stack(values)).sum(1))
        tones = torch.fft.ifft(self._to_ports @ bins.view(len(taps), -1, self._delays))
        each = [self.spectra.view.comb.on_subcarriers(part)[0] for part in tones.split(1)]
        return self.schedule.joined(each) if len(each) > 1 else each[0], covariance

    def _design(
        self, times: tuple[int, ...], parts: tuple[int, ...], horizon: float
    ) -> tuple[Tensor, Tensor]:
        spectra, fitted, unit = self.spectra, self.spectra.fitted, self.update.unit
        atoms = fitted.atoms.sounded_at(torch.tensor(times), torch.tensor(parts))
        targets = atoms.ahead(horizon, spectra.largest_shifts)
        taps, error = Conditioned(atoms, fitted.series, fitted.spectrum, fitted.noise).filters(
            targets
        )
        errors = spectra.strengths.repeat(1, 1, self.schedule.hops)
        errors[0, self.strong] = self.network.with_guessing(error, spectra)[0]
        covariance = error_of(spectra.view, self.schedule, errors)[0][0].to(taps.dtype)
        return (taps[0].conj() * unit).permute(1, 2, 0).contiguous(), covariance * unit**2
