"""``estimate`` and ``precode``: arrays in, arrays out. ``load``: the policy itself."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_sizes
from pagnn_lightning.files.layout import CANONICAL, SUBCARRIER, Layout
from pagnn_lightning.inference.bands import start_estimating
from pagnn_lightning.inference.levels import StatedLevels
from pagnn_lightning.inference.models import Model, ModelSpec, array_spec, load_for, load_model
from pagnn_lightning.inference.noise_tables import noise_table
from pagnn_lightning.inference.runner import Convention, Runner, Stated, samples_per_chunk
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.array_specs import ArraySpec, antennas_in, make_array
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band, checked_mask
from pagnn_lightning.radio.setting import Setting

Array = TypeVar("Array", np.ndarray, Tensor)
NoisePower = float | np.ndarray | Tensor | None
Mask = np.ndarray | Tensor | Sequence[Any] | None


def load(
    model: str | Path,
    task: str | None = None,
    *,
    array: ArraySpec = "ula",
    wideband: bool = False,
    trust: bool = False,
) -> Policy:
    """A shipped or trained policy as a module of your own, on the CPU and in evaluation mode.

    Args:
        model: A name that :func:`estimate` or :func:`precode` takes, or a checkpoint's path.
        task: ``estimation`` or ``precoding``. A checkpoint knows its own.
        array: Picks the shipped weights for a ``ula`` or for a ``upa``.
        wideband: Picks the shipped weights for SRS with subcarriers, where a model has such.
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
    return deepcopy(load_model(model, task, of_that_kind, trust, wideband).policy).cpu()


@overload
def estimate(
    srs: Array,
    noise_power: NoisePower = ...,
    model: ModelSpec = ...,
    *,
    array: ArraySpec | Path | None = ...,
    spacing_wavelengths: float | None = ...,
    row_spacing_wavelengths: float | None = ...,
    sounded: Mask = ...,
    channel_power: float | None = ...,
    return_variance: Literal[False] = ...,
    trust: bool = ...,
) -> Array: ...
@overload
def estimate(
    srs: Array,
    noise_power: NoisePower = ...,
    model: ModelSpec = ...,
    *,
    array: ArraySpec | Path | None = ...,
    spacing_wavelengths: float | None = ...,
    row_spacing_wavelengths: float | None = ...,
    sounded: Mask = ...,
    channel_power: float | None = ...,
    return_variance: Literal[True],
    trust: bool = ...,
) -> tuple[Array, Array]: ...
def estimate(
    srs: Array,
    noise_power: NoisePower = None,
    model: ModelSpec = "adaptive",
    *,
    array: ArraySpec | Path | None = None,
    spacing_wavelengths: float | None = None,
    row_spacing_wavelengths: float | None = None,
    sounded: Mask = None,
    channel_power: float | None = None,
    return_variance: bool = False,
    trust: bool = False,
) -> Array | tuple[Array, Array]:
    """Estimate the uplink channel H from the received SRS R = H + N.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, at any scale. The last two axes may
            be left out, and a fifth holds evenly spaced subcarriers. A tensor is processed on its
            own device.
        noise_power: Variance of one complex entry of N, in the units of ``srs``: one number, or
            one for each ``[sample]`` or ``[sample, user]``. By default it is measured.
        model: ``adaptive``, ``pagnn``, ``ls``, ``lmmse``, ``sample-lmmse``, ``omp``, a
            checkpoint's path, or a policy. With subcarriers, also ``threshold`` or ``user-lmmse``.
        array: ``ula``, ``upa:RxC`` (numbered row by row), ``upa:RxCx2`` (by polarisation first),
            ``unknown``, or [x, y, z] positions in wavelengths or their file. By default a
            checkpoint's own, or else ``ula``.
        spacing_wavelengths: Of a ULA or a UPA. By default a checkpoint's own, or else 0.5.
        row_spacing_wavelengths: That of a UPA's rows, if it is another.
        sounded: Boolean ``[subcarrier]`` or ``[user, subcarrier]``. The other entries may hold
            anything, and the estimate fills them in. Without it, a subcarrier of zeros stays so.
        channel_power: Mean power of an entry of H. By default it is estimated from all of ``srs``.
        return_variance: Also return each entry's expected squared error (``adaptive`` only).
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        The estimate, with the type, shape and scale of ``srs``; and the variance if asked for.
    """
    source = _Input(srs, sounded)
    loaded, geometry = load_for(
        model,
        "estimation",
        source.antennas,
        array_spec(array),
        spacing_wavelengths,
        trust,
        row_spacing_wavelengths,
        is_wideband=bool(source.band),
    )
    stated = Stated(source.levels(noise_power, channel_power), fills_in=sounded is not None)
    runner = start_estimating(loaded, geometry, lambda used: source.runner(used, geometry, stated))
    result = source.empty(source.values.shape)
    if not return_variance:
        for samples, chunk in source.chunks():
            source.put(result, samples, runner.estimate(samples, chunk))
        return result.reshape(source.shape)
    variance = source.empty(source.values.shape, is_complex=False)
    for samples, chunk in source.chunks():
        mean, spread = runner.estimate_with_variance(samples, chunk)
        source.put(result, samples, mean)
        source.put(variance, samples, spread)
    return result.reshape(source.shape), variance.reshape(source.shape)


