"""Writing named arrays to one file, box by box. The file appears whole or not at all."""

import math
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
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
Writers = dict[str, Write]

# MATLAB's v5 format is built in memory, so larger arrays go out as v7.3, which is HDF5.
MAX_V5_BYTES = 2**28
_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
# The classes that MATLAB names otherwise than NumPy does.
_MATLAB_CLASSES = {"float32": "single", "float64": "double", "bool": "logical"}
_V73_TEXT = b"MATLAB 7.3 MAT-file, written by pagnn-lightning. HDF5 schema 1.00 ."
# The text, the offset of subsystem data (none), the version and the byte order.
_V73_HEADER = _V73_TEXT.ljust(116) + bytes(8) + b"\x00\x02" + b"IM"


@dataclass(frozen=True)
class Output:
    """One array of a file.

    Attributes:
        name: What the file calls it.
        shape: Its whole shape.
        dtype: Its type: complex, real, integer or boolean.
        is_fortran: Whether its boxes come with the first axis fastest.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_fortran: bool = False

    @property
    def entries(self) -> int:
        return math.prod(self.shape)


def check_output_path(path: Path, inputs: list[Path]) -> None:
    """Refuse, before any work, an output that can't be written or that would replace an input."""
    if checked_path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} has no known format; end it in .npy, .npz, .mat, .h5 or .pt.")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give another --output.")
    if not path.parent.is_dir():
        raise InputError(f"{path} is in a folder that does not exist; give another --output.")
    # An input may be no path at all, and too long for one, on which pathlib raises.
    existing = [each for each in inputs if os.path.exists(each)]  # noqa: PTH110
    if path.exists() and any(path.samefile(each) for each in existing):
        raise InputError(f"{path} is an input, which is never replaced; give another --output.")


@contextmanager
def writing(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    """Open a file for these arrays, and give by each one's name a function that stores a box.

    The extension picks the format. A ``.pt`` file holds a tensor, or a dict of them if there are
    several, and ``.npy`` takes only one array. A box may leave out trailing axes that it spans.

    For example, ``writers["power"]((slice(8, 16),), values)`` stores samples 8 to 15 of ``power``.
    """
    kind = SUFFIXES[path.suffix.lower()]
    _check_format_holds(path, kind, outputs)
    try:
        with replacing(path) as draft, _FORMATS[kind](draft, outputs) as writers:
            yield {each.name: partial(_write_box, writers[each.name], each) for each in outputs}
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} can't be written ({cause}); give another --output.") from error


def _check_format_holds(path: Path, kind: str, outputs: Sequence[Output]) -> None:
    names = [output.name for output in outputs]
    if kind == ".npy" and len(outputs) > 1:
        raise InputError(
            f"{path} can hold one array, but there are {len(outputs)}: {', '.join(names)}; write "
            ".npz, .mat, .h5 or .pt."
        )
    if kind == ".pt" and sum(output.entries for output in outputs) > MAX_WHOLE_ENTRIES:
        raise InputError(f"{path} would have to be held in memory whole; write .npz or .h5.")
    for name in names:
        if kind == ".mat" and not _MATLAB_NAME.fullmatch(name):
            raise InputError(
                f"{path} can't hold {name!r}, which is no name of a MATLAB variable; write .npz, "
                ".h5 or .pt."
            )


def _write_box(write: Write, output: Output, box: Box, values: np.ndarray) -> None:
    spanned = [slice(0, size) for size in output.shape[len(box) :]]
    write((*box, *spanned), values)


def _start_npy(file: BinaryIO, output: Output) -> Write:
    header = {"descr": output.dtype.str, "fortran_order": output.is_fortran, "shape": output.shape}
    np.lib.format.write_array_header_1_0(file, header)
    if not output.is_fortran:
        return RawArray(file, file.tell(), output.shape, output.dtype).write
    raw = RawArray(file, file.tell(), output.shape[::-1], output.dtype)
    return lambda box, values: raw.write(box[::-1], values.T)


@contextmanager
def _npy(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    (output,) = outputs
    with path.open("wb") as file:
        yield {output.name: _start_npy(file, output)}


@contextmanager
def _npz(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    """An archive is written member by member, so each array first goes to a file of its own."""
    with ExitStack() as stack:
        files = {
            output.name: stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
            for output in outputs
        }
        yield {output.name: _start_npy(files[output.name], output) for output in outputs}
        with zipfile.ZipFile(path, "w") as archive:
            for name, file in files.items():
                file.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shutil.copyfileobj(file, member)


@contextmanager
def _hdf5(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    with _hdf5_file(path) as file:
        yield {
            output.name: file.create_dataset(output.name, output.shape, output.dtype).__setitem__
            for output in outputs
        }


@contextmanager
def _pt(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    arrays = {output.name: np.empty(output.shape, output.dtype) for output in outputs}
    yield {name: array.__setitem__ for name, array in arrays.items()}
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    with path.open("wb") as file, _as_os_error():
        torch.save(tensors if len(outputs) > 1 else tensors[outputs[0].name], file)


def _mat(path: Path, outputs: Sequence[Output]) -> AbstractContextManager[Writers]:
    size_bytes = sum(output.entries * output.dtype.itemsize for output in outputs)
    return _mat_v5(path, outputs) if size_bytes <= MAX_V5_BYTES else _mat_v73(path, outputs)


@contextmanager
def _mat_v5(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    arrays = {output.name: np.empty(output.shape, output.dtype) for output in outputs}
    yield {name: array.__setitem__ for name, array in arrays.items()}
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, oned_as="column")


@contextmanager
def _mat_v73(path: Path, outputs: Sequence[Output]) -> Iterator[Writers]:
    with _hdf5_file(path, userblock_size=512) as file:
        yield {output.name: _start_v73_variable(file, output) for output in outputs}
    with path.open("rb+") as header:
        header.write(_V73_HEADER)


def _start_v73_variable(file: h5py.File, output: Output) -> Write:
    """MATLAB reverses the axes, has at least two, and stores complex numbers as records."""
    dtype = np.dtype(np.float32) if output.dtype == np.float16 else output.dtype
    real_type = np.empty(0, dtype).real.dtype
    stored_type = dtype
    if dtype.kind == "c":
        stored_type = np.dtype([("real", real_type), ("imag", real_type)])
    elif dtype.kind == "b":
        stored_type = np.dtype(np.uint8)
    is_vector = len(output.shape) == 1
    shape = (1, *output.shape) if is_vector else output.shape[::-1]
    dataset = file.create_dataset(output.name, shape, stored_type)
    dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(real_type.name, real_type.name))

    def write(box: Box, values: np.ndarray) -> None:
        place = (0, *box) if is_vector else box[::-1]
        dataset[place] = np.ascontiguousarray(values.T, dtype).view(stored_type)

    return write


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
    """Raise a library's RuntimeError as the OSError behind it."""
    try:
        yield
    except RuntimeError as error:
        for cause in causes_of(error):
            if isinstance(cause, OSError):
                raise cause from None
        raise OSError(str(error).partition("\n")[0]) from None


_FORMATS: dict[str, Callable[[Path, Sequence[Output]], AbstractContextManager[Writers]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".h5": _hdf5,
    ".pt": _pt,
    ".mat": _mat,
}
