"""Tables as CSV, Markdown, LaTeX and HTML. A cell's text stays plain text in each."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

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


def to_csv(rows: Iterable[Sequence[str]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def guarded(cell: str) -> str:
        is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell)
        return "'" + cell if re.match(r"\s*[-+=@]|[\t\r]", cell) and not is_number else cell

    text = io.StringIO()
    cells = ([guarded(cell).replace("\r", "\n") for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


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
    return "\n".join(lines + ["", markdown_text(table.caption)] * bool(table.caption)) + "\n"


def to_latex(table: Table, label: str = "") -> str:
    """A ``table`` environment that needs no package. A wide one spans both columns of a page."""

    def plain(text: str) -> str:
        escaped = "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
        return re.sub(r"([-`'!?])(?=[-`'])", r"\1{}", escaped)  # No ligatures, such as a dash.

    def line(cells: list[str]) -> str:
        return "    " + " & ".join(cells) + r" \\"

    caption = ". ".join(filter(None, [table.title, table.caption]))
    width = sum(
        max(map(len, column)) + 2 for column in zip(table.columns, *table.rows, strict=False)
    )
    environment = "table*" if width > MAX_NARROW_TABLE else "table"
    lines = [
        rf"\begin{{{environment}}}",
        r"  \centering",
        rf"  \caption{{{plain(caption)}}}" + rf"\label{{tab:{label}}}" * bool(label),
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
    look = "body{font:12px sans-serif}td,th{padding:2px 5px;text-align:right}"
    look += "tr>:first-child{text-align:left}tr:nth-child(even){background:#f3f3f3}"
    parts = [f'<!DOCTYPE html><meta charset="utf-8"><style>{look}</style>']
    for table in tables:
        rows = ["".join(f"<th>{html.escape(heading)}</th>" for heading in table.columns)]
        rows += [
            "".join(f"<td>{cell}</td>" for cell in row)
            for row in _cells(table, html.escape, "<b>%s</b>")
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(
            f"<h3>{html.escape(table.title)}</h3><table>{body}</table><p>{html.escape(table.caption)}</p>"
        )
    return "\n".join(parts) + "\n"


def _cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    return [
        [
            bold % escape(cell) if (r, c) in table.best else escape(cell)
            for c, cell in enumerate(row)
        ]
        for r, row in enumerate(table.rows)
    ]


def _alignment(table: Table) -> str:
    return ("l" * table.first_number).ljust(len(table.columns), "r")
