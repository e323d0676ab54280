"""Each beam and delay's spectrum over Doppler shifts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectrum import LOG_UNIT
from pagnn_lightning.radio.devices import upload, without_autocast
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beam_delays import neighbourhood

MIN_SHIFTS, MAX_SHIFTS = 6, 48
MOTION_FEATURES = 8
FLOOR_LOGIT = -3  # Untrained, 5% of a bin's power has Jakes' spectrum.
MAX_LOG_SHARPNESS = 4


class Shape(NamedTuple):
    """The network's say on a bin's Doppler spectrum, each ``[vector × mode, 1, *bins]``.

    The spectrum is a softmax over the shifts, x = −1 … 1 in units of the largest, of
    own·log P(x) + near·log P̄(x) + tilt·x + curve·x², for the bin's periodogram P and its
    neighbourhood's P̄. The share sigmoid(floor − 3) of it is replaced by Jakes' spectrum.
    """

    own: Tensor
    near: Tensor
    tilt: Tensor
    curve: Tensor
    floor: Tensor


class DopplerEvidence:
    """What the sounded subframes show of each bin's Doppler shifts.

    Args:
        amplitudes: ``[vector × mode, subframe, *bins]``, in units of the noise.
        modes: Of each vector.
        doppler_rad: The largest normalised Doppler shift, in radians per subframe.
        horizon: Subframes from the last sounded one to the predicted one.
    """

    def __init__(self, amplitudes: Tensor, modes: int, doppler_rad: float, horizon: float) -> None:
        self.subframes = subframes = amplitudes.shape[1]
        self.modes, self.doppler_rad, self.horizon = modes, doppler_rad, horizon
        count = min(MAX_SHIFTS, MIN_SHIFTS + math.ceil(doppler_rad * (subframes - 1 + horizon)))
        # Equally likely under Jakes' model, so a flat spectrum has the correlation J₀.
        self._shifts = ((torch.arange(count) + 0.5) * math.pi / count).cos()

        products = [(amplitudes[:, k:] * amplitudes[:, :-k].conj()).sum(1) for k in self._lags]
        parts = [power(amplitudes).sum(1), *(p.real for p in products), *(p.imag for p in products)]
        own = torch.stack(parts, 1) / subframes
        self._correlations = own, neighbourhood(own, modes)
        weights = torch.cat([torch.ones(1, count), 2 * self._waves(self._lags)]).T
        self._periodograms = [_mixed(weights, part).clamp(min=0) for part in self._correlations]

    def features(self) -> Tensor:
        """Each bin's phase step and its neighbourhood's; its strongest shift's power; the rest."""
        parts = []
        for correlation in self._correlations:
            level = (1 + correlation[:, :1]) * max(1, self.subframes - 1) / self.subframes
            step = [0 * level] * 2
            if self._lags:
                step = [correlation[:, [part]] / level for part in (1, self.subframes)]
            parts.append(
                torch.cat([*step, (step[1] / (min(self.doppler_rad, 1) + 0.05)).tanh()], 1)
            )
        peak = self._periodograms[0].amax(1, keepdim=True)
        rest = (self.subframes * self._correlations[0][:, :1] - peak).clamp(min=0)
        powers = torch.cat([peak, rest], 1).log1p() / LOG_UNIT
        return torch.cat([parts[0], self._for_each_mode(parts[1]), powers], 1)

    def correlations(self, shape: Shape) -> tuple[list[Tensor], list[Tensor]]:
        """Those of a power of 1, at the lags 1 … L − 1 and h … h + L − 1: each ``[…, *bins]``."""
        # A periodogram's peak is broad if the soundings span little of a cycle, so it weighs more.
        gain = 1 + 1 / (0.01 + self.doppler_rad**2 * (self.subframes**2 - 1) / 12)
        own, near = ((part + 1).log() for part in self._periodograms)
        own, near = (part - part.mean(1, keepdim=True) for part in (own, near))
        shifts = upload(self._shifts, own)[:, None, None]
        logits = shifts * (2 * shape.tilt + 2 * shape.curve * shifts)
        for sharpness, evidence in ((shape.own, own), (shape.near, self._for_each_mode(near))):
            weight = gain * (MAX_LOG_SHARPNESS * (sharpness / 2).tanh()).exp()
            logits = torch.addcmul(logits, weight, evidence)

        lags = [*self._lags, *(self.horizon + lag for lag in range(self.subframes))]
        waves = self._waves(lags)
        jakes = upload(waves.mean(1), own)[:, None, None]
        parts = _mixed(waves, logits.softmax(1)).lerp(jakes, (shape.floor + FLOOR_LOGIT).sigmoid())
        values = [*torch.complex(*parts.chunk(2, 1)).unbind(1)]
        return values[: len(self._lags)], values[len(self._lags) :]

    @property
    def _lags(self) -> list[int]:
        return list(range(1, self.subframes))

    def _waves(self, lags: Sequence[float]) -> Tensor:
        """Cosines, then sines, of each shift at each lag: ``[2 × lag, shift]``."""
        phases = self.doppler_rad * torch.tensor(lags)[:, None] * self._shifts
        return torch.cat([phases.cos(), phases.sin()])

    def _for_each_mode(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.modes, 0)


@without_autocast
def _mixed(weights: Tensor, values: Tensor) -> Tensor:
    """``[output, input]`` times ``[vector, input, *bins]``."""
    rows = upload(weights.contiguous(), values).expand(len(values), -1, -1)
    return (rows @ values.flatten(2)).unflatten(2, values.shape[2:])
