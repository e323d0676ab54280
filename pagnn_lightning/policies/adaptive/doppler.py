"""Each beam and delay's spectrum over Doppler shifts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.policies.adaptive.spectrum import LOG_UNIT
from pagnn_lightning.radio.devices import in_full_precision, upload
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.beam_delays import neighbourhood

MIN_SHIFTS, MAX_SHIFTS = 6, 48
MOTION_FEATURES = 8
FLOOR_LOGIT = -3  # Untrained, 5% of a bin's power has Jakes' spectrum.
MAX_LOG_SHARPNESS = 4


class Shape(NamedTuple):
    """The network's outputs for a bin's Doppler spectrum, each ``[vector × mode, 1, *bins]``.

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

        # Each bin's correlation at lag 0, then the real and the imaginary parts at the other lags.
        products = [(amplitudes[:, k:] * amplitudes[:, :-k].conj()).sum(1) for k in self._lags]
        parts = [power(amplitudes).sum(1), *(p.real for p in products), *(p.imag for p in products)]
        self._own = torch.stack(parts, 1) / subframes
        self._near = neighbourhood(self._own, modes)
        weights = torch.cat([torch.ones(1, count), 2 * self._waves(self._lags)]).T
        self._own_periodogram = _mixed(weights, self._own).clamp(min=0)
        self._near_periodogram = _mixed(weights, self._near).clamp(min=0)

    def features(self) -> Tensor:
        """``[vector × mode, MOTION_FEATURES, *bins]``.

        Three describe a bin's phase step between subframes, and three its neighbourhood's. The
        last two are the log power of its strongest Doppler shift, and of what remains without it.
        """
        own_step = self._phase_step(self._own)
        near_step = self._for_each_mode(self._phase_step(self._near))
        peak = self._own_periodogram.amax(1, keepdim=True)
        rest = (self.subframes * self._own[:, :1] - peak).clamp(min=0)
        powers = torch.cat([peak, rest], 1).log1p() / LOG_UNIT
        return torch.cat([own_step, near_step, powers], 1)

    def _phase_step(self, correlation: Tensor) -> Tensor:
        """Both parts of the correlation at lag 1, and the second relative to the largest shift."""
        if self.subframes == 1:
            real = imaginary = torch.zeros_like(correlation)
        else:
            level = (1 + correlation[:, :1]) * (self.subframes - 1) / self.subframes
            real, imaginary = (correlation.narrow(1, row, 1) / level for row in (1, self.subframes))
        relative = (imaginary / (min(self.doppler_rad, 1) + 0.05)).tanh()
        return torch.cat([real, imaginary, relative], 1)

    def correlations(self, shape: Shape) -> tuple[list[Tensor], list[Tensor]]:
        """Each bin's correlation in time for a power of 1, each ``[vector × mode, *bins]``.

        The first list has the lags 1 … L − 1, and the second h … h + L − 1 for the horizon h.
        """
        # A periodogram's peak is broad if the soundings span little of a cycle, so it weighs more.
        gain = 1 + 1 / (0.01 + self.doppler_rad**2 * (self.subframes**2 - 1) / 12)
        own, near = _centred_log(self._own_periodogram), _centred_log(self._near_periodogram)
        shifts = upload(self._shifts, own)[:, None, None]
        logits = shifts * (2 * shape.tilt + 2 * shape.curve * shifts)
        for sharpness, evidence in ((shape.own, own), (shape.near, self._for_each_mode(near))):
            weight = gain * (MAX_LOG_SHARPNESS * (sharpness / 2).tanh()).exp()
            logits = torch.addcmul(logits, weight, evidence)

        lags = [*self._lags, *(self.horizon + lag for lag in range(self.subframes))]
        waves = self._waves(lags)
        jakes = upload(waves.mean(1), own)[:, None, None]
        jakes_share = (shape.floor + FLOOR_LOGIT).sigmoid()
        real, imaginary = _mixed(waves, logits.softmax(1)).lerp(jakes, jakes_share).chunk(2, 1)
        values = list(torch.complex(real, imaginary).unbind(1))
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


def _centred_log(periodogram: Tensor) -> Tensor:
    """log(1 + P), less its mean over the shifts."""
    logs = (periodogram + 1).log()
    return logs - logs.mean(1, keepdim=True)


@in_full_precision
def _mixed(weights: Tensor, values: Tensor) -> Tensor:
    """``[output, input]`` times ``[vector, input, *bins]``."""
    rows = upload(weights.contiguous(), values).expand(len(values), -1, -1)
    return (rows @ values.flatten(2)).unflatten(2, values.shape[2:])
