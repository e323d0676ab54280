"""Running a model on one chunk of a user's SRS, in the user's own scale."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.inference.levels import Levels
from pagnn_lightning.inference.models import Model
from pagnn_lightning.inference.shipped import SHIPPED, training_command
from pagnn_lightning.policies.base import Observation, SizeError
from pagnn_lightning.policies.observation import observe
from pagnn_lightning.policies.posterior import ProbabilisticEstimator
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting

CHUNK_ENTRIES = 2**15
PAPER_DOPPLER_HZ = max_doppler_hz(Setting.speed_kmh, Setting.carrier_hz)


def at_doppler(setting: Setting, shift_hz: float) -> Setting:
    """The link with the speed that gives this largest Doppler shift."""
    check_range("max_doppler_hz", shift_hz, 0)
    return replace(setting, speed_kmh=shift_hz / max_doppler_hz(1, setting.carrier_hz))


def samples_per_chunk(setting: Setting) -> int:
    """Enough samples to keep the processor busy, and few enough to bound the memory."""
    return max(1, CHUNK_ENTRIES // setting.entries)


class Runner:
    """Applies a model to chunks ``[sample, antenna, user, subframe]`` of one input.

    Chunks go in and come out as complex128, so that no scale overflows or vanishes.
    """

    def __init__(
        self, model: Model, setting: Setting, levels: Levels, device: torch.device | str = "cpu"
    ) -> None:
        self.model, self.levels = model, levels
        array = model.spaced_as_trained(setting.array)
        self.setting = replace(setting, array=array, uplink_snr_db=levels.snr_db)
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
        self._check(belief.mean)
        variance = belief.error_variance.double().cpu().numpy() * self.levels.channel_power
        return _to_numpy(belief.mean * _is_heard(observation.srs)) * self._amplitude, variance

    def precode(self, chunk: np.ndarray) -> np.ndarray:
        """The precoder ``[sample, antenna, user, 1]``. A silent user gets no power."""
        precoder = self._decide(observation := self._observe(chunk))
        return _to_numpy(normalize_power(precoder * _is_heard(observation.srs)[..., 0]))[..., None]

    def _observe(self, chunk: np.ndarray) -> Observation:
        srs = torch.from_numpy(np.ascontiguousarray(chunk / self._amplitude, np.complex64))
        return observe(srs.to(self.device), self.setting, SalehValenzuelaModel())

    @torch.no_grad()
    def _decide(self, observation: Observation) -> Tensor:
        try:
            decision = self.model.policy.decide(observation)
        except SizeError as error:
            if self.model.name not in SHIPPED:
                raise
            sizes = {"users": self.setting.users, "subframes": self.setting.subframes}
            command = training_command(self.model.policy.task, "pagnn", self.setting.array, **sizes)
            raise InputError(f"{error} Train a model for it with: {command}") from error
        self._check(decision)
        return decision

    def _check(self, decision: Tensor) -> None:
        if not decision.isfinite().all():
            raise InputError(
                f"{self.model.name} gave a result that is not finite; check that the noise power "
                "and the channel power are in the input's own units."
            )
        if not self._warned:
            self._warned = True
            self.model.warn_outside_range(self.setting)


def _is_heard(srs: Tensor) -> Tensor:
    """False for a user whose SRS is all zero: ``[sample, 1, user, 1]``."""
    return (srs != 0).any((Axis.ANTENNA, Axis.SUBFRAME), keepdim=True)


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.to("cpu", torch.complex128).resolve_conj().numpy()
