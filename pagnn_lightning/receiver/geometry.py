"""The array that a user names."""

import json
import re
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.files.small import read_positions
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.arrays import AntennaArray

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
