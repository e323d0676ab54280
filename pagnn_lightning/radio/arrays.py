"""Antenna geometry.

Positions are (x, y, z) in wavelengths: x points to broadside, y is horizontal and z is up.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_positive, check_range, check_sizes
from pagnn_lightning.radio.devices import upload


def phasor(phase: Tensor) -> Tensor:
    """exp(j·phase). Several times faster on a CPU than ``torch.polar``."""
    return torch.complex(phase.cos(), phase.sin())


def plane_wave(positions: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Response exp(j2π p·u) at each position p to a wave from the direction u.

    Args:
        positions: ``[position, 3]``, in wavelengths.
        azimuth: Radians from broadside, ``[...]``.
        elevation: Radians above the horizon, ``[...]``.

    Returns:
        ``[..., position]``, with the precision and device of the angles.
    """
    level = elevation.cos()
    direction = torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1)
    radians = upload(2 * math.pi * positions.T, direction)  # [3, position]
    if direction.is_cpu:
        return phasor(direction @ radians)
    # A GPU may round a matrix product's factors to TF32, which would move the antennas.
    return phasor((direction[..., None] * radians).sum(-2))


class AntennaArray(ABC):
    """The geometry of the base station's antennas. An array is immutable and hashable.

    Positions are (x, y, z) in wavelengths, where x points to broadside, y is horizontal and z is
    up. Each port of a dual-polarised array counts as an antenna. :class:`UniformArray` is the usual
    array, and a data module builds any other from its argument ``array``.
    """

    elements: ClassVar[str] = "antennas"

    @property
    @abstractmethod
    def antennas(self) -> int:
        """The number of antennas, N."""

    @property
    @abstractmethod
    def is_level(self) -> bool:
        """Whether all antennas are at one height, so that elevation can't be resolved."""

    @property
    def kind(self) -> str:
        """The kind of array, which is ``ula``, ``upa``, ``irregular`` or ``unknown``."""
        return str(self).partition(":")[0]

    @property
    def panel(self) -> "AntennaArray":
        """The array of one polarisation. An array that has only one is its own panel."""
        return self

    @property
    def polarizations(self) -> int:
        """The number of polarisations. The antennas of each are numbered consecutively."""
        return self.antennas // self.panel.antennas

    @abstractmethod
    def positions(self) -> Tensor:
        """The antennas' positions (x, y, z) in wavelengths, as float64 ``[antenna, 3]``."""

    @abstractmethod
    def lags(self) -> Tensor:
        """The distinct offsets pₙ − pₙ′ between antennas in wavelengths, real ``[lag, 3]``."""

    @abstractmethod
    def lag_index(self) -> Tensor:
        """Each antenna pair's row of :meth:`lags`, as integers ``[antenna, antenna]``."""

    def steering(self, azimuth: Tensor, elevation: Tensor) -> Tensor:
        """The steering vectors exp(j2π p·u), for the antennas' positions p and the directions u.

        Args:
            azimuth: Radians from broadside, real ``[...]``.
            elevation: Radians above the horizon, in the same shape.

        Returns:
            Complex ``[..., antenna]``, with entries of magnitude 1.
        """
        return plane_wave(self.positions(), azimuth, elevation)


