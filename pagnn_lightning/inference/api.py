"""``estimate`` and ``precode``: arrays in, arrays out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_sizes
from pagnn_lightning.inference.levels import Levels, Received
from pagnn_lightning.inference.models import load_model
from pagnn_lightning.inference.runner import PAPER_DOPPLER_HZ, Downlink, Runner, samples_per_chunk
from pagnn_lightning.radio.arrays import ArraySpec, make_array

Array = TypeVar("Array", np.ndarray, Tensor)


@overload
def estimate(
    srs: Array,
    noise_power: float,
    model: str | Path = ...,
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
    model: str | Path = ...,
    *,
    array: ArraySpec = ...,
    channel_power: float | None = ...,
    return_variance: Literal[True],
    trust: bool = ...,
) -> tuple[Array, Array]: ...
def estimate(
    srs: Array,
    noise_power: float,
    model: str | Path = "adaptive",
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
        model: ``adaptive``, ``pagnn``, ``ls``, ``lmmse``, ``omp``, or a checkpoint's path.
        array: ``ula``, ``upa:RxC`` (numbered row by row), or [x, y, z] positions in wavelengths.
        channel_power: Mean power of an entry of H. By default it is estimated from all of ``srs``.
        return_variance: Also return each entry's expected squared error (``adaptive`` only).
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        The estimate, with the type, shape and scale of ``srs``; and the variance if asked for.
    """
    source = _Input(srs)
    runner = source.runner("estimation", model, array, noise_power, channel_power, trust)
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
    model: str | Path = "adaptive",
    *,
    array: ArraySpec = "ula",
    channel_power: float | None = None,
    max_doppler_hz: float = PAPER_DOPPLER_HZ,
    horizon: int = 2,
    subframe_s: float = 0.001,
    trust: bool = False,
) -> Array:
    """Compute the downlink precoder V from the received SRS. User k receives hₖᴴv.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, oldest subframe first, at any scale.
            The last two axes may be left out. A tensor is processed on its own device.
        noise_power: Variance of one complex entry of the SRS's noise, in the units of ``srs``.
        downlink_snr_db: Transmit power × mean channel power over a user's noise power.
        model: ``adaptive``, ``pagnn``, ``wmmse-outdated``, ``wiener``, or a checkpoint's path;
            or ``wmmse`` or ``rzf``, which take the last subframe as the true channel.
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
    source = _Input(srs)
    link = Downlink(float(downlink_snr_db), float(max_doppler_hz), horizon, float(subframe_s))
    runner = source.runner("precoding", model, array, noise_power, channel_power, trust, link)
    result = source.empty(source.values.shape[:3])
    for rows, chunk in source.chunks():
        source.put(result, rows, runner.precode(chunk)[..., 0])
    return result


class _Input:
    """A NumPy array or a tensor, seen with four axes and read a chunk at a time."""

    def __init__(self, srs: Any) -> None:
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
        check_sizes(*self.values.shape[1:])

    def runner(
        self,
        task: str,
        model: str | Path,
        array: ArraySpec,
        noise_power: float,
        channel_power: float | None,
        trust: bool,
        downlink: Downlink | None = None,
    ) -> Runner:
        geometry = make_array(array, self.shape[1])
        loaded = load_model(model, task, geometry, trust)
        known = None if channel_power is None else float(channel_power)
        levels = Levels.from_noise_power(
            Received.measure(self._finite()), float(noise_power), known
        )
        device = self.values.device if self.is_tensor else "cpu"
        return Runner(loaded, geometry, levels, downlink, device)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        size = samples_per_chunk(*self.values.shape[1:])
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
