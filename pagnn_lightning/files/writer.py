"""Writing a complex array box by box. The file appears whole or not at all."""

import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io
import torch

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError, causes_of, checked_path
from pagnn_lightning.files.formats import SUFFIXES
from pagnn_lightning.files.variables import MAX_WHOLE_ENTRIES, Box, RawArray

Write = Callable[[Box, np.ndarray], None]

# MATLAB's v5 format is built in memory, so larger arrays go out as v7.3, which is HDF5.
MAX_V5_BYTES = 2**28


@dataclass(frozen=True)
class Output:
    """What to write. ``is_fortran`` says that boxes come with the first axis fastest."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_fortran: bool = False


def check_output_path(path: Path, inputs: list[Path]) -> None:
    """Refuse, before any work, an output that can't be written or that would replace an input."""
    if checked_path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} has no known format; end it in .npy, .npz, .mat, .h5 or .pt.")
    if path.is_dir() or not path.parent.is_dir():
        problem = "is a folder" if path.is_dir() else "is in a folder that does not exist"
        raise InputError(f"{path} {problem}; give another --output.")
    # An input may be no path at all, and too long for one, on which pathlib raises.
    if path.exists() and any(map(path.samefile, filter(os.path.exists, inputs))):
        raise InputError(f"{path} is an input, which is never replaced; give another --output.")


@contextmanager
def writing(path: Path, output: Output) -> Iterator[Write]:
    """Give a function that stores one box. The extension picks the format."""
    kind = SUFFIXES[path.suffix.lower()]
    if kind == ".pt" and math.prod(output.shape) > MAX_WHOLE_ENTRIES:
        raise InputError(f"{path} would have to be held in memory whole; write .npy or .h5.")
    try:
        with replacing(path) as draft, _WRITERS[kind](draft, output) as write:
            yield write
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} can't be written ({cause}); give another --output.") from error


def _start_npy(file: BinaryIO, output: Output) -> Write:
    header = {"descr": output.dtype.str, "fortran_order": output.is_fortran, "shape": output.shape}
    np.lib.format.write_array_header_1_0(file, header)
    if not output.is_fortran:
        return RawArray(file, file.tell(), output.shape, output.dtype).write
    raw = RawArray(file, file.tell(), output.shape[::-1], output.dtype)
    return lambda box, values: raw.write(box[::-1], values.T)


@contextmanager
def _npy(path: Path, output: Output) -> Iterator[Write]:
    with path.open("wb") as file:
        yield _start_npy(file, output)


@contextmanager
def _npz(path: Path, output: Output) -> Iterator[Write]:
    with tempfile.TemporaryFile(dir=path.parent) as file:
        yield _start_npy(file, output)
        file.seek(0)
        with (
            zipfile.ZipFile(path, "w") as archive,
            archive.open(f"{output.name}.npy", "w", force_zip64=True) as member,
        ):
            shutil.copyfileobj(file, member)


@contextmanager
def _hdf5_file(path: Path, **options: int) -> Iterator[h5py.File]:
    """HDF5 reports a failed write as a RuntimeError when it closes the file."""
    file = h5py.File(path, "w", **options)
    try:
        yield file
    except BaseException:
        with suppress(RuntimeError, OSError):
            file.close()
        raise
    with _as_os_error():
        file.close()


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        known = (cause for cause in causes_of(error) if isinstance(cause, OSError))
        raise next(known, OSError(str(error).partition("\n")[0])) from None


@contextmanager
def _hdf5(path: Path, output: Output) -> Iterator[Write]:
    with _hdf5_file(path) as file:
        yield file.create_dataset(output.name, output.shape, output.dtype).__setitem__


@contextmanager
def _pt(path: Path, output: Output) -> Iterator[Write]:
    values = np.empty(output.shape, output.dtype)
    yield values.__setitem__
    with path.open("wb") as file, _as_os_error():
        torch.save(torch.from_numpy(values), file)


@contextmanager
def _mat(path: Path, output: Output) -> Iterator[Write]:
    if math.prod(output.shape) * output.dtype.itemsize <= MAX_V5_BYTES:
        values = np.empty(output.shape, output.dtype)
        yield values.__setitem__
        with path.open("wb") as file:
            scipy.io.savemat(file, {output.name: values}, oned_as="column")
        return
    part = np.finfo(output.dtype).dtype
    record = np.dtype([("real", part), ("imag", part)])
    with _hdf5_file(path, userblock_size=512) as file:
        dataset = file.create_dataset(output.name, output.shape[::-1], record)
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if part == np.float32 else "double")

        def write(box: Box, values: np.ndarray) -> None:
            dataset[box[::-1]] = np.ascontiguousarray(values.T, output.dtype).view(record)

        yield write
    with path.open("rb+") as header:
        text = b"MATLAB 7.3 MAT-file, written by pagnn-lightning. HDF5 schema 1.00 ."
        header.write(text.ljust(116) + bytes(8) + b"\x00\x02IM")


_WRITERS: dict[str, Callable[[Path, Output], AbstractContextManager[Write]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".h5": _hdf5,
    ".pt": _pt,
    ".mat": _mat,
}
