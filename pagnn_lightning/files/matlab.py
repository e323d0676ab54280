"""The numeric arrays in MATLAB's files, by the names that MATLAB gives them."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy.io.matlab import MatlabOpaque, varmats_from_mat

from pagnn_lightning.files.variables import (
    MAX_WHOLE_ENTRIES,
    Box,
    Variable,
    check_fits_memory,
    in_hdf5,
    in_memory,
    open_hdf5,
    reversed_axes,
)

MAX_DEPTH = 16  # Of cells within cells. A reference may lead back to its own cell.
_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def v5_variables(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """Whether a variable is complex shows only once it is read, so all that fit are."""
    with path.open("rb") as file:
        parts = varmats_from_mat(file)
    for _, part in parts:
        try:
            ((name, shape, kind),) = scipy.io.whosmat(part)
        except TypeError:  # A string, a table or another object, which has no shape.
            continue
        if kind not in (*_NUMBERS, "logical", "struct", "cell") or name.startswith("__"):
            continue
        if math.prod(shape) > MAX_WHOLE_ENTRIES:
            yield Variable(name, shape, np.dtype(complex), partial(_refuse, path, name, shape))
        else:
            with warnings.catch_warnings(action="ignore"):
                value = scipy.io.loadmat(part)[name]
            part.close()
            yield from _v5_leaves(name, value.astype(bool) if kind == "logical" else value)


def v73_variables(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """Version 7.3 is HDF5 with the axes reversed, in which a cell holds references."""
    for name, item in open_hdf5(path, stack).items():
        if not name.startswith("#"):
            yield from _v73_leaves(name, item, MAX_DEPTH)


def _refuse(path: Path, name: str, shape: tuple[int, ...], box: Box) -> Any:
    check_fits_memory(path, name, shape)


def _v5_leaves(name: str, value: Any) -> Iterator[Variable]:
    """The arrays in a variable, such as ``H``, ``result.H``, ``runs{2}`` or ``users(3).H``."""
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque):
        return
    if value.dtype.names:
        for number, record in enumerate(value.ravel("F"), start=1):
            stem = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _v5_leaves(f"{stem}.{field}", record[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel("F"), start=1):
            yield from _v5_leaves(f"{name}{{{number}}}", cell)
    else:
        yield in_memory(name, value)


def _v73_leaves(name: str, item: Any, depth: int) -> Iterator[Variable]:
    if not depth or item is None:
        return
    if isinstance(item, h5py.Group):
        for field in item:
            is_own = isinstance(item.get(field, getlink=True), h5py.HardLink)
            if is_own and "MATLAB_sparse" not in item.attrs:
                yield from _v73_leaves(f"{name}.{field}", item[field], depth - 1)
        return
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if item.attrs.get("MATLAB_empty", 0):
        yield in_memory(name, np.zeros((0, 0)))
    elif h5py.check_dtype(ref=item.dtype) and item.size <= MAX_WHOLE_ENTRIES:
        stem, _, field = name.rpartition(".")
        for number, reference in enumerate(item[...].ravel(), start=1):
            # Unless it is a cell, it is one field of an array of structs.
            inner = f"{name}{{{number}}}" if kind == "cell" else f"{stem}({number}).{field}"
            yield from _v73_leaves(inner, item.file[reference] if reference else None, depth - 1)
    elif kind in (*_NUMBERS, "logical", "") and (stored := in_hdf5(name, item)):
        dtype = np.dtype(bool) if kind == "logical" else stored.dtype
        yield replace(reversed_axes(stored), name=name, dtype=dtype)
