"""The one reader of users' channel files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from pagnn_lightning.errors import MAX_SUBFRAMES, InputError, check_range, check_sizes, checked_path
from pagnn_lightning.files.choice import choose
from pagnn_lightning.files.formats import open_variables, reading
from pagnn_lightning.files.generators import Generator, generator_named
from pagnn_lightning.files.layout import (
    POLARIZATION,
    POLARIZATION_AS_SAMPLE,
    SOUNDING,
    SUBCARRIER,
    USER_ANTENNA,
    Layout,
)
from pagnn_lightning.files.naming import interpret
from pagnn_lightning.files.ports import Ports
from pagnn_lightning.files.variables import Box, Variable, check_fits_memory
from pagnn_lightning.radio.band import checked_mask

BLOCK_ENTRIES = 2**21
MAX_ENTRIES = 2**36  # Half a terabyte as complex64.


@dataclass(frozen=True)
class Channels:
    """The complex array in an open file, with named axes.

    Attributes:
        notes: What was assumed or done in reading it, as sentences.
        generator: The conventions of the program that made it, if that is known.
        sounded: Boolean ``[user, subframe or 1, subcarrier]``. All other entries read as zeros.
        has_tracks: Whether the time axis is to be cut into frames, so that it may have any length.
    """

    path: Path
    variable: Variable
    layout: Layout
    notes: list[str]
    generator: Generator | None
    sounded: np.ndarray | None = None
    has_tracks: bool = False

    def __str__(self) -> str:
        name = f"{self.variable.name} of " if self.variable.name else ""
        sentences = [f"Read {name}{self.path} ({self.layout}): {self._counts()}.", *self.notes]
        if self.unused.any():
            sentences.append(f"Subcarriers that are NaN, {self.unused.sum()} of them, are skipped.")
        return " ".join(sentences)

    def _counts(self) -> str:
        """Such as ``7 samples × 3 subcarriers, 4 antennas, 1 user, 1 subframe``."""
        antennas, users, subframes, subcarriers = self.layout.sizes
        separate_subcarriers = self.layout.size(SUBCARRIER) // subcarriers
        samples = _counted(self.layout.samples // separate_subcarriers, "sample")
        if separate_subcarriers > 1:
            samples += f" × {_counted(separate_subcarriers, 'subcarrier')}"
        counts = [
            samples,
            _counted(antennas, "antenna"),
            _counted(users, "user"),
            _counted(subframes, "subframe"),
        ]
        if subcarriers > 1:
            counts.append(_counted(subcarriers, "subcarrier"))
        return ", ".join(counts)

    def is_used(self, samples: np.ndarray) -> np.ndarray:
        """False for each of these samples that is on an unused subcarrier. It reads as zeros."""
        if self.layout.joins_subcarriers or not self.unused.any():
            return np.ones(len(samples), bool)
        return ~self.unused[self.layout.index_along(SUBCARRIER, samples)]

    def as_wideband(self, sounded: np.ndarray | None = None) -> "Channels":
        """The same array, with each sample holding all its subcarriers."""
        if self.layout.names.count(SUBCARRIER) != 1:
            raise InputError(f"{self.path} needs one axis named subcarrier; name it with --axes.")
        layout = replace(self.layout, joins_subcarriers=True)
        self.check_limits(layout)
        if sounded is not None:
            _, users, subframes, subcarriers = layout.sizes
            soundings = subframes * layout.size(SOUNDING)
            sounded = checked_mask(torch.from_numpy(sounded), users, soundings, subcarriers).numpy()
        return replace(self, layout=layout, sounded=sounded)

    def check_limits(self, layout: Layout) -> None:
        """Refuse a layout whose samples are larger than any model takes."""
        antennas, users, subframes, subcarriers = layout.sizes
        check_sizes(antennas, users, 1 if self.has_tracks else subframes, subcarriers)

    def one_polarization_a_sample(self) -> "Channels":
        """The same array, with a polarisation axis counting samples."""
        return replace(self, layout=self.layout.renamed(POLARIZATION, POLARIZATION_AS_SAMPLE))

    @property
    def ports(self) -> Ports:
        return Ports(self.path, self.layout, self.generator)

    def blocks(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Each box, with its complex128 ``[sample, antenna, user, subframe, subcarrier]``."""
        for box in self._boxes():
            values = self._read(box)
            if self._is_bad(values, box).any():
                raise InputError(
                    f"{self.path}: {self.variable} holds NaN or infinity, first at index "
                    f"{self._first_bad_index()} (counting from 0); remove or repair those samples."
                )
            if self.unused.any():
                values = np.nan_to_num(values)
            yield box, np.ascontiguousarray(self.layout.to_canonical(values), np.complex128)

    def whole(self) -> np.ndarray:
        """All values, complex128 ``[sample, antenna, user, subframe, subcarrier]``."""
        check_fits_memory(self.path, self.variable.name, self.layout.shape)
        layout = self.layout
        values = np.empty((*layout.sample_shape, *layout.sizes), np.complex128)
        for box, block in self.blocks():
            place = values[tuple(box[axis] for axis in layout.sample_axes)]
            place[...] = block.reshape(place.shape)
        return values.reshape(-1, *layout.sizes)

    def _boxes(self) -> Iterator[Box]:
        stored = math.prod(self.layout.sizes) * self.variable.stored_per_entry
        samples = max(1, BLOCK_ENTRIES // stored)
        return self.layout.boxes(samples, self.variable.is_fortran)

    def _read(self, box: Box) -> np.ndarray:
        with reading(self.path):
            values = self.variable.read(box)
        if self.sounded is None:
            return values
        return np.where(self._is_sounded(self.sounded, box), values, 0)

    def _is_sounded(self, mask: np.ndarray, box: Box) -> np.ndarray:
        """The mask's entries for a box, on the file's own axes."""
        index = dict(zip(self.layout.names, np.ogrid[box], strict=True))
        user = index.get("user", 0) * self.layout.size(USER_ANTENNA) + index.get(USER_ANTENNA, 0)
        subframe = index.get("subframe", index.get(SOUNDING, 0))
        subframe_in_mask = subframe % mask.shape[1]  # A mask of one subframe holds for all.
        return mask[user, subframe_in_mask, index[SUBCARRIER]]

    @cached_property
    def unused(self) -> np.ndarray:
        """Whether each subcarrier is marked as unused by NaN. Empty if none can be.

        It is read from one line across the band, through the first entry that is not zero.
        :meth:`blocks` checks that the rest of the file agrees.
        """
        layout = self.layout
        if SUBCARRIER not in layout.names or self.sounded is not None:
            return np.zeros(0, bool)
        axis = layout.names.index(SUBCARRIER)
        for box in self._boxes():
            is_active = self._read(box) != 0
            if is_active.any():
                across_the_band = [slice(i, i + 1) for i in _first_index(is_active, box)]
                across_the_band[axis] = slice(0, layout.shape[axis])
                is_nan = np.isnan(self._read(tuple(across_the_band))).ravel()
                return is_nan & ~is_nan.all()
        return np.zeros(layout.shape[axis], bool)

    def _is_bad(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Which values are not finite, or on an unused subcarrier are neither NaN nor zero."""
        if not self.unused.any():
            return ~np.isfinite(values)
        axis = self.layout.names.index(SUBCARRIER)
        later_axes = tuple(range(1, values.ndim - axis))
        is_unused = np.expand_dims(self.unused[box[axis]], later_axes)
        return np.where(is_unused, np.abs(values) > 0, ~np.isfinite(values))

    def _first_bad_index(self) -> list[int]:
        """In the order of the axes, which need not be the order that the boxes come in."""
        firsts = []
        for box in self._boxes():
            values = self._read(box)
            is_bad = self._is_bad(values, box)
            if not is_bad.any():
                continue
            index = _first_index(is_bad, box)
            if np.isfinite(values[is_bad][0]):
                raise InputError(
                    f"{self.path}: {self.variable} holds NaN on a subcarrier that has a value "
                    f"at index {index} (counting from 0); make it NaN throughout, or nowhere."
                )
            firsts.append(index)
        return min(firsts)


def _first_index(is_found: np.ndarray, box: Box) -> list[int]:
    """Where in the whole array the first true entry of a box lies."""
    within = np.unravel_index(is_found.argmax(), is_found.shape)
    return [part.start + int(offset) for part, offset in zip(box, within, strict=True)]


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


@contextmanager
def open_channels(
    location: str | Path,
    axes: str | None = None,
    variable: str | None = None,
    layout: str | None = None,
    user_antennas: int | None = None,
    by_sounding: bool = False,
    *,
    has_tracks: bool = False,
    legacy: bool = False,
) -> Iterator[Channels]:
    """Open a ``.npy``, ``.npz``, ``.mat``, HDF5 or ``.pt`` file.

    Args:
        location: The file.
        axes: The names of its axes in order, separated by commas.
        variable: The array to read, or ``REAL,IMAG``. Needed only if several could be meant.
        layout: The generator that made it, which stands in for ``axes`` unless they are given.
        user_antennas: Those of each user. Without it, an axis of them counts samples.
        by_sounding: Make each subframe a sample, so that the limits on size hold for one of them.
        has_tracks: Let the time axis have any length.
        legacy: Know only the names of axes that release 0.1.0 knew, for its stored runs.
    """
    path, generator = checked_path(location), generator_named(layout)
    with open_variables(path) as variables:
        chosen = choose(path, variables, variable)
        array, named_axes, notes = interpret(path, chosen, axes, generator, legacy)
        if user_antennas is not None:
            check_range("user_antennas", user_antennas, 1)
            named_axes = named_axes.with_user_antennas(user_antennas)
        if by_sounding:
            if "subframe" not in named_axes.names:
                raise InputError(
                    f"{path} has no subframe axis to track along; name it with --axes."
                )
            named_axes = named_axes.renamed("subframe", SOUNDING)
        channels = Channels(path, array, named_axes, notes, generator, has_tracks=has_tracks)
        _check_size(channels)
        yield channels


def _check_size(channels: Channels) -> None:
    """Refuse a file beyond the limits, which most often has its axes in another order."""
    layout = channels.layout
    try:
        channels.check_limits(layout)
        check_range("the number of entries", math.prod(layout.shape), 1, MAX_ENTRIES)
    except InputError as error:
        cause = str(error).removesuffix(".")
        advice = "check the order of --axes"
        if layout.size("subframe") > MAX_SUBFRAMES and not channels.has_tracks:
            advice += ", or for a long recording add --track or name its time axis sample"
        raise InputError(f"{channels.path}: {cause}; {advice}.") from error
