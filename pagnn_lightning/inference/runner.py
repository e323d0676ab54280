"""Running a model on a user's SRS, a chunk at a time and in the user's own scale."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.inference.levels import StatedLevels, find_levels
from pagnn_lightning.inference.models import Model
from pagnn_lightning.inference.movement import find_motion
from pagnn_lightning.inference.shipped import SHIPPED, training_command
from pagnn_lightning.inference.survey import Blocks, by_user, is_heard
from pagnn_lightning.policies import SampleLMMSEEstimator
from pagnn_lightning.policies.base import Observation, SizeError
from pagnn_lightning.policies.classical.estimators import ReceivedCovariance
from pagnn_lightning.policies.narrowing import Middles
from pagnn_lightning.policies.observation import SpatialPrior, observe
from pagnn_lightning.policies.posterior import ProbabilisticEstimator, ProbabilisticPrecoder
from pagnn_lightning.radio.arrays import (
    AntennaArray,
    DualPolarizedArray,
    UniformArray,
    UnknownArray,
)
from pagnn_lightning.radio.axes import CHANNEL_AXES, Axis, fold, unfold
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting

CHUNK_ENTRIES = 2**15
Convention = Literal["hermitian", "transpose"]


@dataclass(frozen=True)
class Stated:
    """What the user and the file's axes say of an input. See :func:`pagnn_lightning.precode`."""

    levels: StatedLevels = field(default_factory=StatedLevels)
    max_doppler_hz: float | None = None
    convention: Convention = "hermitian"
    polarizations: int = 1
    distinct_users: float = math.inf
    fills_in: bool = False  # Whether subcarriers with no SRS get an estimate, or stay zero.

    def __post_init__(self) -> None:
        if self.convention not in get_args(Convention):
            raise InputError(f"convention must be hermitian or transpose, not {self.convention}.")