def precode(
    srs: Array,
    noise_power: NoisePower = None,
    downlink_snr_db: float | None = None,
    model: ModelSpec = "adaptive",
    *,
    array: ArraySpec | Path | None = None,
    spacing_wavelengths: float | None = None,
    row_spacing_wavelengths: float | None = None,
    channel_power: float | None = None,
    max_doppler_hz: float | None = None,
    horizon: int = 2,
    subframe_s: float = Setting.subframe_s,
    convention: Convention = "hermitian",
    trust: bool = False,
) -> Array:
    """Compute the downlink precoder V from the received SRS.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, oldest subframe first, at any scale.
            The last two axes may be left out. A tensor is processed on its own device.
        noise_power: Variance of one complex entry of the SRS's noise, as in :func:`estimate`.
        downlink_snr_db: Transmit power × mean channel power over a user's noise power. Required.
        model: ``adaptive``, ``pagnn``, ``wmmse-outdated``, ``wiener``, a checkpoint's path or a
            policy; or ``wmmse`` or ``rzf``, which take the last subframe as the true channel.
        array: ``ula``, ``upa:RxC`` (numbered row by row), ``upa:RxCx2`` (by polarisation first),
            ``unknown``, or [x, y, z] positions in wavelengths or their file. By default a
            checkpoint's own, or else ``ula``.
        spacing_wavelengths: Of a ULA or a UPA. By default a checkpoint's own, or else 0.5.
        row_spacing_wavelengths: That of a UPA's rows, if it is another.
        channel_power: Mean power of a channel entry. By default it is estimated from ``srs``.
        max_doppler_hz: The largest Doppler shift; 0 for a channel that stands still. By default
            it is the paper's 97.3, or the measured one where the SRS clearly contradicts that.
        horizon: Subframes from the last sounded one to the one that is precoded.
        subframe_s: The duration of a subframe.
        convention: ``hermitian`` if user k receives hₖᴴv, and ``transpose`` if hₖᵀv, as in y = Hx.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        ``[sample, antenna, user]`` with a total power of 1 in each sample, of the type of ``srs``.
    """
    if downlink_snr_db is None:
        raise InputError("Give downlink_snr_db, which the SRS can't tell.")
    source = _Input(srs)
    if source.band:
        raise InputError("precode takes narrowband SRS; make each subcarrier a sample.")
    loaded, geometry = load_for(
        model,
        "precoding",
        source.antennas,
        array_spec(array),
        spacing_wavelengths,
        trust,
        row_spacing_wavelengths,
    )
    shift_hz = None if max_doppler_hz is None else float(max_doppler_hz)
    stated = Stated(source.levels(noise_power, channel_power), shift_hz, convention)
    link = {"downlink_snr_db": float(downlink_snr_db), "subframe_s": float(subframe_s)}
    runner = source.runner(loaded, geometry, stated, horizon=horizon, **link)
    result = source.empty(source.values.shape[: Axis.SUBFRAME])
    for samples, chunk in source.chunks():
        source.put(result, samples, runner.precode(samples, chunk).squeeze(Axis.SUBFRAME))
    return result


class _Input:
    """A NumPy array or a tensor, seen with at least four axes and read a chunk at a time."""

    def __init__(self, srs: Any, sounded: Mask = None) -> None:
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
        self.band = Band(*subcarriers) if subcarriers else None
        self.sounded = None
        if sounded is not None:
            if not subcarriers:
                raise InputError(f"sounded needs srs with a fifth axis, not {list(self.shape)}.")
            mask = sounded if isinstance(sounded, Tensor) else torch.tensor(np.array(sounded))
            self.sounded = checked_mask(mask, self.users, *subcarriers).numpy()[:, None]

    def levels(self, noise_power: NoisePower, channel_power: float | None) -> StatedLevels:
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
        return Runner(model, self.setting, self._finite, stated, device)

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

    def empty(self, shape: tuple[int, ...], is_complex: bool = True) -> Any:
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
