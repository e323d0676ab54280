"""Antenna geometry.

Positions are (x, y, z) in wavelengths: x points to broadside, y is horizontal and z is up.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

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
    return phasor(direction @ upload(2 * math.pi * positions.T, direction))


class AntennaArray(ABC):
    """Where the base station's antennas are. Arrays are immutable and hashable."""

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
        """``ula``, ``upa`` or ``irregular``."""
        return str(self).partition(":")[0]

    @abstractmethod
    def positions(self) -> Tensor:
        """``[antenna, 3]`` in wavelengths, float64."""

    @abstractmethod
    def lags(self) -> Tensor:
        """The distinct offsets pₙ − pₙ′ between antennas, ``[lag, 3]`` in wavelengths."""

    @abstractmethod
    def lag_index(self) -> Tensor:
        """For each antenna pair (n, n′), its row of :meth:`lags`: ``[antenna, antenna]``."""

    def steering(self, azimuth: Tensor, elevation: Tensor) -> Tensor:
        """Steering vectors ``[..., antenna]`` with unit entries, for angles ``[...]``."""
        return plane_wave(self.positions(), azimuth, elevation)


@dataclass(frozen=True)
class UniformArray(AntennaArray):
    """A ULA (one row) or a UPA. Antennas are numbered row by row, horizontal index fastest."""

    columns: int
    rows: int = 1
    spacing_wavelengths: float = 0.5

    def __post_init__(self) -> None:
        check_sizes(antennas=self.antennas)
        check_positive(rows=self.rows, spacing_wavelengths=self.spacing_wavelengths)

    def __str__(self) -> str:
        return "ula" if self.is_level else f"upa:{self.rows}x{self.columns}"

    @property
    def antennas(self) -> int:
        return self.rows * self.columns

    @property
    def is_level(self) -> bool:
        return self.rows == 1

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape that the antenna axis unfolds to: ``(columns,)`` or ``(rows, columns)``."""
        return (self.columns,) if self.is_level else (self.rows, self.columns)

    def positions(self) -> Tensor:
        return self._lattice(torch.arange(self.rows), torch.arange(self.columns))

    def lags(self) -> Tensor:
        return self._lattice(
            torch.arange(1 - self.rows, self.rows), torch.arange(1 - self.columns, self.columns)
        )

    def lag_index(self) -> Tensor:
        antenna = torch.arange(self.antennas)
        place = antenna // self.columns * (2 * self.columns - 1) + antenna % self.columns
        return place[:, None] - place + place[-1]

    def _lattice(self, rows: Tensor, columns: Tensor) -> Tensor:
        z, y = torch.meshgrid(rows.double(), columns.double(), indexing="ij")
        return self.spacing_wavelengths * torch.stack([0 * y, y, z], -1).flatten(0, 1)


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


ArraySpec = str | Sequence[Sequence[float]]


def antennas_in(spec: ArraySpec) -> int | None:
    """The antenna count that a spec fixes, or None for ``ula`` and ``upa``, which fit any."""
    if not isinstance(spec, str):
        return len(spec)
    shape = _upa_shape(spec)
    return math.prod(shape) if shape else None


def make_array(spec: ArraySpec, antennas: int, spacing_wavelengths: float = 0.5) -> AntennaArray:
    """Build ``ula``, ``upa:RxC``, ``upa`` (the squarest that fits) or a list of positions."""
    check_sizes(antennas=antennas)
    if (fixed := antennas_in(spec)) not in (None, antennas):
        name = spec if isinstance(spec, str) else "given by positions"
        raise InputError(f"The array {name} has {fixed} antennas, but the channel has {antennas}.")
    if not isinstance(spec, str):
        return IrregularArray(tuple(tuple(map(float, point)) for point in spec))
    if shape := _upa_shape(spec):
        rows = shape[0]
    elif spec.strip().lower() == "upa":
        rows = max(r for r in range(1, math.isqrt(antennas) + 1) if antennas % r == 0)
    elif spec.strip().lower() == "ula":
        rows = 1
    else:
        raise InputError(f"Unknown array {spec!r}: use ula, upa or upa:RxC, such as upa:4x8.")
    return UniformArray(antennas // rows, rows, spacing_wavelengths)


def require_uniform(array: AntennaArray, needed_by: str) -> UniformArray:
    """Return the array if it is a ULA or a UPA, and otherwise say what needs one."""
    if not isinstance(array, UniformArray):
        raise InputError(f"{needed_by} needs a ULA or a UPA, but the array is irregular.")
    return array


def _upa_shape(spec: str) -> tuple[int, int] | None:
    match = re.fullmatch(r"upa:(\d+)[x×](\d+)", spec.replace(" ", "").lower())
    return (int(match[1]), int(match[2])) if match else None
