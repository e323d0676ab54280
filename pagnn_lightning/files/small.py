"""Small real arrays that go with a recording: its antennas' positions, noise powers or a mask."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from pagnn_lightning.config_files import decode_text
from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.files.formats import open_variables, reading
from pagnn_lightning.files.variables import check_fits_memory

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_COMMENT = re.compile(r"#(?![A-Z/]{3}).*")  # Not a spreadsheet's error, such as #N/A.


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
        return _read_text(path)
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
    values = read_numbers(location, inside)
    if values.ndim != 2 or 3 not in values.shape:
        raise InputError(
            f"{location} has the shape {list(values.shape)}; save an x, y and z for each antenna."
        )
    return (values if values.shape[1] == 3 else values.T).tolist()


def _read_text(path: Path) -> np.ndarray:
    """A spreadsheet may have added a heading, and used semicolons and decimal commas."""
    with reading(path):
        content = path.read_bytes()
    text = decode_text(content, errors="replace")
    if re.search(r"[;\t]", text):
        text = text.replace(",", ".")
    lines = (_COMMENT.sub("", line).replace("−", "-") for line in text.splitlines())
    rows = [cells for line in lines if (cells := re.findall(r"[^\s,;\"']+", line))]
    if rows and not any(re.match(r"[-+.\d]", cell) for cell in rows[0]):
        heading = [cell.lower() for cell in rows.pop(0)]
        if {*"xyz"} <= {*heading} and all(len(row) == len(heading) for row in rows):
            rows = [[row[heading.index(axis)] for axis in "xyz"] for row in rows]
    try:
        return np.array(rows, float).reshape(len(rows), len(rows[0]))
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path} is not a table of numbers; give equally long rows, under one heading at most."
        ) from error
