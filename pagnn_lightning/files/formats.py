"""Listing the numeric arrays in each supported kind of file. Nothing here runs a pickle."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.matlab import matlab_variables
from pagnn_lightning.files.variables import (
    Box,
    RawArray,
    Variable,
    check_fits_memory,
    in_hdf5,
    open_hdf5,
    reversed_axes,
    with_fields_joined,
)

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
SUFFIXES = {".npy": ".npy", ".npz": ".npz", ".mat": ".mat", ".pt": ".pt", ".pth": ".pt"}
SUFFIXES |= dict.fromkeys(HDF5_SUFFIXES, ".h5")
_FORMAT_NAMES = {
    ".npy": "NumPy",
    ".npz": "NumPy archive",
    ".mat": "MATLAB",
    ".h5": "HDF5",
    ".pt": "PyTorch",
}
# NumPy has no half-precision complex numbers and no bfloat16.
_WIDER_TYPES = {torch.complex32: torch.complex64, torch.bfloat16: torch.float32}


@contextmanager
def open_variables(path: Path, with_masks: bool = False) -> Iterator[list[Variable]]:
    """The file's numeric arrays, and if asked its boolean ones, readable until the block ends.

    The extension gives the format.
    """
    kinds = "iufcb" if with_masks else "iufc"
    with ExitStack() as stack:
        with reading(path):
            _check_file(path)
            list_variables = _LISTERS[SUFFIXES[path.suffix.lower()]]
            variables = list(list_variables(path, stack))
        yield [variable for variable in variables if variable.dtype.kind in kinds]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library makes of a damaged or misnamed file into one sentence."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} can't be read: permission is denied; check its mode.") from error
    except Exception as error:
        name = _FORMAT_NAMES.get(SUFFIXES.get(path.suffix.lower(), ""), "text")
        raise InputError(
            f"{path} is truncated, damaged or not in the {name} format; copy or save it again, or "
            "give it its own format's extension."
        ) from error


def _check_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; give the path of a channel file.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; save or copy it again.")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            f"{path} is not named as a NumPy, MATLAB, HDF5 or PyTorch file; save the array as "
            ".npy, .npz, .mat, .h5 or .pt."
        )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path, stack: ExitStack) -> Iterator[Variable]:
    file = stack.enter_context(path.open("rb"))
    shape, is_fortran, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which could run code; save a plain array.")
    if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError
    stored_shape = shape[::-1] if is_fortran else shape
    raw = RawArray(file, file.tell(), stored_shape, dtype)
    stored = with_fields_joined(Variable("", raw.shape, dtype, raw.read))
    yield reversed_axes(stored) if is_fortran else stored


def _npz(path: Path, stack: ExitStack) -> Iterator[Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    @cache
    def load(member: str, shape: tuple[int, ...]) -> np.ndarray:
        check_fits_memory(path, member.removesuffix(".npy"), shape)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def read(member: str, shape: tuple[int, ...], box: Box) -> np.ndarray:
        return load(member, shape)[box]

    members = [member for member in archive.namelist() if member.endswith(".npy")]
    if archive.namelist() and not members:
        raise ValueError("It is an archive of something else.")
    for member in members:
        with archive.open(member) as file:
            shape, is_fortran, dtype = _npy_header(file)
        name = member.removesuffix(".npy")
        variable = Variable(name, shape, dtype, partial(read, member, shape), is_fortran)
        yield with_fields_joined(variable)


def _hdf5(path: Path, stack: ExitStack) -> Iterator[Variable]:
    file = open_hdf5(path, stack)
    names: list[str] = []
    file.visit(names.append)
    # MATLAB's v7.3 is HDF5 with a header, and would be read here with its axes reversed.
    if file.userblock_size and any("MATLAB_class" in file[name].attrs for name in names):
        raise InputError(f"{path} is a MATLAB file; rename it to end in .mat.")
    for name in names:
        variable = in_hdf5(name, file[name])
        if variable:
            yield variable


def _pt(path: Path, stack: ExitStack) -> Iterator[Variable]:
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        if "GLOBAL" not in str(error):  # Torch names the class or function that it refused.
            raise
        raise InputError(
            f"{path} holds more than tensors, which could run code; save only tensors in it."
        ) from error
    yield from _tensor_leaves("", contents)


def _tensor_leaves(name: str, value: Any) -> Iterator[Variable]:
    """The tensors in nested dicts and lists, by names such as ``runs.0.H``."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _tensor_leaves(f"{name}.{key}" if name else str(key), item)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        dtype = _WIDER_TYPES.get(value.dtype, value.dtype)

        def read(box: Box) -> np.ndarray:
            return value[box].to(dtype).numpy(force=True)

        numpy_type = torch.empty(0, dtype=dtype).numpy().dtype
        yield Variable(name, tuple(value.shape), numpy_type, read)


_LISTERS: dict[str, Callable[[Path, ExitStack], Iterator[Variable]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": matlab_variables,
    ".h5": _hdf5,
    ".pt": _pt,
}
