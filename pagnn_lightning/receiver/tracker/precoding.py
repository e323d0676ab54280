"""From the users' tracks to a robust precoder for their downlink."""

from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.robust import robust_step
from pagnn_lightning.radio.arrays import UnknownArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.receiver.downlink import Downlink, on_live_ports
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.options import completed
from pagnn_lightning.receiver.read import InMemory
from pagnn_lightning.receiver.tracker.track import Track

_ONLY_SAMPLE = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Request:
    """What a tracker's precoder is asked for.

    Attributes:
        downlink: The user's options, once they are read.
        observation: The same for the robust step. Of its SRS, only the shape counts.
        has_channel_power: Whether the user has given what one downlink SNR is relative to.
    """

    downlink: Downlink
    observation: Observation
    has_channel_power: bool

    @classmethod
    def of(
        cls, options: dict[str, Any], shape: tuple[int, ...], has_channel_power: bool
    ) -> "Request":
        """For soundings of that shape, as one sample of one subframe."""
        given = completed("precoding", "function", options)
        like_srs = torch.empty(shape, dtype=torch.complex64)
        downlink = Downlink.of(InMemory(like_srs, given), given, DEFAULT_PROBLEM)
        array = UnknownArray(shape[Axis.ANTENNA])  # The robust step needs no geometry.
        observation = Observation(like_srs.view(*shape[: Axis.SUBCARRIER], -1), 0.0, array)
        return cls(downlink, downlink.posed(observation, _ONLY_SAMPLE), has_channel_power)

    def precoder(
        self, tracks: list[Track], horizon: float, iterations: int, hardware: Hardware
    ) -> Tensor:
        """What is transmitted, with five axes. A user who is not active gets no power."""
        posterior = on_live_ports(self._posterior(tracks, horizon), hardware)
        beams = robust_step(posterior, self.observation, iterations)
        is_active = np.zeros((1, 1, self.observation.srs.shape[Axis.USER], 1), bool)
        is_active[0, 0, : len(tracks), 0] = [track.is_active for track in tracks]
        return self.downlink.transmitted(beams, torch.from_numpy(is_active), hardware)

    def _posterior(self, tracks: list[Track], horizon: float) -> Prediction:
        """That of the downlink's channels, and zero for a user who is not active.

        A mean that is not shrunk shows the channel's covariance even where it predicts little, and
        the filters' error does not. Without filters the error shows it better, over the whole band.
        But the solver for users with several antennas takes only the error's variance.
        """
        _, ports, users, _, subcarriers = self.observation.srs.shape
        means = np.zeros((1, ports, users, subcarriers), np.complex64)
        errors = np.zeros((1, users, ports, ports), np.complex64)
        for number, (track, factor) in enumerate(zip(tracks, self._factors(tracks), strict=True)):
            if track.is_active:
                unshrunk = track.filters is not None or self.downlink.user_antennas > 1
                mean, variance = track.posterior(horizon, unshrunk)
                means[0, :, number] = mean * factor
                errors[0, number] = track.error_shape(horizon) * (variance * factor**2)
        return Prediction(torch.from_numpy(means), torch.from_numpy(errors))

    def _factors(self, tracks: list[Track]) -> list[float]:
        """The factors that give the tracks' channels their SNRs at the downlink's noise."""
        downlink, strengths = self.downlink, [track.strength for track in tracks]
        if not any(strengths):
            return [1.0] * len(tracks)
        if downlink.own_snrs is not None:
            each = torch.tensor(strengths).view(-1, downlink.user_antennas).mean(1)
            each = each.repeat_interleave(downlink.user_antennas).clamp(min=1e-30)
            noise_power = self.observation.downlink_noise_power
            return (noise_power * downlink.own_snrs[0] / each).sqrt().tolist()
        mean = 1.0 if self.has_channel_power else fmean(each for each in strengths if each)
        return [mean**-0.5] * len(tracks)
