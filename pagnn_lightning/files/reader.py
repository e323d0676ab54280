"""The one reader of users' channel files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from pagnn_lightning.errors import InputError, check_range, check_sizes
from pagnn_lightning.files.choice import choose
from pagnn_lightning.files.formats import check_fits_memory, open_variables, reading
from pagnn_lightning.files.layout import CANONICAL, Layout, interpret
from pagnn_lightning.files.variables import Box, Variable, shape_text
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray

BLOCK_ENTRIES = 2**21
MAX_ENTRIES = 2**36  # Half a terabyte as complex64.

UpaOrder = Literal["horizontal", "vertical"]


@dataclass(frozen=True)
class Channels:
    """The complex array in an open file, with named axes."""

    path: Path
    variable: Variable
    layout: Layout

    def __str__(self) -> str:
        counts = zip((self.layout.samples, *self.layout.sizes), CANONICAL, strict=True)
        found = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for n, noun in counts)
        name = f"{self.variable.name} of " if self.variable.name else ""
        axes = f"{shape_text(self.layout.shape)} as {', '.join(self.layout.names)}"
        return f"Read {name}{self.path} ({axes}): {found}."

    def blocks(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Each box with its values, complex128 ``[sample, antenna, user, subframe]``."""
        for box in self._boxes():
            values = self._read(box)
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.path}: {self.variable} holds NaN or infinity, first at index "
                    f"{self._first_bad_index()} (counting from 0); remove or repair those samples."
                )
            yield box, np.ascontiguousarray(self.layout.to_canonical(values), np.complex128)

    def whole(self) -> np.ndarray:
        """All values, complex128 ``[sample, antenna, user, subframe]``."""
        check_fits_memory(self.path, self.variable.name, self.layout.shape)
        layout = self.layout
        values = np.empty((*layout.sample_shape, *layout.sizes), np.complex128)
        for box, block in self.blocks():
            place = values[tuple(box[axis] for axis in layout.sample_axes)]
            place[...] = block.reshape(place.shape)
        return values.reshape(-1, *layout.sizes)

    def _boxes(self) -> Iterator[Box]:
        samples = max(1, BLOCK_ENTRIES // math.prod(self.layout.sizes))
        return self.layout.boxes(samples, self.variable.is_fortran)

    def _read(self, box: Box) -> np.ndarray:
        with reading(self.path):
            return self.variable.read(box)

    def _first_bad_index(self) -> list[int]:
        """In the order of the axes, which need not be the order that the boxes come in."""
        firsts = []
        for box in self._boxes():
            if (bad := ~np.isfinite(self._read(box))).any():
                inside = np.unravel_index(bad.argmax(), bad.shape)
                firsts.append([part.start + int(i) for part, i in zip(box, inside, strict=True)])
        return min(firsts)


@contextmanager
def open_channels(
    location: str | Path, axes: str | None = None, variable: str | None = None
) -> Iterator[Channels]:
    """Open a ``.npy``, ``.npz``, ``.mat``, HDF5 or ``.pt`` file.

    Args:
        location: The file.
        axes: The names of its axes in order, separated by commas.
        variable: The array to read, or ``REAL,IMAG``. Needed only if several could be meant.
    """
    path = Path(location).expanduser()
    with open_variables(path) as variables:
        channels = Channels(path, *interpret(path, choose(path, variables, variable), axes))
        try:
            check_sizes(*channels.layout.sizes)
            check_range("the number of entries", math.prod(channels.layout.shape), 1, MAX_ENTRIES)
        except InputError as error:
            cause = str(error).removesuffix(".")
            raise InputError(f"{path}: {cause}; check the order of --axes.") from error
        yield channels


def element_order(array: AntennaArray, fastest: UpaOrder) -> np.ndarray:
    """For each of the array's antennas, its index in a file whose UPA runs that way first."""
    numbers = np.arange(array.antennas)
    if fastest == "horizontal" or not isinstance(array, UniformArray):
        return numbers
    return numbers.reshape(array.columns, array.rows).T.ravel()
