"""Tables as CSV, Markdown, LaTeX and HTML. A cell's text stays plain text in each."""

import html
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

MISSING = "–"
MAX_NARROW_TABLE = 60  # Characters of a row that fit into one column of a journal's page.
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # Special after a line's end.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "−": "$-$",
    "–": r"\textendash{}",
    "×": r"$\times$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "§": r"\S{}",
}
_CSS = (
    "body{font:12px sans-serif}td,th{padding:2px 5px;text-align:right}"
    "tr>:first-child{text-align:left}tr:nth-child(even){background:#f3f3f3}"
)


@dataclass(frozen=True)
class Table:
    """Text to lay out. The columns from ``first_number`` on are aligned to the right.

    ``best`` has the row and the column of each cell that LaTeX and HTML set in bold.
    """

    title: str
    columns: list[str]
    rows: list[list[str]]
    caption: str = ""
    first_number: int = 1
    best: frozenset[tuple[int, int]] = frozenset()


def to_csv(table: pd.DataFrame) -> str:
    """A table of text, in which NaN is an empty cell."""
    cells = table.map(_without_formula, na_action="ignore")
    headings = [_without_formula(heading) for heading in table.columns]
    return cells.to_csv(index=False, header=headings, lineterminator="\n")


def _without_formula(cell: str) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell)
    if re.match(r"\s*[-+=@]|[\t\r]", cell) and not is_number:
        cell = "'" + cell
    return cell.replace("\r", "\n")


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, on one line."""
    return re.sub(r"([\\`*_\[\]<>|~&$#])", r"\\\1", " ".join(text.split()))


def to_markdown(table: Table, padding: str = "") -> str:
    """``padding`` goes before each cell's text, and is not escaped."""

    def cell(text: str) -> str:
        return padding + markdown_text(text)

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    rule = ("---" if side == "l" else "--:" for side in _alignment(table))
    lines = [f"### {markdown_text(table.title)}", "", line(map(cell, table.columns)), line(rule)]
    lines += [line(map(cell, row)) for row in table.rows]
    if table.caption:
        lines += ["", markdown_text(table.caption)]
    return "\n".join(lines) + "\n"


def to_latex(table: Table, label: str = "") -> str:
    """A ``table`` environment that needs no package. A wide one spans both columns of a page."""

    def plain(text: str) -> str:
        text = re.sub(r"^-(?=\d)", "−", " ".join(text.split()))  # A number's sign is no hyphen.
        escaped = "".join(_LATEX.get(character, character) for character in text)
        return re.sub(r"([-`'!?])(?=[-`'])", r"\1{}", escaped)  # No ligatures, such as a dash.

    def line(cells: list[str]) -> str:
        return "    " + " & ".join(cells) + r" \\"

    words = f"{table.title}. {table.caption}" if table.caption else table.title
    caption = rf"\caption{{{plain(words)}}}"
    if label:
        caption += rf"\label{{tab:{label}}}"
    columns = zip(table.columns, *table.rows, strict=False)
    width = sum(max(map(len, column)) + 2 for column in columns)
    environment = "table*" if width > MAX_NARROW_TABLE else "table"
    lines = [
        rf"\begin{{{environment}}}",
        r"  \centering",
        f"  {caption}",
        rf"  \begin{{tabular}}{{{_alignment(table)}}}",
        r"    \hline",
        line(list(map(plain, table.columns))),
        r"    \hline",
        *map(line, _cells(table, plain, r"\textbf{%s}")),
        r"    \hline",
        r"  \end{tabular}",
        rf"\end{{{environment}}}",
    ]
    return "\n".join(lines) + "\n"


def to_html(tables: list[Table]) -> str:
    """A whole page."""
    parts = [f'<!DOCTYPE html><meta charset="utf-8"><style>{_CSS}</style>']
    for table in tables:
        headings = [html.escape(heading) for heading in table.columns]
        cells = pd.DataFrame(_cells(table, html.escape, "<b>%s</b>"), columns=headings)
        parts.append(f"<h3>{html.escape(table.title)}</h3>")
        parts.append(cells.to_html(index=False, escape=False, border=0))
        parts.append(f"<p>{html.escape(table.caption)}</p>")
    return "\n".join(parts) + "\n"


def _cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    """The escaped cells, with the best ones put into the template ``bold``."""
    cells = [[escape(cell) for cell in row] for row in table.rows]
    for row, column in table.best:
        cells[row][column] = bold % cells[row][column]
    return cells


def _alignment(table: Table) -> str:
    return ("l" * table.first_number).ljust(len(table.columns), "r")
