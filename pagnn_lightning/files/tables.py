"""Tables of numbers in text files, as people and spreadsheets save them.

A table is any titles, headings and units, and then rows of numbers. Libraries decode the text,
find the separator and split the cells. This module decides which cells are the numbers.
"""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import webencodings

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.formats import reading

# In the order of preference. With any other separator, a comma is a decimal point.
SEPARATORS = ";\t|, "
# The heading of a column that only numbers the rows.
_COUNTER = re.compile(r"(ant|antenna|port|element|user|sample)?[ _]?(id|idx|index|no\.?|number)?")
_COMMENT = re.compile(r"#(?![A-Z/]{3}).*")  # Not a spreadsheet's error, such as #N/A.
_HEADING_IN_A_COMMENT = re.compile(r"#(\D*\b[xyz]\b){2}\D*", re.IGNORECASE)
_SPACE_BEFORE_A_UNIT = re.compile(r" +(?=[(\[])")
_FULL_WIDTH = re.compile("[！-～]+")  # As East Asian keyboards type digits and signs.
_MISSING_VALUE = re.compile(r"nan|[-+]?inf(inity)?|n/?a|#.+")
_NUMBER_WITH_A_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?")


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
    """Read a table. Between its rows of numbers, there may be only comments and empty lines."""
    with reading(path):
        lines = _lines(path)
        separator = _separator(lines)
        cells = _cells(lines, separator)
    numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    is_number = np.isfinite(numbers)
    if not is_number.any(axis=None):
        raise InputError(f"{path} is not a table of numbers; it holds none.")

    first_line, columns = _place_of_the_numbers(cells, is_number)
    above, body = cells.loc[: first_line - 1], cells.loc[first_line:]
    _check_numbers(path, body[columns], is_number.loc[first_line:, columns])
    headings = _headings(above, body, columns[-1], separator)
    if separator == "," and not any(headings):
        _refuse_possible_decimal_commas(path, {line: lines[line - 1] for line in body.index})

    labels = [""] * len(body) if 0 in columns else body[0].tolist()
    if any(headings):
        columns = [column for column in columns if not _is_counter(headings[column], column)]
    if not columns:
        raise InputError(
            f"{path} has only columns that number its rows; head the values otherwise, such as "
            "with noise."
        )
    values = numbers.loc[first_line:, columns].to_numpy()
    return Table(values, [headings[column] for column in columns], labels)


def decode_text(content: bytes) -> str:
    """UTF-8, or UTF-16 by its byte-order mark. Another code page keeps only its ASCII."""
    text, _ = webencodings.decode(content, "utf-8", errors="replace")
    return text


def _lines(path: Path) -> list[str]:
    """The file's lines in lower case, without comments."""
    text = decode_text(path.read_bytes())
    text = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)
    lines = []
    for line in re.split(r"\r\n|\r|\n", text):
        if _HEADING_IN_A_COMMENT.fullmatch(line):  # As numpy.savetxt writes it.
            line = line.removeprefix("#")
        line = _COMMENT.sub("", line)
        line = _SPACE_BEFORE_A_UNIT.sub("", line)
        lines.append(line.strip(" ").lower().replace("−", "-"))
    return lines


def _separator(lines: list[str]) -> str:
    """That of a line amid the numbers. pandas would sniff the first line, which may be a title."""
    with_digits = [line for line in lines if re.search(r"\d", line)] or [""]
    middle = with_digits[len(with_digits) // 2]
    unquoted = re.sub("[\"']", "", middle)
    sniffer = csv.Sniffer()
    sniffer.preferred = list(SEPARATORS)
    return sniffer.sniff(f"{unquoted} ", SEPARATORS).delimiter  # The space serves a single column.


def _cells(lines: list[str], separator: str) -> pd.DataFrame:
    """The text of each cell, by the number of its line. Empty rows are left out."""
    most_columns = 1 + max(line.count(separator) for line in lines)
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(most_columns),
        dtype=str,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    cells.index += 1
    cells = cells.fillna("").map(lambda cell: cell.strip(" \t'").replace(",", "."))
    return cells[(cells != "").any(axis=1)]


def _place_of_the_numbers(cells: pd.DataFrame, is_number: pd.DataFrame) -> tuple[int, list[int]]:
    """The line on which the numbers begin, and the columns that hold them.

    The columns are those of the row with the most numbers, so that a gap in another is reported.
    """
    fullest_row = is_number.loc[is_number.sum(axis=1).idxmax()]
    columns = is_number.columns[fullest_row].tolist()
    first_line = is_number[columns].all(axis=1).idxmax()
    above = cells.loc[: first_line - 1, columns]
    if len(above):
        line = above.index[-1]
        has_missing_value = any(_MISSING_VALUE.fullmatch(cell) for cell in above.loc[line])
        if has_missing_value or is_number.loc[line, columns].any():
            first_line = line  # That is no heading, but a row with a fault.
    return first_line, columns


def _check_numbers(path: Path, cells: pd.DataFrame, is_number: pd.DataFrame) -> None:
    faults = np.argwhere(~is_number.to_numpy())
    if len(faults):
        row, column = faults[0]
        cell = cells.iat[row, column]
        raise InputError(
            f"{path} is not a table of numbers: line {cells.index[row]} has "
            f"{repr(cell) if cell else 'nothing'} in column {cells.columns[column] + 1}."
        )


def _refuse_possible_decimal_commas(path: Path, rows: dict[int, str]) -> None:
    """A spreadsheet writes no separator for a single column, so ``0,5`` may be one number."""
    if all(_NUMBER_WITH_A_COMMA.fullmatch(row) for row in rows.values()):
        line = min(rows)
        raise InputError(
            f"{path}: line {line} has {rows[line]}, which may be one number or two; write decimal "
            "points, or separate two columns with a semicolon."
        )


def _headings(
    above: pd.DataFrame, body: pd.DataFrame, last_column: int, separator: str
) -> list[str]:
    """Each column's words above the numbers, without the titles."""
    is_title = (above[0] != "") & (above[last_column] == "")
    if separator == " ":  # Each word of a title is a cell, so it may also be wider than the table.
        is_beyond_the_table = (body == "").all()
        is_title |= (above.loc[:, is_beyond_the_table] != "").any(axis=1)
    return [" ".join(words).strip(" -") for words in above[~is_title].to_numpy().T]


def _is_counter(heading: str, column: int) -> bool:
    """Whether a column only numbers the rows."""
    if not heading:
        return column == 0  # As pandas writes its index.
    return bool(_COUNTER.fullmatch(heading))