def samples_per_chunk(setting: Setting) -> int:
    """Enough samples to keep the processor busy, and few enough to bound the memory."""
    return max(1, CHUNK_ENTRIES // setting.entries)


def _as_taken_by(model: Model, array: AntennaArray, polarizations: int) -> tuple[AntennaArray, int]:
    """The array that a model is told of, and how many times the input's ports hold it."""
    panel, polarizations = array.panel, polarizations * array.polarizations
    if polarizations == 1 or not model.takes_all_ports:
        return panel, polarizations
    if polarizations == 2 and isinstance(panel, UniformArray):
        return DualPolarizedArray(panel), 1
    return UnknownArray(polarizations * panel.antennas), 1


def _over_antennas(factors: Tensor, srs: np.ndarray) -> np.ndarray:
    """``[sample, user, subframe]``, with the axes of the SRS."""
    return factors.numpy()[(slice(None), None, ..., *[None] * (srs.ndim - len(CHANNEL_AXES)))]


class Runner:
    """Measures one input, and then applies a model to its chunks.

    A chunk comes after the numbers of its samples, and its antennas are numbered by polarisation
    first. It goes in and comes out as complex128, so that no scale overflows or vanishes.
    If it has subcarriers, it is zero on those that are not sounded.

    Attributes:
        levels: The input's channel power and noise.
        setting: The link that the policy is told of.
        excerpt: Some samples from all over the input, as the levels were measured on.
    """

    def __init__(
        self,
        model: Model,
        setting: Setting,
        blocks: Blocks,
        stated: Stated,
        device: torch.device | str = "cpu",
    ) -> None:
        if model.policy.is_wideband and not setting.band:
            raise InputError(f"{model.name} needs SRS with subcarriers, but this has no such axis.")
        array, parts = _as_taken_by(model, setting.array, stated.polarizations)
        setting, stated = replace(setting, array=array), replace(stated, polarizations=parts)
        self.model, self.stated, self.device = model, stated, device
        # A narrowband model's levels are those of subcarriers as samples.
        self._folded = 0 if model.policy.is_wideband or not setting.band else setting.subcarriers
        policy, levels = model.policy.to(device), stated.levels
        if setting.is_prediction and not model.predicts:
            warn_out_of_range(f"{model.name} does not predict, so its last estimate is held.")
        is_joint = isinstance(policy, ProbabilisticPrecoder) or not model.needs_noise
        if stated.polarizations > 1 and policy.task == "precoding" and not is_joint:
            raise InputError(
                f"{model.name} can't precode for two polarisations; use adaptive, wmmse or rzf."
            )
        if isinstance(levels.noise_power, np.ndarray):
            table = np.tile(levels.noise_power, stated.polarizations)
            levels = replace(levels, noise_power=table.repeat(self._folded or 1, 0))

        def apart() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return (self._measured(samples, self._apart(block)) for samples, block in blocks())

        self.levels, seen = find_levels(apart, setting.array, levels, model.needs_noise)
        self.excerpt = seen.excerpt
        self.setting, self._motion = replace(setting, uplink_snr_db=self.levels.snr_db), None
        if model.predicts and (setting.horizon or policy.task == "precoding"):
            self.setting, self._motion = find_motion(
                seen,
                self.levels,
                self.setting,
                stated.max_doppler_hz,
                model.needs_doppler,
                stated.distinct_users,
            )
        self._amplitude, self._has_checked = math.sqrt(self.levels.channel_power), False
        self._prior: SpatialPrior = SalehValenzuelaModel()
        if isinstance(policy, SampleLMMSEEstimator):
            even = (self._in_units(block / self.levels.gains(n, block)) for n, block in apart())
            vectors = (fold(srs, [Axis.ANTENNA]) for srs in even)
            self._prior = ReceivedCovariance.of(vectors, setting.array.antennas)

    @torch.no_grad()
    def estimate(self, samples: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        """The channel estimate in the chunk's scale, and in its shape unless it is a prediction."""
        gains = self._gains(samples, srs := self._apart(chunk))
        with self._explaining_sizes():
            estimate = self.model.policy.decide(self._observe(self._steadied(srs) / gains))
        return self._as_given(estimate, srs, gains)

    @torch.no_grad()
    def estimate_with_variance(
        self, samples: np.ndarray, chunk: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and each entry's error variance."""
        policy = self.model.policy
        if not isinstance(policy, ProbabilisticEstimator) or (
            self.setting.is_prediction and not policy.predicts
        ):
            raise InputError(f"{self.model.name} states no error variance; use `adaptive`.")
        gains = self._gains(samples, srs := self._apart(chunk))
        belief = policy.belief(self._observe(self._steadied(srs) / gains))
        variance = belief.error_variance.double().cpu().numpy() * (gains * self._amplitude) ** 2
        variance = self._together(np.broadcast_to(variance, belief.mean.shape))
        return self._as_given(belief.mean, srs, gains), variance

    @torch.no_grad()
    def precode(self, samples: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        """The precoder, with one subframe in the chunk's shape. A silent user gets no power."""
        gains = self._gains(samples, srs := self._apart(chunk))
        srs, kept = self._steadied(srs), torch.from_numpy(self._kept(chunk)).squeeze(Axis.SUBFRAME)
        if self._folded:
            view = Middles(self._observe(srs))
            parts = (torch.from_numpy(part).expand(srs.shape) for part in (srs, gains))
            srs, gains = (view.sounded(part).numpy() for part in parts)
            precoder = view.spread(self._precode(srs, gains[:, :1, :, :1]))
        else:
            precoder = self._precode(srs, gains)
        if (band := self.setting.band) and kept.shape[-1] > 1:
            groups = Groups(band.subcarriers, band.subcarrier_group)
            kept = groups.spread(groups.split(kept).any(-1))
        heard = torch.from_numpy(self._taken(precoder)) * kept
        beams = normalize_power(heard, (Axis.ANTENNA, Axis.USER)).unsqueeze(Axis.SUBFRAME).numpy()
        return beams.conj() if self.stated.convention == "transpose" else beams

    def _precode(self, srs: np.ndarray, gains: np.ndarray) -> Tensor:
        policy, polarizations = self.model.policy, self.stated.polarizations
        # A sample's gain is its receiver's. Within it, the users' strengths are taken as real.
        common = np.sqrt(np.square(gains).mean(Axis.USER, keepdims=True))
        with self._explaining_sizes():
            if isinstance(policy, ProbabilisticPrecoder) and (polarizations > 1 or np.ptp(gains)):
                strengths = torch.from_numpy(gains / common).flatten(1).to(self.device)
                return policy.precode_amended(
                    self._observe(srs / gains),
                    lambda belief, rows: belief.scaled(strengths[rows]).joined(polarizations),
                )
            return policy.decide(self._observe(self._together(srs / common)))

    def _steadied(self, srs: np.ndarray) -> np.ndarray:
        """The SRS without the phase steps that oscillators add between subframes."""
        if not (self._motion and self._motion.has_steps):
            return srs
        return srs * _over_antennas(self._motion.corrections(by_user(srs)), srs)

    def _as_given(self, estimate: Tensor, srs: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """An estimate in the input's own scale, ports and phase."""
        values = self._taken(estimate) * (self._kept(srs) * gains * self._amplitude)
        if self._motion and self._motion.has_steps:
            values *= _over_antennas(
                self._motion.carried_on(by_user(srs), self.setting.horizon), srs
            )
        return self._together(values)

    def _measured(self, samples: np.ndarray, srs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A chunk and its numbers, as the levels see them."""
        if not self._folded:
            return samples, srs
        numbers = np.add.outer(samples * self._folded, np.arange(self._folded))
        return numbers.ravel(), fold(torch.from_numpy(srs), CHANNEL_AXES[1:]).numpy()

    def _gains(self, samples: np.ndarray, srs: np.ndarray) -> np.ndarray:
        gains = self.levels.gains(*self._measured(samples, srs))
        if not self._folded:
            return gains
        return unfold(torch.from_numpy(gains), CHANNEL_AXES[1:], srs.shape).numpy()

    def _kept(self, srs: np.ndarray) -> np.ndarray:
        """Where the estimate is not to be zero."""
        heard = is_heard(srs)
        return (
            np.asarray(heard.any(Axis.SUBCARRIER, keepdims=True)) if self.stated.fills_in else heard
        )

    def _apart(self, srs: np.ndarray) -> np.ndarray:
        """Each polarisation of a user as a user of its own, on the array of one polarisation."""
        return np.concatenate(np.split(srs, self.stated.polarizations, Axis.ANTENNA), Axis.USER)

    def _together(self, values: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`_apart`."""
        return np.concatenate(np.split(values, self.stated.polarizations, Axis.USER), Axis.ANTENNA)

    def _in_units(self, srs: np.ndarray) -> Tensor:
        scaled = np.ascontiguousarray(srs / self._amplitude, np.complex64)
        return torch.from_numpy(scaled).to(self.device)

    def _observe(self, srs: np.ndarray) -> Observation:
        if srs.ndim == len(CHANNEL_AXES):
            return observe(self._in_units(srs), replace(self.setting, band=None), self._prior)
        observation = observe(self._in_units(srs), self.setting, self._prior)
        return replace(observation, sounded=torch.from_numpy(srs.any(Axis.ANTENNA, keepdims=True)))

    @contextmanager
    def _explaining_sizes(self) -> Iterator[None]:
        try:
            yield
        except SizeError as error:
            if self.model.name not in SHIPPED:
                raise
            sizes = {"users": self.setting.users, "subframes": self.setting.subframes}
            policy = self.model.policy
            command = training_command(policy.task, policy.method, self.setting.array, **sizes)
            raise InputError(f"{error} Train a model for it with: {command}") from error

    def _taken(self, decision: Tensor) -> np.ndarray:
        """A decision that has been checked, as complex128."""
        if not decision.isfinite().all():
            raise InputError(
                f"{self.model.name} gave a result that is not finite; check that the noise power "
                "and the channel power are in the input's own units."
            )
        if not self._has_checked:
            self._has_checked = True
            self.model.warn_outside_range(self.setting)
        return decision.to("cpu", torch.complex128).resolve_conj().numpy()
