"""Small real arrays that go with a recording: its antennas' positions, noise powers or a mask."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.files.formats import open_variables, reading
from pagnn_lightning.files.variables import check_fits_memory

if TYPE_CHECKING:
    from pagnn_lightning.files.tables import Table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# A word of a heading ends wherever its letters do, as in x_m, x(mm) or pos.x.
_COORDINATE = re.compile(r"(?<![a-z])(?:pos)?([xyz])(?:pos|coord)?(?![a-z])")
_LENGTH = re.compile(r"(?<![a-z])([cm]?m|(centi|milli)?met(re|er)s?|inch(es)?|ft|feet)(?![a-z])")
_DECIBELS = re.compile(r"(?<![a-z])db[mw]?(?![a-z])")


def read_numbers(
    location: str | Path, inside: Path | None = None, is_mask: bool = False
) -> np.ndarray:
    """A real array from the file at ``location``, which must hold only one.

    If there is no such file, ``location`` is the name of a variable in the file ``inside``.
    """
    path = checked_path(location)
    suffix = path.suffix.lower()
    if path.is_file() and suffix in TEXT_SUFFIXES:
        return _linear_values(path)
    if path.is_file():
        return _real_variable(path, None, is_mask)
    if inside is None or suffix in (*TEXT_SUFFIXES, ".npy", ".mat"):
        raise InputError(f"{path} does not exist.")
    return _real_variable(inside, str(location).removeprefix("/"), is_mask)


def _table_in(path: Path) -> "Table":
    from pagnn_lightning.files.tables import read_table  # Other calls are spared importing pandas.

    return read_table(path)


def _linear_values(path: Path) -> np.ndarray:
    table = _table_in(path)
    if any(_DECIBELS.search(heading) for heading in table.headings):
        raise InputError(f"{path} is in decibels; save linear values.")
    return table.values


def _real_variable(path: Path, name: str | None, is_mask: bool) -> np.ndarray:
    """The real variable of that name, or without a name the only one."""
    with open_variables(path, is_mask) as variables, reading(path):
        real = [each for each in variables if not each.is_complex and name in (None, each.name)]
        if name and not real:
            raise InputError(f"{name} is neither a file nor a real variable of {path}.")
        if len(real) != 1:
            raise InputError(f"{path} holds {len(real)} real arrays; save the one by itself.")
        (variable,) = real
        check_fits_memory(path, variable.name, variable.shape)
        whole = tuple(slice(0, size) for size in variable.shape)
        return np.array(variable.read(whole), float)


def read_mask(given: str, subcarriers: int, inside: Path) -> np.ndarray:
    """The sounded subcarriers: from slices such as ``0:120:4,128::4``, a file or a variable."""
    if re.fullmatch(r"[\d\s:,]+", given):
        return _mask_of_slices(given, subcarriers)
    values = read_numbers(given, inside, is_mask=True)
    is_column = values.shape == (subcarriers, 1)
    return values.ravel() if is_column else values


def _mask_of_slices(given: str, subcarriers: int) -> np.ndarray:
    mask = np.zeros(subcarriers, bool)
    try:
        for part in given.split(","):
            if ":" in part:
                bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
                mask[slice(*bounds)] = True
            else:
                mask[int(part)] = True
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"{given} is not a list of numbers and slices of {subcarriers} subcarriers."
        ) from error
    return mask


def read_positions(location: str | Path, inside: Path | None = None) -> list[list[float]]:
    """An [x, y, z] for each antenna, from rows of three or from three rows."""
    path = checked_path(location)
    if path.suffix.lower() in TEXT_SUFFIXES and path.is_file():
        values = _coordinates(path, _table_in(path))
    else:
        values = read_numbers(location, inside)
    if values.ndim != 2 or 3 not in values.shape:
        raise InputError(
            f"{location} has the shape {list(values.shape)}; save an x, y and z for each antenna."
        )
    if values.shape[1] != 3:
        values = values.T
    return values.tolist()


def _coordinates(path: Path, table: "Table") -> np.ndarray:
    """The columns or the rows that are named x, y and z. One that is missing is 0."""
    if any(_coordinate_in(label) for label in table.labels):
        table = table.transposed()
    _refuse_lengths(path, table.headings)
    coordinates = [_coordinate_in(heading) for heading in table.headings]
    named = [coordinate for coordinate in coordinates if coordinate]
    stems = {re.sub(r"\d", "", heading) for heading in table.headings}
    if not named and len(stems) == 1:  # There are no headings, or such as Var1, Var2 and Var3.
        return table.values

    is_repeated = len(set(named)) < len(named)
    another_column_may_be_one = len(named) < 3 and None in coordinates
    if is_repeated or another_column_may_be_one:
        raise InputError(
            f"{path} has the headings {', '.join(table.headings)}, which don't say where x, y and "
            "z are; head one column with each, and a column that numbers the antennas with id."
        )
    positions = np.zeros((len(table.values), 3))
    for column, coordinate in enumerate(coordinates):
        if coordinate:
            positions[:, "xyz".index(coordinate)] = table.values[:, column]
    return positions


def _refuse_lengths(path: Path, headings: list[str]) -> None:
    for heading in headings:
        unit = _LENGTH.search(heading)
        if unit:
            raise InputError(
                f"{path} has the unit {unit[0]}, but positions are in wavelengths; divide them by "
                "the carrier's wavelength."
            )


def _coordinate_in(heading: str) -> str | None:
    names = _COORDINATE.findall(heading)
    return names[0] if len(names) == 1 else None
