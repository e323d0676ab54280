"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pagnn_lightning.config_files import decode_text
from pagnn_lightning.errors import InputError
from pagnn_lightning.files.formats import reading

SEPARATORS = ";\t|, "  # The first that a row has. In the others a comma is a decimal point.
# The heading of a column that only numbers the rows.
_COUNTER = re.compile(r"(ant|antenna|port|element|user|sample)?[ _]?(id|idx|index|no\.?|number)?")
_COMMENT = re.compile(r"#(?![A-Z/]{3}).*")  # Not a spreadsheet's error, such as #N/A.
_NAMES_TWO_COORDINATES = re.compile(r"#(\D*\b[xyz]\b){2}\D*", re.IGNORECASE)
_SPACE_BEFORE_A_UNIT = re.compile(r" +(?=[(\[])")


@dataclass(frozen=True)
class Table:
    """The numbers of a table, and the words around them in lower case.

    Attributes:
        values: ``[row, column]``, without the columns that name or number the rows.
        headings: Each column's heading, with any unit from the row below it. It may be empty.
        labels: Each row's name, which may be empty.
    """

    values: np.ndarray
    headings: list[str]
    labels: list[str]

    def transposed(self) -> "Table":
        return Table(self.values.T, self.labels, self.headings)


def read_table(path: Path) -> Table:
    """Titles, headings and units may come before the numbers, and only comments among them."""
    cells, separator = _cells(path)
    numbers = pd.to_numeric(cells.to_numpy().ravel(), errors="coerce").astype(float)
    numbers = pd.DataFrame(numbers.reshape(cells.shape), cells.index)
    is_number = np.isfinite(numbers)
    if not is_number.any(axis=None):
        raise InputError(f"{path} is not a table of numbers; it holds none.")
    # The columns of numbers are those that the fullest row has, so that no gap goes unseen.
    fullest = is_number.sum(axis=1).idxmax()
    columns = cells.columns[is_number.loc[fullest]].tolist()
    first = is_number[columns].all(axis=1).idxmax()
    above = cells[cells.index < first]
    if len(above) and is_number.loc[above.index[-1], columns].any():
        first = above.index[-1]  # That is no heading, but a row with a fault.
    _check_numbers(path, cells.loc[first:, columns], is_number.loc[first:, columns])

    body = cells.loc[first:]
    if separator == " ":  # A title's words then lie in cells of their own, beyond the table's too.
        above = above[(above.loc[:, (body == "").all()] == "").all(axis=1)]
    headings = _headings(above, columns[-1])
    labels = [""] * len(body) if 0 in columns else body[0].tolist()
    if any(headings):
        columns = [c for c in columns if not _numbers_the_rows(headings[c], c)] or columns
    return Table(numbers.loc[first:, columns].to_numpy(), [headings[c] for c in columns], labels)


def _cells(path: Path) -> tuple[pd.DataFrame, str]:
    """The text of each cell by the number of its line, without empty rows, and the separator."""
    with reading(path):
        text = decode_text(path.read_bytes(), errors="replace")
        lines = [_tidied(line) for line in text.splitlines()]
        separator = _separator(lines)
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator,
            names=range(1 + max((line.count(separator) for line in lines), default=0)),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    cells.index += 1
    cells = cells.fillna("").map(lambda cell: cell.strip(" \t'").replace(",", "."))
    return cells[(cells != "").any(axis=1)], separator


def _tidied(line: str) -> str:
    if _NAMES_TWO_COORDINATES.fullmatch(line):  # NumPy writes a heading as a comment.
        line = line.removeprefix("#")
    line = _SPACE_BEFORE_A_UNIT.sub("", _COMMENT.sub("", line))
    return line.strip(" ").lower().replace("−", "-")


def _separator(lines: list[str]) -> str:
    """That of a line amid the numbers, since a title has none."""
    with_digits = [line for line in lines if re.search(r"\d", line)] or [""]
    typical = re.sub("[\"']", "", with_digits[len(with_digits) // 2])
    sniffer = csv.Sniffer()
    sniffer.preferred = list(SEPARATORS)
    return sniffer.sniff(f"{typical} ", SEPARATORS).delimiter  # The space serves a single column.


def _check_numbers(path: Path, cells: pd.DataFrame, is_number: pd.DataFrame) -> None:
    faults = np.argwhere(~is_number.to_numpy())
    if len(faults):
        row, column = faults[0]
        cell = cells.iat[row, column]
        raise InputError(
            f"{path} is not a table of numbers: line {cells.index[row]} has "
            f"{repr(cell) if cell else 'nothing'} in column {cells.columns[column] + 1}."
        )


def _headings(above: pd.DataFrame, last_column: int) -> list[str]:
    """Each column's words above the numbers. A title starts at the left, and stops short."""
    is_title = (above[0] != "") & (above[last_column] == "")
    return [" ".join(words).strip(" -") for words in above[~is_title].to_numpy().T]


def _numbers_the_rows(heading: str, column: int) -> bool:
    if not heading:
        return column == 0  # As pandas writes its index.
    return bool(_COUNTER.fullmatch(heading))