@dataclass(frozen=True)
class UniformArray(AntennaArray):
    """A uniform linear array (ULA), which has one row, or a uniform planar array (UPA).

    Antennas are numbered row by row, with the horizontal index running fastest.

    Args:
        columns: The number of antennas in a row.
        rows: The number of rows.
        spacing_wavelengths: The distance between neighbouring columns.
        row_spacing_wavelengths: The distance between neighbouring rows. With None it is the same as
            between columns.
    """

    columns: int
    rows: int = 1
    spacing_wavelengths: float = 0.5
    row_spacing_wavelengths: float | None = None

    def __post_init__(self) -> None:
        check_sizes(antennas=self.antennas)
        check_positive(rows=self.rows, spacing_wavelengths=self.spacing_wavelengths)
        check_positive(row_spacing_wavelengths=self.spacings[0])

    def __str__(self) -> str:
        return "ula" if self.is_level else f"upa:{self.rows}x{self.columns}"

    @property
    def antennas(self) -> int:
        return self.rows * self.columns

    @property
    def is_level(self) -> bool:
        return self.rows == 1

    @property
    def spacings(self) -> tuple[float, float]:
        """The distances between rows and between columns, in wavelengths."""
        if self.row_spacing_wavelengths is None:
            return self.spacing_wavelengths, self.spacing_wavelengths
        return self.row_spacing_wavelengths, self.spacing_wavelengths

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape that the antenna axis unfolds to, ``(columns,)`` or ``(rows, columns)``."""
        return (self.columns,) if self.is_level else (self.rows, self.columns)

    def positions(self) -> Tensor:
        return self._lattice(torch.arange(self.rows), torch.arange(self.columns))

    def lags(self) -> Tensor:
        return self._lattice(
            torch.arange(1 - self.rows, self.rows), torch.arange(1 - self.columns, self.columns)
        )

    def lag_index(self) -> Tensor:
        antenna = torch.arange(self.antennas)
        row, column = antenna // self.columns, antenna % self.columns
        # The lags form a grid of 2·columns − 1 in a row, with lag 0 at the last antenna's place.
        place = row * (2 * self.columns - 1) + column
        return place[:, None] - place + place[-1]

    def _lattice(self, rows: Tensor, columns: Tensor) -> Tensor:
        z, y = torch.meshgrid(rows.double(), columns.double(), indexing="ij")
        up, across = self.spacings
        return torch.stack([0 * y, across * y, up * z], -1).flatten(0, 1)


@dataclass(frozen=True)
class IrregularArray(AntennaArray):
    """Antennas at any (x, y, z) coordinates, in wavelengths."""

    coordinates: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        check_sizes(antennas=self.antennas)
        for point in self.coordinates:
            if len(point) != 3:
                raise InputError(f"An antenna position is [x, y, z], but one is {list(point)}.")
            for coordinate in point:
                check_range("An antenna coordinate", coordinate)

    def __str__(self) -> str:
        return "irregular"

    @property
    def antennas(self) -> int:
        return len(self.coordinates)

    @property
    def is_level(self) -> bool:
        return len({z for _, _, z in self.coordinates}) == 1

    def positions(self) -> Tensor:
        return torch.tensor(self.coordinates, dtype=torch.float64)

    def lags(self) -> Tensor:
        return self._offsets().unique(dim=0)

    def lag_index(self) -> Tensor:
        _, index = self._offsets().unique(dim=0, return_inverse=True)
        return index.view(self.antennas, self.antennas)

    def _offsets(self) -> Tensor:
        positions = self.positions()
        # Rounding merges lags that differ by floating-point error; adding 0 turns −0 into 0.
        return (positions[:, None] - positions).flatten(0, 1).round(decimals=9) + 0.0


@dataclass(frozen=True)
class DualPolarizedArray(AntennaArray):
    """A ULA or a UPA with two ports at each place, numbered by polarisation first.

    The lag between ports of different polarisations gets half a wavelength along x, where the
    panel has no extent. So a lag tells the column, the row, and whether they are the same.
    """

    antennas_of_each: UniformArray

    def __post_init__(self) -> None:
        check_sizes(antennas=self.antennas)

    def __str__(self) -> str:
        return f"upa:{self.panel.rows}x{self.panel.columns}x2"

    @property
    def panel(self) -> UniformArray:
        return self.antennas_of_each

    @property
    def antennas(self) -> int:
        return 2 * self.panel.antennas

    @property
    def is_level(self) -> bool:
        return self.panel.is_level

    @property
    def kind(self) -> str:
        return self.panel.kind

    def positions(self) -> Tensor:
        return self.panel.positions().repeat(2, 1)

    def lags(self) -> Tensor:
        same = self.panel.lags()
        return torch.cat([same, same + same.new_tensor([0.5, 0, 0])])

    def lag_index(self) -> Tensor:
        same = self.panel.lag_index()
        crossed = same + len(self.panel.lags())
        return torch.cat([torch.cat([same, crossed], 1), torch.cat([crossed, same], 1)])


@dataclass(frozen=True)
class UnknownArray(AntennaArray):
    """Ports that are uncalibrated, distributed, or in an unknown order."""

    ports: int

    def __post_init__(self) -> None:
        check_sizes(antennas=self.ports)

    def __str__(self) -> str:
        return "unknown"

    @property
    def antennas(self) -> int:
        return self.ports

    @property
    def is_level(self) -> bool:
        return True

    def positions(self) -> Tensor:
        raise InputError("This method or source needs the array's geometry, which is unknown.")

    def lags(self) -> Tensor:
        return self.positions()

    def lag_index(self) -> Tensor:
        return self.positions()


@dataclass(frozen=True)
class RepeatedArray(UnknownArray):
    """Any number of polarisations of one array, about which nothing else is known."""

    antennas_of_each: AntennaArray

    @property
    def panel(self) -> AntennaArray:
        return self.antennas_of_each


def require_uniform(array: AntennaArray, needed_by: str) -> UniformArray:
    """Return the array if it is a ULA or a UPA, and otherwise say what needs one."""
    if not isinstance(array, UniformArray):
        wanted = "a ULA or a UPA"
        if array.polarizations > 1:
            wanted += " of one polarisation"
        raise InputError(f"{needed_by} needs {wanted}, but the array is {array}.")
    return array
