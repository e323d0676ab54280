"""Running a model on one chunk of a user's SRS, in the user's own scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import (
    MAX_SUBFRAMES,
    InputError,
    check_positive,
    check_range,
    warn_out_of_range,
)
from pagnn_lightning.inference.levels import Levels
from pagnn_lightning.inference.models import Model
from pagnn_lightning.inference.shipped import SHIPPED, training_command
from pagnn_lightning.policies.base import Observation, SizeError
from pagnn_lightning.policies.posterior import ProbabilisticEstimator
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.sounding import noise_power_at

CHUNK_ENTRIES = 2**15
PAPER_DOPPLER_HZ = max_doppler_hz(speed_kmh=30, carrier_hz=3.5e9)


@dataclass(frozen=True)
class Downlink:
    """What a precoder is for. :func:`pagnn_lightning.precode` documents the fields."""

    downlink_snr_db: float
    max_doppler_hz: float = PAPER_DOPPLER_HZ
    horizon: int = 2
    subframe_s: float = 0.001

    def __post_init__(self) -> None:
        check_range("downlink_snr_db", self.downlink_snr_db, -100, 100)
        check_range("max_doppler_hz", self.max_doppler_hz, 0)
        check_range("horizon", self.horizon, 0, MAX_SUBFRAMES)
        check_positive(subframe_s=self.subframe_s)

    @property
    def doppler(self) -> float:
        """Cycles per subframe."""
        return self.max_doppler_hz * self.subframe_s


def samples_per_chunk(antennas: int, users: int, subframes: int) -> int:
    """Enough samples to keep the processor busy, and few enough to bound the memory."""
    return max(1, CHUNK_ENTRIES // (antennas * users * subframes))


class Runner:
    """Applies a model to chunks ``[sample, antenna, user, subframe]`` of one input.

    Chunks go in and come out as complex128, so that no scale overflows or vanishes.
    """

    def __init__(
        self,
        model: Model,
        array: AntennaArray,
        levels: Levels,
        downlink: Downlink | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.model, self.levels, self.downlink = model, levels, downlink
        self.array = model.spaced_as_trained(array)
        self.device = device
        self._amplitude = math.sqrt(levels.channel_power)
        self._warned = False
        model.policy.to(device)

    def estimate(self, chunk: np.ndarray) -> np.ndarray:
        """The channel estimate, in the chunk's shape and scale."""
        estimate = self._decide(observation := self._observe(chunk))
        return _to_numpy(estimate * _is_heard(observation.srs)) * self._amplitude

    @torch.no_grad()
    def estimate_with_variance(self, chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and its error variance per entry ``[sample, 1, user, subframe]``."""
        if not isinstance(policy := self.model.policy, ProbabilisticEstimator):
            raise InputError(f"{self.model.name} states no error variance; use `adaptive`.")
        belief = policy.posterior(observation := self._observe(chunk))
        self._check(belief.mean, observation)
        variance = belief.error_variance.double().cpu().numpy() * self.levels.channel_power
        return _to_numpy(belief.mean * _is_heard(observation.srs)) * self._amplitude, variance

    def precode(self, chunk: np.ndarray) -> np.ndarray:
        """The precoder ``[sample, antenna, user, 1]``. A silent user gets no power."""
        precoder = self._decide(observation := self._observe(chunk))
        return _to_numpy(normalize_power(precoder * _is_heard(observation.srs)[..., 0]))[..., None]

    def _observe(self, chunk: np.ndarray) -> Observation:
        srs = torch.from_numpy(np.ascontiguousarray(chunk / self._amplitude, np.complex64))
        observation = Observation(srs.to(self.device), self.levels.relative_noise, self.array)
        if link := self.downlink:
            noise_power = noise_power_at(link.downlink_snr_db)
            return replace(
                observation,
                downlink_noise_power=noise_power,
                doppler=link.doppler,
                horizon=link.horizon,
            )
        return observation

    @torch.no_grad()
    def _decide(self, observation: Observation) -> Tensor:
        try:
            decision = self.model.policy.decide(observation)
        except SizeError as error:
            if self.model.name not in SHIPPED:
                raise
            task = "precoding" if self.downlink else "estimation"
            users, subframes = observation.srs.shape[2:]
            command = training_command(task, "pagnn", self.array, users=users, subframes=subframes)
            raise InputError(f"{error} Train a model for it with: {command}") from error
        self._check(decision, observation)
        return decision

    def _check(self, decision: Tensor, observation: Observation) -> None:
        if not decision.isfinite().all():
            raise InputError(
                f"{self.model.name} gave a result that is not finite; check that the noise power "
                "and the channel power are in the input's own units."
            )
        if not self._warned:
            self._warned = True
            _, antennas, users, subframes = observation.srs.shape
            inputs = {"antennas": antennas, "snr_db": -10 * math.log10(observation.noise_power)}
            if link := self.downlink:
                inputs |= {"users": users, "subframes": subframes, "horizon": link.horizon}
                inputs |= {"downlink_snr_db": link.downlink_snr_db, "doppler": link.doppler}
            if warning := self.model.outside_range(inputs, self.array):
                warn_out_of_range(warning)


def _is_heard(srs: Tensor) -> Tensor:
    """False for a user whose SRS is all zero: ``[sample, 1, user, 1]``."""
    return (srs != 0).any(1, keepdim=True).any(3, keepdim=True)


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.to("cpu", torch.complex128).resolve_conj().numpy()
