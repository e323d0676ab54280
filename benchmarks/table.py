"""A CSV of results that grows a row at a time, so that a script can be stopped and run again."""

import csv
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parents[1] / "docs" / "results"


class Table:
    def __init__(self, name: str, columns: list[str]) -> None:
        self.path = RESULTS / f"{name}.csv"
        self.columns = columns
        if not self.path.exists():
            self.path.write_text(",".join(columns) + "\n")

    def rows(self, **wanted: Any) -> list[dict[str, str]]:
        """The rows that have these values."""
        with self.path.open(newline="") as file:
            rows = list(csv.DictReader(file))
        return [row for row in rows if all(row[key] == _text(wanted[key]) for key in wanted)]

    def add(self, **row: Any) -> None:
        texts = {key: _text(value) for key, value in row.items()}
        with self.path.open("a", newline="") as file:
            csv.DictWriter(file, self.columns, lineterminator="\n").writerow(texts)

    def remove(self, **unwanted: Any) -> None:
        """Drop the rows that have these values."""
        dropped = self.rows(**unwanted)
        kept = [row for row in self.rows() if row not in dropped]
        self.path.write_text(",".join(self.columns) + "\n")
        for row in kept:
            self.add(**row)


def _text(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)
