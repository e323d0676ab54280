"""What a tracker is given: one sounding with its users' names, and options that it has to save."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, UnknownArray
from pagnn_lightning.receiver.downlink import antennas_and_streams
from pagnn_lightning.receiver.options import Table, completed
from pagnn_lightning.receiver.read import InMemory, as_numpy


def read_sounding(
    sounding: Any, sounded: Table, users: Sequence[Any] | None, user_antennas: int
) -> tuple[Tensor, list[Hashable]]:
    """The SRS as one sample of one subframe, and a name for each entry of its user axis.

    It has an axis of subcarriers only if the sounding has one.
    """
    values = sounding if isinstance(sounding, Tensor) else as_numpy(sounding)
    if values.ndim not in (2, 3):
        raise InputError(
            "A sounding must be [antenna, user] or [antenna, user, subcarrier], but its shape "
            f"is {list(values.shape)}."
        )
    if sounded is not None and np.ndim(sounded) == 2:  # Here a user may sound nothing.
        sounded = torch.as_tensor(as_numpy(sounded))
        is_silent = ~sounded.any(1, keepdim=True)
        if len(sounded) == values.shape[1] and values.ndim == 3 and is_silent.any():
            values = torch.as_tensor(as_numpy(values)).where(~is_silent, 0)
            sounded = sounded.where(~is_silent, True)
    options = {"sounded": sounded, "user_antennas": user_antennas}
    given = completed("estimation", "function", options)
    source = InMemory(values[None, :, :, None], given)
    (block,), (antennas, _) = source.blocks(), antennas_and_streams(source, given)
    names = _names(users, source.users // antennas)
    return source.as_given(block.srs), [
        (name, antenna) for name in names for antenna in range(antennas)
    ]


def empty_like(sounding: Any) -> np.ndarray | Tensor:
    """It has that one's type, and keeps none of its memory."""
    if isinstance(sounding, Tensor):
        return sounding.new_empty(0)
    return np.empty(0, np.asarray(sounding).dtype.newbyteorder("="))


def as_plain_data(options: dict[str, Any]) -> dict[str, Any]:
    """The same options in types that load without running code."""
    array, plain = options["array"], options | {"model": str(options["model"])}
    if isinstance(array, AntennaArray):
        plain |= _described(array)
    elif not isinstance(array, str | None):
        plain["array"] = str(array) if isinstance(array, Path) else np.asarray(array).tolist()
    return as_built_in(plain)


def as_built_in(values: dict[str, Any]) -> dict[str, Any]:
    """With Python's own numbers in place of NumPy's."""
    return {name: _built_in(value) for name, value in values.items()}


def _names(users: Sequence[Any] | None, count: int) -> list[Any]:
    given = range(count) if users is None else np.atleast_1d(np.asarray(users, object))
    names = [_built_in(name) for name in given]
    if not (all(isinstance(n, str | int) for n in names) and len({*names}) == len(names) == count):
        raise InputError(f"users must be {count} different names or numbers, not {users}.")
    return names


def _built_in(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _described(array: AntennaArray) -> dict[str, Any]:
    """The options that give that array."""
    if isinstance(panel := array.panel, UniformArray):
        rows, columns = panel.spacings
        return {
            "array": str(array),
            "spacing_wavelengths": columns,
            "row_spacing_wavelengths": None if panel.is_level else rows,
        }
    return {"array": "unknown" if isinstance(array, UnknownArray) else array.positions().tolist()}
