"""An array in a file, of which any box can be read without reading the rest."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from pagnn_lightning.errors import InputError

Box = tuple[slice, ...]  # A rectangular part of an array: a slice with both ends for each axis.
# The most entries in an array of a format that has to be read whole: 4 GB as complex128.
MAX_WHOLE_ENTRIES = 2**28


@dataclass(frozen=True)
class Variable:
    """A numeric array as its author sees it, whatever the order of its bytes.

    Attributes:
        name: What the file calls it; empty if the format holds one array.
        shape: Its shape.
        dtype: The type of what :attr:`read` returns.
        read: Gives the values in a box: one slice, with both ends, for each axis.
        is_fortran: Whether the first axis is the fastest in the file.
        stored_per_entry: How many of the file's entries are summed for one of these.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    is_fortran: bool = False
    stored_per_entry: int = 1

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def __str__(self) -> str:
        return f"{self.name or 'the array'} ({shape_text(self.shape)})"


def shape_text(shape: tuple[int, ...]) -> str:
    """Such as ``400 × 16``."""
    return " × ".join(map(str, shape))


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Join two parts. Unlike ``real + 1j * imaginary``, it doesn't warn about an infinity."""
    values = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def in_memory(name: str, values: np.ndarray) -> Variable:
    """A variable that has been read whole."""
    is_fortran = values.flags.f_contiguous and not values.flags.c_contiguous
    return Variable(name, values.shape, values.dtype, values.__getitem__, is_fortran)


def check_fits_memory(path: Path, name: str, shape: tuple[int, ...]) -> None:
    """Refuse to read an array whole if its declared size is beyond the limit."""
    if math.prod(shape) > MAX_WHOLE_ENTRIES:
        raise InputError(
            f"{path}: {name or 'the array'} declares {math.prod(shape):,} entries, and at most "
            f"{MAX_WHOLE_ENTRIES:,} are held in memory; split it, or stream it as .npy or HDF5 "
            "through `pagnn estimate` or `pagnn precode`."
        )


def open_hdf5(path: Path, stack: ExitStack) -> h5py.File:
    """Open it with a large cache, so that a compressed chunk is unpacked once for many boxes."""
    return stack.enter_context(h5py.File(path, "r", rdcc_nbytes=2**27, rdcc_nslots=100_003))


def in_hdf5(name: str, item: Any) -> Variable | None:
    """An HDF5 dataset as a variable, or None for any other item.

    One whose data is in other files is left out too, since it reads as zeros if those are missing.
    """
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return None
    if item.external or item.is_virtual:
        return None
    return with_fields_joined(Variable(name, item.shape, item.dtype, item.__getitem__))


def with_fields_joined(variable: Variable) -> Variable:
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


def stacked(name: str, cells: list[Variable]) -> Variable:
    """Cells of one shape along a new first axis. An empty cell counts as zeros."""
    filled = [cell for cell in cells if 0 not in cell.shape]
    dtype = np.result_type(*{cell.dtype for cell in filled})

    def read(box: Box) -> np.ndarray:
        values = np.zeros([part.stop - part.start for part in box], dtype)
        for row, cell in zip(values, cells[box[0]], strict=True):
            if 0 not in cell.shape:
                row[...] = cell.read(box[1:])
        return values

    return Variable(name, (len(cells), *filled[0].shape), dtype, read)


def reversed_axes(stored: Variable) -> Variable:
    """The variable that a Fortran-order writer meant by this C-order one."""

    def read(box: Box) -> np.ndarray:
        return stored.read(box[::-1]).T

    return Variable(stored.name, stored.shape[::-1], stored.dtype, read, is_fortran=True)


@dataclass(frozen=True)
class RawArray:
    """A C-order array at an offset in an open file.

    It seeks and reads, because the pages of a memory map would stay resident.
    """

    file: BinaryIO
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, box: Box) -> np.ndarray:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for position, run in self._runs(box, values):
            self.file.seek(position)
            if self.file.readinto(run) != len(run):  # type: ignore[attr-defined]
                raise EOFError("The file ends before its array does.")
        return values

    def write(self, box: Box, values: np.ndarray) -> None:
        for position, run in self._runs(box, np.ascontiguousarray(values, self.dtype)):
            self.file.seek(position)
            self.file.write(run)

    def _runs(self, box: Box, values: np.ndarray) -> Iterator[tuple[int, memoryview]]:
        """Pair each stretch of the box that is contiguous in the file with its bytes in memory."""
        cut_axes = [axis for axis, size in enumerate(self.shape) if values.shape[axis] != size]
        # A stretch runs along the last axis that is cut, and over all the axes after it.
        first_axis_of_a_run = max(cut_axes, default=0)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        corner = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        starts = np.array(corner)
        for axis in range(first_axis_of_a_run):
            starts = np.add.outer(starts, strides[axis] * np.arange(values.shape[axis]))
        positions = self.offset + self.dtype.itemsize * starts.ravel()
        runs = values.reshape(len(positions), -1).view(np.uint8)
        return zip(positions.tolist(), (run.data for run in runs), strict=True)
