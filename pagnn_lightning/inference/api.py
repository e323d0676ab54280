"""``estimate`` and ``precode``: arrays in, arrays out. ``load``: the policy itself."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.levels import Levels, Received
from pagnn_lightning.inference.models import ModelSpec, load_model
from pagnn_lightning.inference.runner import PAPER_DOPPLER_HZ, Runner, at_doppler, samples_per_chunk
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.arrays import ArraySpec, antennas_in, make_array
from pagnn_lightning.radio.setting import Setting

Array = TypeVar("Array", np.ndarray, Tensor)


def load(
    model: str | Path, task: str | None = None, *, array: ArraySpec = "ula", trust: bool = False
) -> Policy:
    """A shipped or trained policy as a module of your own, on the CPU and in evaluation mode.

    Args:
        model: A name that :func:`estimate` or :func:`precode` takes, or a checkpoint's path.
        task: ``estimation`` or ``precoding``. A checkpoint knows its own.
        array: Picks the shipped weights for a ``ula`` or for a ``upa``.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Example:
        >>> from pagnn_lightning.policies import Observation
        >>> from pagnn_lightning.radio import UniformArray
        >>> srs = torch.randn(10, 16, 8, 1, dtype=torch.cfloat)
        >>> policy = load("adaptive", task="estimation")
        >>> policy(Observation(srs, noise_power=0.1, array=UniformArray(16))).shape
        torch.Size([10, 16, 8, 1])
    """
    of_that_kind = make_array(array, antennas_in(array) or 4)
    return deepcopy(load_model(model, task, of_that_kind, trust).policy).cpu()


@overload
def estimate(
    srs: Array,
    noise_power: float,
    model: ModelSpec = ...,
    *,
    array: ArraySpec = ...,
    channel_power: float | None = ...,
    return_variance: Literal[False] = ...,
    trust: bool = ...,
) -> Array: ...
@overload
def estimate(
    srs: Array,
    noise_power: float,
    model: ModelSpec = ...,
    *,
    array: ArraySpec = ...,
    channel_power: float | None = ...,
    return_variance: Literal[True],
    trust: bool = ...,
) -> tuple[Array, Array]: ...
def estimate(
    srs: Array,
    noise_power: float,
    model: ModelSpec = "adaptive",
    *,
    array: ArraySpec = "ula",
    channel_power: float | None = None,
    return_variance: bool = False,
    trust: bool = False,
) -> Array | tuple[Array, Array]:
    """Estimate the uplink channel H from the received SRS R = H + N.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, at any scale. The last two axes may
            be left out. A tensor is processed on its own device.
        noise_power: Variance of one complex entry of N, in the units of ``srs``.
        model: ``adaptive``, ``pagnn``, ``ls``, ``lmmse``, ``omp``, a checkpoint's path, or
            a policy.
        array: ``ula``, ``upa:RxC`` (numbered row by row), or [x, y, z] positions in wavelengths.
        channel_power: Mean power of an entry of H. By default it is estimated from all of ``srs``.
        return_variance: Also return each entry's expected squared error (``adaptive`` only).
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        The estimate, with the type, shape and scale of ``srs``; and the variance if asked for.
    """
    source = _Input(srs, array)
    runner = source.runner("estimation", model, source.setting, noise_power, channel_power, trust)
    result = source.empty(source.values.shape)
    if not return_variance:
        for rows, chunk in source.chunks():
            source.put(result, rows, runner.estimate(chunk))
        return result.reshape(source.shape)
    variance = source.empty(source.values.shape, is_complex=False)
    for rows, chunk in source.chunks():
        for whole, part in zip(
            (result, variance), runner.estimate_with_variance(chunk), strict=True
        ):
            source.put(whole, rows, part)
    return result.reshape(source.shape), variance.reshape(source.shape)


def precode(
    srs: Array,
    noise_power: float,
    downlink_snr_db: float,
    model: ModelSpec = "adaptive",
    *,
    array: ArraySpec = "ula",
    channel_power: float | None = None,
    max_doppler_hz: float = PAPER_DOPPLER_HZ,
    horizon: int = 2,
    subframe_s: float = Setting.subframe_s,
    trust: bool = False,
) -> Array:
    """Compute the downlink precoder V from the received SRS. User k receives hₖᴴv.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, oldest subframe first, at any scale.
            The last two axes may be left out. A tensor is processed on its own device.
        noise_power: Variance of one complex entry of the SRS's noise, in the units of ``srs``.
        downlink_snr_db: Transmit power × mean channel power over a user's noise power.
        model: ``adaptive``, ``pagnn``, ``wmmse-outdated``, ``wiener``, a checkpoint's path or a
            policy; or ``wmmse`` or ``rzf``, which take the last subframe as the true channel.
        array: ``ula``, ``upa:RxC`` (numbered row by row), or [x, y, z] positions in wavelengths.
        channel_power: Mean power of a channel entry. By default it is estimated from ``srs``.
        max_doppler_hz: The largest Doppler shift; 0 for a channel that stands still. The default
            is the paper's, 30 km/h at 3.5 GHz.
        horizon: Subframes from the last sounded one to the one that is precoded.
        subframe_s: The duration of a subframe.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        ``[sample, antenna, user]`` with a total power of 1 in each sample, of the type of ``srs``.
    """
    link = {"downlink_snr_db": float(downlink_snr_db), "subframe_s": float(subframe_s)}
    source = _Input(srs, array, horizon=horizon, **link)
    setting = at_doppler(source.setting, float(max_doppler_hz))
    runner = source.runner("precoding", model, setting, noise_power, channel_power, trust)
    result = source.empty(source.values.shape[:3])
    for rows, chunk in source.chunks():
        source.put(result, rows, runner.precode(chunk)[..., 0])
    return result


class _Input:
    """A NumPy array or a tensor, seen with four axes and read a chunk at a time."""

    def __init__(self, srs: Any, array: ArraySpec, **link: Any) -> None:
        self.is_tensor = isinstance(srs, Tensor)
        values: Any = srs.detach() if self.is_tensor else np.asarray(srs)
        self.shape = tuple(values.shape)
        if not (values.is_complex() if self.is_tensor else np.iscomplexobj(values)):
            raise InputError(f"srs must be complex, but is {values.dtype}; pass real + 1j * imag.")
        if not 2 <= values.ndim <= 4:
            raise InputError(
                "srs must have the axes [sample, antenna, user, subframe], of which the last two "
                f"may be left out, but its shape is {list(self.shape)}."
            )
        self.values = values[(..., *[None] * (4 - values.ndim))]
        _, antennas, users, subframes = self.values.shape
        self.setting = Setting(make_array(array, antennas), users, subframes, **link)

    def runner(
        self,
        task: str,
        model: ModelSpec,
        setting: Setting,
        noise_power: float,
        channel_power: float | None,
        trust: bool,
    ) -> Runner:
        loaded = load_model(model, task, setting.array, trust)
        known = None if channel_power is None else float(channel_power)
        levels = Levels.from_noise_power(
            Received.measure(self._finite()), float(noise_power), known
        )
        device = self.values.device if self.is_tensor else "cpu"
        return Runner(loaded, setting, levels, device)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        size = samples_per_chunk(self.setting)
        for first in range(0, len(self.values), size):
            rows = slice(first, first + size)
            chunk: Any = self.values[rows]
            if self.is_tensor:
                chunk = chunk.to("cpu", torch.complex128).numpy(force=True)
            yield rows, np.asarray(chunk, np.complex128)

    def empty(self, shape: tuple[int, ...], is_complex: bool = True) -> Any:
        like = self.values if is_complex else self.values.real
        if self.is_tensor:
            return like.new_empty(shape)
        return np.empty(shape, like.dtype.newbyteorder("="))

    def put(self, whole: Any, rows: slice, part: np.ndarray) -> None:
        whole[rows] = torch.from_numpy(part) if self.is_tensor else part

    def _finite(self) -> Iterator[np.ndarray]:
        for rows, chunk in self.chunks():
            if not (finite := np.isfinite(chunk)).all():
                index = np.argwhere(~finite)[0][: len(self.shape)]
                index[0] += rows.start
                raise InputError(f"srs holds NaN or infinity, first at index {index.tolist()}.")
            yield chunk
