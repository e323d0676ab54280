"""Learning one track's Doppler spectra, in stages that can be spread over several soundings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectral import Spectra, SpectralPredictor
from pagnn_lightning.receiver.holding import Holding
from pagnn_lightning.receiver.tracker.soundings import UserSounding, mean_power

KEPT_LEADS = 16


@dataclass(frozen=True)
class SpectrumUpdate:
    """Finding one user's spectra anew, from these soundings with that noise amplitude."""

    soundings: tuple[UserSounding, ...]
    unit: float
    _holding: dict[float, tuple[float, float]] = field(default_factory=dict)

    def holding(self, lead: float) -> tuple[float, float]:
        """How well holding does on these soundings, so many subframes ahead.

        Returns:
            The best factor on the last sounding, and the error that it leaves over their power.
        """
        if lead not in self._holding:
            if len(self._holding) >= KEPT_LEADS:
                self._holding.clear()
            srs = torch.from_numpy(np.stack([each.srs for each in self.soundings], 1))
            found = Holding.of(srs[None, :, None], self.unit**2, [lead])
            error_share = float(found.shrunk_error) / mean_power(self.soundings)
            self._holding[lead] = float(found.share), error_share
        return self._holding[lead]

    def stages(
        self, network: SpectralPredictor, lines: Tensor, largest_shift: float
    ) -> Iterator[Spectra | None]:
        """Those of :meth:`SpectralPredictor.learn`, of which only the last gives the spectra."""
        srs = np.stack([each.srs for each in self.soundings], 1)
        srs *= 1 / self.unit
        mask = torch.from_numpy(np.stack([each.mask for each in self.soundings]))
        shifts = torch.tensor([largest_shift])
        yield from network.learn(torch.from_numpy(srs)[None], mask, lines, shifts)


@dataclass
class PendingUpdate:
    """A spectrum update, of which so many stages are done."""

    update: SpectrumUpdate
    stages: Iterator[Spectra | None]
    done: int = 0

    def advance(self) -> Spectra | None:
        self.done += 1
        return next(self.stages)
