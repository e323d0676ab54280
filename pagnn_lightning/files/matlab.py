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
from scipy.io.matlab import MatlabOpaque, matfile_version, varmats_from_mat

from pagnn_lightning.errors import InputError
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
_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
_NUMBERS = ("double", "single", *_INTEGERS)
_V5, _V73 = 1, 2  # SciPy's numbers for the formats. The first is also that of -v6 and -v7.


def matlab_variables(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """The arrays in a ``.mat`` file of version 5 or later."""
    try:
        version, _ = matfile_version(str(path))
    except ValueError:  # It has no header of MATLAB's, as when Octave saves text.
        version = None
    if version == _V5:
        return _v5_variables(path)
    if version == _V73:
        return _v73_variables(path, stack)
    raise InputError(
        f"{path} is damaged or not in the MATLAB format of version 5 or later; save it with -v7, "
        "or give it its own format's extension."
    )


def _v5_variables(path: Path) -> Iterator[Variable]:
    """Whether a variable is complex shows only once it is read, so all that fit are read."""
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
            yield Variable(
                name, shape, np.dtype(complex), partial(_refuse_too_large, path, name, shape)
            )
        else:
            with warnings.catch_warnings(action="ignore"):
                value = scipy.io.loadmat(part)[name]
            part.close()
            if kind == "logical":
                value = value.astype(bool)
            yield from _v5_leaves(name, value)


def _v73_variables(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """Version 7.3 is HDF5 with the axes reversed, in which a cell holds references."""
    for name, item in open_hdf5(path, stack).items():
        if not name.startswith("#"):
            yield from _v73_leaves(name, item, MAX_DEPTH)


def _refuse_too_large(path: Path, name: str, shape: tuple[int, ...], box: Box) -> Any:
    """The ``read`` of a variable that is too large. It raises only if that one is chosen."""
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
    """The arrays in an HDF5 group or dataset, down to so many levels."""
    if depth == 0:
        return
    if isinstance(item, h5py.Group):
        yield from _v73_fields(name, item, depth)
        return
    kind = _matlab_class(item)
    if item.attrs.get("MATLAB_empty", 0):
        yield in_memory(name, np.zeros((0, 0)))
    elif h5py.check_dtype(ref=item.dtype) and item.size <= MAX_WHOLE_ENTRIES:
        yield from _v73_elements(name, item, depth)
    elif kind in (*_NUMBERS, "logical", ""):
        stored = in_hdf5(name, item)
        if stored:
            dtype = np.dtype(bool) if kind == "logical" else stored.dtype
            yield replace(reversed_axes(stored), dtype=dtype)


def _v73_fields(name: str, struct: h5py.Group, depth: int) -> Iterator[Variable]:
    if "MATLAB_sparse" in struct.attrs:
        return
    for field in struct:
        is_in_this_file = isinstance(struct.get(field, getlink=True), h5py.HardLink)
        if is_in_this_file:
            yield from _v73_leaves(f"{name}.{field}", struct[field], depth - 1)


def _v73_elements(name: str, references: h5py.Dataset, depth: int) -> Iterator[Variable]:
    """The cells of a cell array, or one field of each element of an array of structs."""
    is_cell_array = _matlab_class(references) == "cell"
    struct, _, field = name.rpartition(".")
    for number, reference in enumerate(references[...].ravel(), start=1):
        element = f"{name}{{{number}}}" if is_cell_array else f"{struct}({number}).{field}"
        if reference:
            yield from _v73_leaves(element, references.file[reference], depth - 1)


def _matlab_class(dataset: h5py.Dataset) -> str:
    kind = dataset.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
