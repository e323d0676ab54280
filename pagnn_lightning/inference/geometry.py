"""The array that a user names, and how it compares with that of a training."""

import json
import math
import re
from pathlib import Path
from typing import Any

from scipy.spatial import KDTree

from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.files.small import read_positions
from pagnn_lightning.radio.array_specs import ArraySpec, make_array
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray

POSITION_SLACK = 0.02  # Wavelengths.
_NAMES = re.compile(r"\s*(u[lp]a\s*(:|$)|unknown\s*$)", re.IGNORECASE)
_UNKNOWN = "Unknown array: use ula, upa, upa:RxC, upa:RxCx2, unknown or positions."


def stated_array(given: Any) -> ArraySpec | None:
    """An array's name, or its positions as numbers or as JSON. It opens no file.

    Registered models import it from here.
    """
    if given is None or (isinstance(given, str) and _NAMES.match(given)):
        return given
    if _names_a_file(given):
        raise InputError(f"{_UNKNOWN} Positions are a list of [x, y, z] here, and not a file.")
    try:
        points = json.loads(given) if isinstance(given, str) else given
        return [[float(coordinate) for coordinate in point] for point in points]
    except (TypeError, ValueError) as error:
        raise InputError("Antenna positions are a list of [x, y, z], in wavelengths.") from error


def array_spec(given: Any, inside: Path | None = None) -> Any:
    """As :func:`stated_array`, or the positions in a file or in a variable of the file."""
    if not _names_a_file(given):
        return given if isinstance(given, AntennaArray) else stated_array(given)
    try:
        return read_positions(given, inside)
    except InputError as error:
        if checked_path(given).exists():
            raise
        raise InputError(f"{_UNKNOWN} {error}") from error


def _names_a_file(given: Any) -> bool:
    if isinstance(given, str):
        return not (_NAMES.match(given) or given.lstrip().startswith("["))
    return isinstance(given, Path)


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
