"""``estimate`` and ``precode``: arrays in, arrays out. ``plan`` and ``load`` look inside them."""

from copy import deepcopy
from pathlib import Path
from typing import Any, Literal, TypeVar, Unpack, overload

import numpy as np
from torch import Tensor

from pagnn_lightning.checkpoints.loading import ModelSpec, load_model
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.array_specs import ArraySpec, array_of_kind
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.receiver.options import (
    Keywords,
    NoisePower,
    Options,
    PrecodingKeywords,
    Table,
    completed,
    spelled_out,
)
from pagnn_lightning.receiver.pipeline import execute, prepare
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.read import Chunk, InMemory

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
    """Load a shipped or trained policy as a torch module, on the CPU and in evaluation mode.

    Args:
        model: A name that :func:`estimate` or :func:`precode` takes, or a checkpoint's path.
        task: ``estimation`` or ``precoding``. It may be left out for a checkpoint.
        array: Picks the shipped weights for a ``ula`` or for a ``upa``.
        wideband: Picks the shipped weights for SRS with subcarriers, where a model has such.
        predictor: For estimation, picks the adaptive weights that predict a later subframe.
        trust: Let the checkpoint name a class outside this package, which can run any code.

    Returns:
        A copy of your own, which is called with an :class:`.Observation`. A precoder keeps to the
        constraint that it was trained under.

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
    return_variance: Literal[False] = ...,
    **options: Unpack[Keywords],
) -> Array: ...
@overload
def estimate(
    srs: Array,
    noise_power: NoisePower = ...,
    model: ModelSpec = ...,
    *,
    return_variance: Literal[True],
    **options: Unpack[Keywords],
) -> tuple[Array, Array]: ...
@spelled_out("estimation")
def estimate(
    srs: Array,
    noise_power: NoisePower = None,
    model: ModelSpec = "adaptive",
    *,
    return_variance: bool = False,
    **options: Unpack[Keywords],
) -> Array | tuple[Array, Array]:
    """Estimate the uplink channel H from the received SRS R = H + N, or predict a later one.

    The shipped weights are ``adaptive``, ``adaptive-small``, ``pagnn-complex`` and ``pagnn``. The
    classical models are ``ls``, ``lmmse``, ``sample-lmmse`` and ``omp``; with subcarriers, also
    ``threshold`` and ``user-lmmse``. Given a ``horizon``, the models that predict are ``adaptive``,
    ``spectral``, ``spectral-small``, ``wiener``, and with subcarriers ``autoregressive``.

    Args:
        srs: The sounding reference signal, as a NumPy array or a tensor. It is complex
            ``[sample, antenna, user, subframe]``, oldest subframe first, at any scale. The last two
            axes may be left out, and a fifth holds evenly spaced subcarriers. A tensor is processed
            on its own device.

    Returns:
        The estimate, with the type, shape and scale of ``srs``. A prediction has one subframe for
        each horizon. With ``return_variance``, the result is the pair of that and its error
        variance, which is real in the same shape.
    """
    named = {"noise_power": noise_power, "model": model, "return_variance": return_variance}
    answer = _answer(srs, "estimation", named | options)
    return (answer[0], answer[1]) if return_variance else answer[0]


@spelled_out("precoding")
def precode(
    srs: Array,
    noise_power: NoisePower = None,
    downlink_snr_db: float | Table = None,
    model: ModelSpec = "adaptive",
    **options: Unpack[PrecodingKeywords],
) -> Array:
    """Compute the downlink precoder V from the received SRS.

    The shipped weights are ``adaptive``, ``adaptive-small``, ``spectral``, ``spectral-small``,
    ``pagnn-complex`` and ``pagnn``. The classical models are ``wmmse-outdated`` and ``wiener``;
    ``wmmse``, ``rzf``, ``group-wmmse``, ``greedy-rzf`` and ``block-diagonalization``, which take
    the last subframe as the true channel; and with subcarriers ``autoregressive``.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, as for :func:`estimate`.

    Returns:
        Complex ``[sample, antenna, user]`` of the type of ``srs``, with a last axis for any
        subcarriers. Under the default constraint it has a power of 1 in each sample and on each
        subcarrier.
    """
    named = {"noise_power": noise_power, "downlink_snr_db": downlink_snr_db, "model": model}
    return _answer(srs, "precoding", named | options)[0]


def plan(srs: np.ndarray | Tensor, task: str, **options: Unpack[Options]) -> Plan:
    """What :func:`estimate` or :func:`precode` would do with this SRS, without running the model.

    Args:
        srs: Complex ``[sample, antenna, user, subframe]``, as for those functions.
        task: ``estimation`` or ``precoding``.
        **options: Any other arguments of that task's function, by name.

    Returns:
        A plan, which prints as a table of what was measured and chosen. Its ``choices`` has each
        choice's ``value`` and ``reason`` by name, and its ``warnings`` are those that the function
        would give.

    Example:
        >>> srs = np.ones((10, 16, 8, 2), complex)
        >>> found = plan(srs, "precoding", noise_power=0.1, downlink_snr_db=10)
        >>> found.choices["max_doppler_hz"].value  # This channel stands still.
        0.0
    """
    given = completed(task, "function", options)
    return prepare(InMemory(srs, given), task, given)


def _answer(srs: Any, task: str, options: dict[str, Any]) -> list[Any]:
    """The decision and any variance, in the axes that the caller expects."""
    given = completed(task, "function", options)
    source = InMemory(srs, given)
    made = prepare(source, task, given)
    shape = list(source.values.shape)
    shape[Axis.SUBFRAME] = len(made.horizons) or source.subframes
    if task == "precoding":
        shape[Axis.USER] = made.setting.users * made.setting.streams
    wholes = [source.empty(shape)]
    if given["return_variance"]:
        wholes.append(source.empty(shape, is_complex=False))

    def store(block: Chunk, *parts: Tensor) -> None:
        for whole, part in zip(wholes, parts, strict=True):
            whole[block.place] = part if source.is_tensor else part.numpy()

    execute(source, made, store)
    if task == "estimation":
        return [source.as_given(whole) for whole in wholes]
    precoder = wholes[0].squeeze(Axis.SUBFRAME)
    return [precoder if source.band else precoder.squeeze(-1)]
