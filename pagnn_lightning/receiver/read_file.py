"""The first stage for a file of SRS, whose answers go to another in the same axis order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.generators import UpaOrder
from pagnn_lightning.files.layout import SUBCARRIER, Layout
from pagnn_lightning.files.reader import Channels
from pagnn_lightning.files.small import read_mask, read_numbers
from pagnn_lightning.files.writer import Output, writing
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.receiver.geometry import array_spec
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.read import TABLES, Chunk, Source, horizons_in

GAP = complex(np.nan, np.nan)  # The answer on a subcarrier that is not in use.
_OF_THE_BAND = ("objective", "constraint", "user_weights")


class InFile(Source):
    """An open file. Its subcarriers count as samples until it is arranged otherwise.

    ``array``, ``noise_power``, ``sounded`` and ``user_weights`` may name a file or variable.
    """

    def __init__(self, channels: Channels, given: Options, upa_order: UpaOrder | None) -> None:
        self.channels, self._upa_order, self.device = channels, upa_order, given["device"]
        named: Any = given
        self.array, self.polarizations = channels.ports.panel(
            array_spec(named["array"], channels.path)
        )
        ports, self.users, self.subframes, _ = channels.layout.sizes
        self.antennas, self._group = ports // self.polarizations, given["subcarrier_group"]
        self.distinct_users = channels.layout.size("sample") * self.users
        self._subcarriers, self._sounded, self._noise = channels.layout.size(SUBCARRIER), None, None
        if named["sounded"]:
            self._sounded = read_mask(named["sounded"], self._subcarriers, channels.path)
        if named["noise_power"] is not None:
            self._noise = _numbers(named["noise_power"], channels.path)
        self.tables = {n: _numbers(named[n], channels.path) for n in TABLES if named[n] is not None}
        self.horizons = horizons_in(_numbers(str(given["horizon"]), channels.path))
        spans_band = self._subcarriers > 1 and any(named[key] for key in _OF_THE_BAND)
        self._needs_band = self._sounded is not None or self._group != 1 or spans_band
        if given["downlink_snr_db"] is not None:
            self.warnings = _of_folded_stations(channels.layout)
        self.has_subcarriers = self._subcarriers > 1 or self._needs_band

    def arrange(self, joins_subcarriers: bool) -> None:
        """It can't be beyond the limits, or if the noise differs between subcarriers."""
        layout = self.channels.layout
        if self._needs_band:
            self._take(self.channels.as_wideband(self._sounded))
        elif joins_subcarriers and layout.names.count(SUBCARRIER) == 1:
            self._join_if_possible()
        else:
            self._take(self.channels)
        self.samples = self.channels.layout.samples
        if self.channels.layout.joins_subcarriers:
            self.band = Band(self._subcarriers, subcarrier_group=self._group)

    def order_ports(self, array: AntennaArray) -> None:
        self._ports = self.channels.ports.order(array, self.polarizations, self._upa_order)
        if self.port_noise is not None:
            self.port_noise = self.port_noise[self._ports]

    def blocks(self) -> Iterator[Chunk]:
        for box, block in self.channels.blocks():
            samples = self.channels.layout.samples_in(box)
            used = np.flatnonzero(self.channels.is_used(samples))
            srs = torch.from_numpy(block[np.ix_(used, self._ports)])
            yield Chunk(samples[used], srs, (box, len(block), used))

    @contextmanager
    def writing(self, path: Path, name: str, layout: Layout) -> Iterator[Callable[..., None]]:
        """Give a function that stores a block's answers, if any, in a file of that layout."""
        variable = self.channels.variable
        dtype = np.dtype(np.complex64 if variable.dtype.itemsize <= 8 else np.complex128)

        def store(block: Chunk, *answers: Tensor) -> None:
            box, samples, used = block.place
            result = np.full((samples, *layout.sizes), GAP, dtype)
            for answer in answers:
                result[np.ix_(used, self._ports)] = answer.numpy()
            if self.band and self.channels.unused.any():
                result[..., self.channels.unused] = GAP
            parts = iter(box[axis] for axis in self.channels.layout.sample_axes)
            kept = tuple(
                next(parts) if axis in layout.sample_axes else slice(0, size)
                for axis, size in enumerate(layout.shape)
            )
            writers[name](kept, layout.from_canonical(result, kept))

        with writing(path, [Output(name, layout.shape, dtype, variable.is_fortran)]) as writers:
            yield store

    def _take(self, channels: Channels) -> None:
        if self._noise is not None:
            self._take_noise(self._noise, channels.layout)
        self.channels = channels

    def _join_if_possible(self) -> None:
        apart, layout = self.channels, self.channels.layout
        try:
            together = apart.as_wideband()
        except InputError as limit:
            self.warnings += (f"Each subcarrier is estimated by itself, since {limit}",)
            return self._take(apart)
        try:
            self._take(apart)
        except InputError:  # The noise powers fit only samples that hold their subcarriers.
            return self._take(together)
        if isinstance(self.noise_power, np.ndarray):
            axis = layout.sample_axes.index(layout.names.index(SUBCARRIER))
            each = self.noise_power.reshape(*layout.sample_shape, -1)
            if np.ptp(each, axis).any():
                return None
            self.noise_power = each.take(0, axis).reshape(together.layout.samples, -1)
        self.channels = together
        return None


def _of_folded_stations(layout: Layout) -> tuple[str, ...]:
    """A warning for each axis of receivers or transmitters that counts samples."""
    return tuple(
        f"The {count} entries of the axis {name} are precoded as separate samples, each with a "
        f"power of 1, so together they have {count} and interfere; for a user's antennas, give "
        "--user-antennas."
        for name in ("rx", "tx")
        if (count := layout.size(name)) > 1
    )


def _numbers(text: str, inside: Path) -> np.ndarray:
    with suppress(ValueError):
        return np.array(text.split(","), float).squeeze()
    return read_numbers(text, inside)
