"""The array that a user names, and how it compares with that of a training."""

import json
import math
import re
from pathlib import Path
from typing import Any

from scipy.spatial import KDTree

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.small import read_positions
from pagnn_lightning.radio.array_specs import ArraySpec, make_array
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray

POSITION_SLACK = 0.02  # Wavelengths.


def array_spec(given: Any, inside: Path | None = None) -> ArraySpec | None:
    """An array's name, or its positions: from numbers, a file, or a variable of the file."""
    names = r"\s*(u[lp]a\s*(:|$)|unknown\s*$)"
    if given is None or (isinstance(given, str) and re.match(names, given.lower())):
        return given
    try:
        if isinstance(given, str) and given.lstrip().startswith("["):
            given = json.loads(given)
        if not isinstance(given, str | Path):
            return [[float(coordinate) for coordinate in point] for point in given]
    except (TypeError, ValueError) as error:
        raise InputError("Antenna positions are a list of [x, y, z], in wavelengths.") from error
    try:
        return read_positions(given, inside)
    except InputError as error:
        if Path(given).expanduser().exists():
            raise
        raise InputError(
            f"Unknown array: use ula, upa, upa:RxC, upa:RxCx2, unknown or positions. {error}"
        ) from error


def other_geometry(
    array: AntennaArray, trained_kind: str | None, data: dict[str, Any]
) -> list[str]:
    """How the array differs from that in the settings of a training's data, if it does."""
    if trained_kind not in (None, array.kind):
        return [f"the array kind {trained_kind} (given {array.kind})"]
    if not isinstance(array, UniformArray):
        is_same = _same_lags(data.get("array"), array)
        return [] if is_same else ["other antenna positions"]
    rows, columns = array.spacings
    spacing = data.get("spacing_wavelengths", columns)
    row_spacing = data.get("row_spacing_wavelengths") or spacing
    if not math.isclose(spacing, columns, rel_tol=0.02):
        return [f"the spacing {spacing:g} (given {columns:g})"]
    is_same = array.is_level or math.isclose(row_spacing, rows, rel_tol=0.02)
    return [] if is_same else [f"the row spacing {row_spacing:g} (given {rows:g})"]


def _same_lags(positions: Any, array: AntennaArray) -> bool:
    """Whether the array has these positions, in any order and wherever its origin is."""
    if not isinstance(positions, list):
        return True
    trained, given = make_array(positions, len(positions)).lags(), array.lags()
    return float(KDTree(trained).query(given)[0].max()) < POSITION_SLACK
