"""Listing the numeric arrays in each supported kind of file. Nothing here runs a pickle."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import torch

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import (
    Box,
    RawArray,
    Variable,
    as_complex,
    in_memory,
    reversed_axes,
)

# The most entries in an array of a format that has to be read whole: 4 GB as complex128.
MAX_WHOLE_ENTRIES = 2**28
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
SUFFIXES = {".npy": ".npy", ".npz": ".npz", ".mat": ".mat", ".pt": ".pt", ".pth": ".pt"}
SUFFIXES |= dict.fromkeys(HDF5_SUFFIXES, ".h5")

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_NOT_NUMBERS = ("char", "logical", "sparse", "function", "object", "opaque")


@contextmanager
def open_variables(path: Path) -> Iterator[list[Variable]]:
    """The file's numeric arrays, readable until the block ends."""
    with ExitStack() as stack:
        with reading(path):
            variables = list(_LISTERS[_format(path)](path, stack))
        yield [variable for variable in variables if variable.dtype.kind in "iufc"]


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


def check_fits_memory(path: Path, name: str, shape: tuple[int, ...]) -> None:
    """Refuse to read an array whole if its declared size is beyond the limit."""
    if math.prod(shape) > MAX_WHOLE_ENTRIES:
        raise InputError(
            f"{path}: {name or 'the array'} declares {math.prod(shape):,} entries, and at most "
            f"{MAX_WHOLE_ENTRIES:,} are held in memory; split it, or stream it as .npy or HDF5 "
            "through `pagnn estimate` or `pagnn precode`."
        )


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
    stored = _with_fields_joined(Variable("", raw.shape, dtype, raw.read))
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
            yield _with_fields_joined(variable)


def _mat(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """Whether a variable is complex shows only once it is read, so all that fit are."""
    file = stack.enter_context(path.open("rb"))
    listed = [entry for entry in scipy.io.whosmat(file) if entry[2] not in _NOT_NUMBERS]
    for name, shape, _ in listed:
        if math.prod(shape) > MAX_WHOLE_ENTRIES:
            yield Variable(name, shape, np.dtype(complex), partial(_refuse, path, name, shape))
    names = [name for name, shape, _ in listed if math.prod(shape) <= MAX_WHOLE_ENTRIES]
    with warnings.catch_warnings(action="ignore"):
        contents = scipy.io.loadmat(file, variable_names=names)
    for name in names:
        if not name.startswith("__"):
            yield from _matlab_leaves(name, contents[name])


def _refuse(path: Path, name: str, shape: tuple[int, ...], box: Box) -> Any:
    check_fits_memory(path, name, shape)


def _matlab_leaves(name: str, value: Any) -> Iterator[Variable]:
    """The arrays in a variable, named as MATLAB would: ``H``, ``result.H`` or ``runs{2}``."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for number, record in enumerate(value.ravel("F"), start=1):
            stem = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _matlab_leaves(f"{stem}.{field}", record[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel("F"), start=1):
            yield from _matlab_leaves(f"{name}{{{number}}}", cell)
    else:
        yield in_memory(name, value)


def _hdf5(path: Path, stack: ExitStack, is_matlab: bool = False) -> Iterator[Variable]:
    file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=2**27, rdcc_nslots=100_003))
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        dataset = file[name]
        if not (isinstance(dataset, h5py.Dataset) and dataset.shape):
            continue
        # Their data is in other files, and reads as zeros if those are missing.
        if dataset.external or dataset.is_virtual:
            continue
        stored = _with_fields_joined(
            Variable(name, dataset.shape, dataset.dtype, dataset.__getitem__)
        )
        if not is_matlab:
            yield stored
        elif not name.startswith("#") and _is_matlab_number(dataset):
            yield replace(reversed_axes(stored), name=name.replace("/", "."))


def _is_matlab_number(dataset: h5py.Dataset) -> bool:
    kind = dataset.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    return kind not in _NOT_NUMBERS and not dataset.attrs.get("MATLAB_empty", 0)


def _with_fields_joined(variable: Variable) -> Variable:
    """Read records of (real, imag), as MATLAB v7.3 and others write them, as complex numbers."""
    fields = variable.dtype.names or ()
    lowered = [field.lower() for field in fields]
    if lowered not in (["real", "imag"], ["re", "im"], ["r", "i"]):
        return variable
    dtype = np.result_type(variable.dtype[0], np.complex64)

    def read(box: Box) -> np.ndarray:
        records = variable.read(box)
        return as_complex(records[fields[0]], records[fields[1]])

    return replace(variable, dtype=dtype, read=read)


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
    ".mat": _mat,
    ".mat7.3": partial(_hdf5, is_matlab=True),
    ".h5": _hdf5,
    ".pt": _pt,
}
