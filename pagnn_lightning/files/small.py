"""Small real arrays that go with a recording: its antennas' positions, noise powers or a mask."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.files.formats import open_variables, reading
from pagnn_lightning.files.tables import Table, read_table
from pagnn_lightning.files.variables import check_fits_memory

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# A word of a heading ends wherever its letters do, as in x_m, x(mm) or pos.x.
_COORDINATE = re.compile(r"(?<![a-z])(?:pos)?([xyz])(?:pos|coord)?(?![a-z])")
_LENGTH = re.compile(r"(?<![a-z])([cm]?m|(centi|milli)?met(re|er)s?|inch(es)?|ft|feet)(?![a-z])")
_DECIBELS = re.compile(r"(?<![a-z])db[mw]?(?![a-z])")


def read_numbers(
    location: str | Path, inside: Path | None = None, is_mask: bool = False
) -> np.ndarray:
    """The one real array in a file, or else the variable of that name in the file ``inside``."""
    path, name = checked_path(location), None
    if not path.is_file():
        if inside is None or path.suffix.lower() in (*TEXT_SUFFIXES, ".npy", ".mat"):
            raise InputError(f"{path} does not exist.")
        path, name = inside, str(location).removeprefix("/")
    if path.suffix.lower() in TEXT_SUFFIXES:
        table = read_table(path)
        if any(map(_DECIBELS.search, table.headings)):
            raise InputError(f"{path} is in decibels; save linear values.")
        return table.values
    with open_variables(path, is_mask) as variables, reading(path):
        real = [v for v in variables if not v.is_complex and name in (None, v.name)]
        if name and not real:
            raise InputError(f"{name} is neither a file nor a real variable of {path}.")
        if len(real) != 1:
            raise InputError(f"{path} holds {len(real)} real arrays; save the one by itself.")
        check_fits_memory(path, real[0].name, real[0].shape)
        return np.array(real[0].read(tuple(slice(0, size) for size in real[0].shape)), float)


def read_mask(given: str, subcarriers: int, inside: Path) -> np.ndarray:
    """The sounded subcarriers: from slices such as ``0:120:4,128::4``, a file or a variable."""
    if not re.fullmatch(r"[\d\s:,]+", given):
        values = read_numbers(given, inside, is_mask=True)
        return values.ravel() if values.shape == (subcarriers, 1) else values
    mask = np.zeros(subcarriers, bool)
    with suppress(ValueError, TypeError, IndexError):
        for part in given.split(","):
            ends = [int(end) if end.strip() else None for end in part.split(":")]
            mask[slice(*ends) if len(ends) > 1 else int(part)] = True
        return mask
    raise InputError(f"{given} is not a list of numbers and slices of {subcarriers} subcarriers.")


def read_positions(location: str | Path, inside: Path | None = None) -> list[list[float]]:
    """An [x, y, z] for each antenna, from rows of three or from three rows."""
    path = checked_path(location)
    if path.suffix.lower() in TEXT_SUFFIXES and path.is_file():
        values = _coordinates(path, read_table(path))
    else:
        values = read_numbers(location, inside)
    if values.ndim != 2 or 3 not in values.shape:
        raise InputError(
            f"{location} has the shape {list(values.shape)}; save an x, y and z for each antenna."
        )
    return (values if values.shape[1] == 3 else values.T).tolist()


def _coordinates(path: Path, table: Table) -> np.ndarray:
    """The columns or the rows that are named x, y and z. One that is missing is 0."""
    if any(map(_coordinate_in, table.labels)):
        table = table.transposed()
    headings, names = table.headings, [_coordinate_in(heading) for heading in table.headings]
    for heading in headings:
        if unit := _LENGTH.search(heading):
            raise InputError(
                f"{path} has the unit {unit[0]}, but positions are in wavelengths; divide them by "
                "the carrier's wavelength."
            )
    stems = {re.sub(r"\d", "", heading) for heading in headings}
    if not any(names) and len(stems) == 1:  # Such as none at all, or Var1, Var2 and Var3.
        return table.values
    found = [name for name in names if name]
    has_others = len(found) < len(names)
    if len(set(found)) < len(found) or (has_others and len(found) < 3):
        raise InputError(
            f"{path} has the headings {', '.join(headings)}, which don't say where x, y and z "
            "are; head one column with each, and a column that numbers the antennas with id."
        )
    zeros = np.zeros(len(table.values))
    return np.stack([table.values[:, names.index(n)] if n in names else zeros for n in "xyz"], 1)


def _coordinate_in(heading: str) -> str | None:
    names = _COORDINATE.findall(heading)
    return names[0] if len(names) == 1 else None
