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
from pagnn_lightning.files.matlab import v5_variables, v73_variables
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

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_variables(path: Path, with_masks: bool = False) -> Iterator[list[Variable]]:
    """The file's numeric arrays, and if asked its boolean ones, readable until the block ends."""
    kinds = "iufc" + "b" * with_masks
    with ExitStack() as stack:
        with reading(path):
            variables = list(_LISTERS[_format(path)](path, stack))
        yield [variable for variable in variables if variable.dtype.kind in kinds]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library makes of a damaged file into one sentence."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} can't be read: permission is denied; check its mode.") from error
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged; copy or save it again.") from error


def _format(path: Path) -> str:
    """The format by content, which has to agree with the name."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; give the path of a channel file.")
    with path.open("rb") as file:
        head = file.read(1032)
    if not head:
        raise InputError(f"{path} is empty; save or copy it again.")
    found, named = _format_of_content(path, head), SUFFIXES.get(path.suffix.lower())
    if found is None:
        raise InputError(
            f"{path} is not a NumPy, MATLAB, HDF5 or PyTorch file, whatever its name says; "
            "save the array in one of those formats."
        )
    if found != named:
        raise InputError(f"{path} is misnamed: it is a {found} file; rename it to end in {found}.")
    return ".mat7.3" if found == ".mat" and head[512:520] == _HDF5_MAGIC else found


def _format_of_content(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return ".mat"
    if _HDF5_MAGIC in (head[:8], head[512:520], head[1024:]):
        return ".h5"
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
        return ".pt" if is_torch else ".npz"
    return ".pt" if head.startswith(b"\x80\x02\x8a\nl\xfc\x9cF") else None  # Before torch 1.6.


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
    raw = RawArray(file, file.tell(), shape[::-1] if is_fortran else shape, dtype)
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

    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                shape, is_fortran, dtype = _npy_header(file)
            variable = Variable(member[:-4], shape, dtype, partial(read, member, shape), is_fortran)
            yield with_fields_joined(variable)


def _hdf5(path: Path, stack: ExitStack) -> Iterator[Variable]:
    file = open_hdf5(path, stack)
    names: list[str] = []
    file.visit(names.append)
    return filter(None, (in_hdf5(name, file[name]) for name in names))


def _pt(path: Path, stack: ExitStack) -> Iterator[Variable]:
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than tensors, which could run code; save only tensors in it."
        ) from error
    yield from _tensor_leaves("", contents)


def _tensor_leaves(name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _tensor_leaves(f"{name}.{key}" if name else str(key), item)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        # NumPy has no half-precision complex numbers and no bfloat16.
        wider = {torch.complex32: torch.complex64, torch.bfloat16: torch.float32}
        dtype = wider.get(value.dtype, value.dtype)

        def read(box: Box) -> np.ndarray:
            return value[box].to(dtype).numpy(force=True)

        yield Variable(name, tuple(value.shape), torch.empty(0, dtype=dtype).numpy().dtype, read)


_LISTERS: dict[str, Callable[[Path, ExitStack], Iterator[Variable]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": v5_variables,
    ".mat7.3": v73_variables,
    ".h5": _hdf5,
    ".pt": _pt,
}
