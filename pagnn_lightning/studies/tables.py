"""Tables as CSV, Markdown and LaTeX. A cell's text stays plain text in each."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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
}


@dataclass(frozen=True)
class Table:
    """Text to lay out. The columns from ``first_number`` on are aligned to the right."""

    title: str
    columns: list[str]
    rows: list[list[str]]
    caption: str = ""
    first_number: int = 1


def with_error(value: float, stderr: float | None) -> str:
    """A value to the precision of its standard error, such as ``18.62 ± 0.05``."""
    if not stderr or not math.isfinite(stderr):
        return f"{value:#.4g}"
    decimals = max(2, -math.floor(math.log10(stderr / 2)))
    return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"


def to_csv(rows: Iterable[Sequence[str]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def guarded(cell: str) -> str:
        is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell)
        return "'" + cell if re.match(r"\s*[-+=@]|[\t\r]", cell) and not is_number else cell

    text = io.StringIO()
    cells = ([guarded(cell).replace("\r", "\n") for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def to_markdown(table: Table, padding: str = "") -> str:
    """``padding`` goes before each cell's text, and is not escaped."""

    def plain(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|~&$#])", r"\\\1", " ".join(text.split()))

    def cell(text: str) -> str:
        return padding + plain(text)

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    rule = ("---" if side == "l" else "--:" for side in _alignment(table))
    lines = [f"### {plain(table.title)}", "", line(map(cell, table.columns)), line(rule)]
    lines += [line(map(cell, row)) for row in table.rows]
    return "\n".join(lines + ["", plain(table.caption)] * bool(table.caption)) + "\n"


def to_latex(table: Table) -> str:
    """A ``table`` environment that needs no package."""

    def plain(text: str) -> str:
        escaped = "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
        return re.sub(r"([-`'!?])(?=[-`'])", r"\1{}", escaped)  # No ligatures, such as a dash.

    def line(cells: Iterable[str]) -> str:
        return "    " + " & ".join(map(plain, cells)) + r" \\"

    caption = ". ".join(filter(None, [table.title, table.caption]))
    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{plain(caption)}}}",
        rf"  \begin{{tabular}}{{{_alignment(table)}}}",
        r"    \hline",
        line(table.columns),
        r"    \hline",
        *map(line, table.rows),
        r"    \hline",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _alignment(table: Table) -> str:
    return ("l" * table.first_number).ljust(len(table.columns), "r")
