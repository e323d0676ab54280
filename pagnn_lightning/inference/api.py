"""``estimate`` and ``precode``: arrays in, arrays out. ``load``: the policy itself."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeVar, overload

import numpy as np
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.geometry import array_spec
from pagnn_lightning.inference.in_memory import InMemory, Mask, NoisePower
from pagnn_lightning.inference.models import ModelSpec, load_for, load_model
from pagnn_lightning.inference.runner import Convention
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.array_specs import ArraySpec, array_of_kind
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.setting import Setting

Array = TypeVar("Array", np.ndarray, Tensor)


def load(
    model: str | Path,
    task: str | None = None,
    *,
    array: ArraySpec = "ula",
    wideband: bool = False,
    predictor: bool = False,
    trust: bool = False,
) -> Policy:
    """A shipped or trained policy as a module of your own, on the CPU and in evaluation mode.

    Args:
        model: A name that :func:`estimate` or :func:`precode` takes, or a checkpoint's path.
        task: ``estimation`` or ``precoding``. A checkpoint knows its own.
        array: Picks the shipped weights for a ``ula`` or for a ``upa``.
        wideband: Picks the shipped weights for SRS with subcarriers, where a model has such.
        predictor: For estimation, picks the adaptive weights that predict a later subframe.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Example:
        >>> import torch
        >>> from pagnn_lightning.policies import Observation
        >>> from pagnn_lightning.radio import UniformArray
        >>> srs = torch.randn(10, 16, 8, 1, dtype=torch.cfloat)
        >>> policy = load("adaptive", task="estimation")
        >>> policy(Observation(srs, noise_power=0.1, array=UniformArray(16))).shape
        torch.Size([10, 16, 8, 1])
    """
    return deepcopy(
        load_model(model, task, array_of_kind(array), trust, wideband, predictor).policy
    ).cpu()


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
    horizon: int = ...,
    max_doppler_hz: float | None = ...,
    subframe_s: float = ...,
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
    horizon: int = ...,
    max_doppler_hz: float | None = ...,
    subframe_s: float = ...,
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
    horizon: int = 0,
    max_doppler_hz: float | None = None,
    subframe_s: float = Setting.subframe_s,
    channel_power: float | None = None,
    return_variance: bool = False,
    trust: bool = False,
) -> Array | tuple[Array, Array]:
    """Estimate the uplink channel H from the received SRS R = H + N, or predict a later one.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, at any scale. The last two axes may
            be left out, and a fifth holds evenly spaced subcarriers. A tensor is processed on its
            own device.
        noise_power: Variance of one complex entry of N, in the units of ``srs``: one number, or
            one for each ``[sample]`` or ``[sample, user]``. By default it is measured.
        model: ``adaptive``, ``pagnn-complex``, ``pagnn``, ``ls``, ``lmmse``, ``sample-lmmse``,
            ``omp``, a checkpoint's path, or a policy. With subcarriers, also ``threshold`` or
            ``user-lmmse``. To predict: ``adaptive``, ``wiener``, or with subcarriers
            ``autoregressive``.
        array: ``ula``, ``upa:RxC`` (numbered row by row), ``upa:RxCx2`` (by polarisation first),
            ``unknown``, or [x, y, z] positions in wavelengths or their file. By default a
            checkpoint's own, or else ``ula``.
        spacing_wavelengths: Of a ULA or a UPA. By default a checkpoint's own, or else 0.5.
        row_spacing_wavelengths: That of a UPA's rows, if it is another.
        sounded: Boolean ``[subcarrier]`` or ``[user, subcarrier]``. The other entries may hold
            anything, and the estimate fills them in. Without it, a subcarrier of zeros stays so.
        horizon: Predict the one subframe that many after the last sounded one.
        max_doppler_hz: For a prediction, the largest Doppler shift, as in :func:`precode`.
        subframe_s: For a prediction, the time from one sounded subframe to the next.
        channel_power: Mean power of an entry of H. By default it is estimated from all of ``srs``.
        return_variance: Also return each entry's expected squared error (``adaptive`` only).
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        The estimate, with the type, shape and scale of ``srs``; and the variance if asked for.
        A prediction's subframe axis has the length 1.
    """
    source = InMemory(srs, sounded)
    loaded, geometry = load_for(
        model,
        "estimation",
        source.antennas,
        array_spec(array),
        spacing_wavelengths,
        trust,
        row_spacing_wavelengths,
        is_wideband=bool(source.band),
        predicts=horizon != 0,
    )
    stated = source.stated(noise_power, channel_power, max_doppler_hz)
    link = {"horizon": horizon, "is_prediction": horizon != 0, "subframe_s": float(subframe_s)}
    runner = source.runner(loaded, geometry, stated, **link)
    shape = list(source.values.shape)
    shape[Axis.SUBFRAME] = 1 if horizon else source.subframes
    result, given = source.empty(shape), shape[: len(source.shape)]
    if not return_variance:
        for samples, chunk in source.chunks():
            source.put(result, samples, runner.estimate(samples, chunk))
        return result.reshape(given)
    variance = source.empty(shape, is_complex=False)
    for samples, chunk in source.chunks():
        mean, spread = runner.estimate_with_variance(samples, chunk)
        source.put(result, samples, mean)
        source.put(variance, samples, spread)
    return result.reshape(given), variance.reshape(given)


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
    sounded: Mask = None,
    subcarrier_group: int = 1,
    trust: bool = False,
) -> Array:
    """Compute the downlink precoder V from the received SRS.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, oldest subframe first, at any scale.
            The last two axes may be left out, and a fifth holds evenly spaced subcarriers. A
            tensor is processed on its own device.
        noise_power: Variance of one complex entry of the SRS's noise, as in :func:`estimate`.
        downlink_snr_db: Transmit power × mean channel power over a user's noise power. Required.
        model: ``adaptive``, ``pagnn-complex``, ``pagnn``, ``wmmse-outdated``, ``wiener``, a
            checkpoint's path or a policy; or ``wmmse`` or ``rzf``, which take the last subframe as
            the true channel. With subcarriers, also ``autoregressive``.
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
        sounded: The subcarriers that hold SRS, as in :func:`estimate`. Without it, a user gets no
            power in a group in which its SRS is all zero.
        subcarrier_group: So many neighbouring subcarriers share a precoder.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        ``[sample, antenna, user]`` with a total power of 1 in each sample, of the type of ``srs``.
        With subcarriers it has a last axis for them, and a power of 1 on each.
    """
    if downlink_snr_db is None:
        raise InputError("Give downlink_snr_db, which the SRS can't tell.")
    source = InMemory(srs, sounded, subcarrier_group)
    loaded, geometry = load_for(
        model,
        "precoding",
        source.antennas,
        array_spec(array),
        spacing_wavelengths,
        trust,
        row_spacing_wavelengths,
        is_wideband=bool(source.band),
    )
    stated = replace(
        source.stated(noise_power, channel_power, max_doppler_hz), convention=convention
    )
    link = {"downlink_snr_db": float(downlink_snr_db), "subframe_s": float(subframe_s)}
    runner = source.runner(loaded, geometry, stated, horizon=horizon, **link)
    result = source.empty(
        [n for axis, n in enumerate(source.values.shape) if axis != Axis.SUBFRAME]
    )
    for samples, chunk in source.chunks():
        source.put(result, samples, runner.precode(samples, chunk).squeeze(Axis.SUBFRAME))
    return result
