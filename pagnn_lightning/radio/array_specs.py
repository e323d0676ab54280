"""Arrays as users name them: ``ula``, ``upa:2x8x2``, ``unknown``, or a list of positions."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from pagnn_lightning.errors import InputError, check_sizes
from pagnn_lightning.radio.arrays import (
    AntennaArray,
    DualPolarizedArray,
    IrregularArray,
    UniformArray,
    UnknownArray,
)

ArraySpec = str | Sequence[Sequence[float]]


def antennas_in(spec: ArraySpec) -> int | None:
    """The port count that a spec fixes, or None for ``ula``, ``upa`` and ``unknown``."""
    if not isinstance(spec, str):
        return len(spec)
    shape = _upa_shape(spec)
    return math.prod(shape) if shape else None


def one_polarization(spec: ArraySpec) -> tuple[ArraySpec, int]:
    """The spec of one polarisation's antennas, and how many polarisations there are."""
    shape = _upa_shape(spec) if isinstance(spec, str) else None
    if shape is None or shape.polarizations == 1:
        return spec, 1
    return f"upa:{shape.rows}x{shape.columns}", shape.polarizations


def check_ports(spec: ArraySpec, antennas: int) -> None:
    """Refuse a channel with another number of ports than the spec has."""
    if one_polarization(spec)[1] == 2 and antennas % 2:
        raise InputError(
            f"The array {spec} has two polarisations, but the channel has an odd number of ports, "
            f"{antennas}."
        )
    fixed = antennas_in(spec)
    if fixed not in (None, antennas):
        name = spec if isinstance(spec, str) else "given by positions"
        raise InputError(f"The array {name} has {fixed} antennas, but the channel has {antennas}.")


def make_array(
    spec: ArraySpec,
    antennas: int,
    spacing_wavelengths: float = 0.5,
    row_spacing_wavelengths: float | None = None,
) -> AntennaArray:
    """Build an array of that many ports. ``upa`` alone is the squarest that fits."""
    check_sizes(antennas=antennas)
    check_ports(spec, antennas)
    if not isinstance(spec, str):
        return IrregularArray(tuple(tuple(map(float, point)) for point in spec))
    name, polarizations = spec.strip().lower(), 1
    shape = _upa_shape(spec)
    if shape:
        rows, polarizations = shape.rows, shape.polarizations
    elif name == "upa":
        rows = max(r for r in range(1, math.isqrt(antennas) + 1) if antennas % r == 0)
    elif name == "ula":
        rows = 1
    elif name == "unknown":
        return UnknownArray(antennas)
    else:
        raise InputError(
            f"Unknown array {spec!r}: use ula, upa, upa:RxC such as upa:4x8, upa:RxCx2 for two "
            "polarisations, or unknown."
        )
    columns = antennas // (rows * polarizations)
    panel = UniformArray(columns, rows, spacing_wavelengths, row_spacing_wavelengths)
    return DualPolarizedArray(panel) if polarizations == 2 else panel


def array_of_kind(spec: ArraySpec | None) -> AntennaArray:
    """Some array that the spec allows, which is enough to pick weights by. By default a ULA."""
    spec = spec or "ula"
    return make_array(spec, antennas_in(spec) or 4)


class _Shape(NamedTuple):
    rows: int
    columns: int
    polarizations: int


def _upa_shape(spec: str) -> _Shape | None:
    """That of ``upa:RxC`` or ``upa:RxCxP``, and None for any other spec."""
    match = re.fullmatch(r"upa:(\d+)[x×](\d+)(?:[x×]([12]))?", spec.replace(" ", "").lower())
    if match is None:
        return None
    return _Shape(int(match[1]), int(match[2]), int(match[3] or 1))
