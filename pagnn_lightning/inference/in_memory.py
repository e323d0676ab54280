"""SRS that a caller holds as an array, for ``estimate`` and ``precode``."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_sizes
from pagnn_lightning.files.layout import CANONICAL, SUBCARRIER, Layout
from pagnn_lightning.inference.bands import start_running
from pagnn_lightning.inference.levels import StatedLevels
from pagnn_lightning.inference.models import Model
from pagnn_lightning.inference.noise_tables import noise_table
from pagnn_lightning.inference.runner import Runner, Stated, samples_per_chunk
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band, checked_mask
from pagnn_lightning.radio.setting import Setting

NoisePower = float | np.ndarray | Tensor | None
Mask = np.ndarray | Tensor | Sequence[Any] | None


class InMemory:
    """A NumPy array or a tensor, seen with at least four axes and read a chunk at a time."""

    def __init__(self, srs: Any, sounded: Mask, subcarrier_group: int = 1) -> None:
        self.is_tensor = isinstance(srs, Tensor)
        values: Any = srs.detach() if self.is_tensor else np.asarray(srs)
        self.shape = tuple(values.shape)
        if not (values.is_complex() if self.is_tensor else np.iscomplexobj(values)):
            raise InputError(f"srs must be complex, but is {values.dtype}; pass real + 1j * imag.")
        if not 2 <= values.ndim <= len(Axis):
            raise InputError(
                "srs must have the axes [sample, antenna, user, subframe], of which the last two "
                f"may be left out, or a fifth of subcarriers, but its shape is {list(self.shape)}."
            )
        self.values = values[(..., *[None] * (4 - values.ndim))]
        _, self.antennas, self.users, self.subframes, *subcarriers = self.values.shape
        check_sizes(*self.values.shape[1:])
        if not subcarriers and (sounded is not None or subcarrier_group != 1):
            needs = "subcarrier_group" if sounded is None else "sounded"
            raise InputError(f"{needs} needs srs with a fifth axis, not {list(self.shape)}.")
        self.band = Band(subcarriers[0], subcarrier_group=subcarrier_group) if subcarriers else None
        self.sounded = None
        if sounded is not None:
            mask = sounded if isinstance(sounded, Tensor) else torch.tensor(np.array(sounded))
            self.sounded = checked_mask(mask, self.users, *subcarriers).numpy()[:, None]

    def stated(
        self, noise_power: NoisePower, channel_power: float | None, max_doppler_hz: float | None
    ) -> Stated:
        return Stated(
            self._levels(noise_power, channel_power),
            None if max_doppler_hz is None else float(max_doppler_hz),
            distinct_users=len(self.values) * self.users if self.band else math.inf,
            fills_in=self.sounded is not None,
        )

    def _levels(self, noise_power: NoisePower, channel_power: float | None) -> StatedLevels:
        known = None if channel_power is None else float(channel_power)
        if noise_power is None:
            return StatedLevels(channel_power=known)
        values = noise_power.numpy(force=True) if isinstance(noise_power, Tensor) else noise_power
        if np.ndim(values) == 0:
            return StatedLevels(float(values), channel_power=known)
        layout = Layout((*CANONICAL, SUBCARRIER)[: len(self.shape)], self.shape, bool(self.band))
        return StatedLevels(noise_table(np.asarray(values), layout), channel_power=known)

    def runner(self, model: Model, array: AntennaArray, stated: Stated, **link: Any) -> Runner:
        self.setting = Setting(array, self.users, self.subframes, band=self.band, **link)
        device = self.values.device if self.is_tensor else "cpu"
        start = partial(Runner, setting=self.setting, blocks=self._finite, stated=stated)
        return start_running(model, array, partial(start, device=device))

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of samples as complex128, each after their numbers."""
        size = samples_per_chunk(self.setting)
        for first in range(0, len(self.values), size):
            chunk: Any = self.values[first : first + size]
            if self.is_tensor:
                chunk = chunk.to("cpu", torch.complex128).numpy(force=True)
            if self.sounded is not None:
                chunk = np.where(self.sounded, chunk, 0)
            yield first + np.arange(len(chunk)), np.asarray(chunk, np.complex128)

    def empty(self, shape: list[int], is_complex: bool = True) -> Any:
        like = self.values if is_complex else self.values.real
        if self.is_tensor:
            return like.new_empty(shape)
        return np.empty(shape, like.dtype.newbyteorder("="))

    def put(self, whole: Any, samples: np.ndarray, part: np.ndarray) -> None:
        whole[samples[0] : samples[-1] + 1] = torch.from_numpy(part) if self.is_tensor else part

    def _finite(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for samples, chunk in self.chunks():
            if not (finite := np.isfinite(chunk)).all():
                index = np.argwhere(~finite)[0][: len(self.shape)]
                index[0] += samples[0]
                advice = "; leave such subcarriers out of sounded" * bool(self.band)
                raise InputError(
                    f"srs holds NaN or infinity, first at index {index.tolist()}{advice}."
                )
            yield samples, chunk
