"""A report: tables and a figure, and the files that they are written to."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product
from pathlib import Path

from matplotlib.figure import Figure

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.figures import (
    convergence_figure,
    save,
    study_cdf_figure,
    study_figure,
)
from pagnn_lightning.studies.reports.results import Row, curves_of, rows_as_csv
from pagnn_lightning.studies.reports.summaries import study_tables
from pagnn_lightning.studies.reports.tables import Table, to_latex, to_markdown


@dataclass(frozen=True)
class Report:
    """``csv`` has one line a run, and the tables sum them up.

    ``figures`` has what draws each figure for a screen or for a paper, by its file's suffix.
    """

    name: str
    csv: str
    tables: list[Table]
    figures: dict[str, Callable[[bool], Figure]]

    @classmethod
    def of_study(cls, study: Study, budget: str, rows: list[Row]) -> "Report":
        figures = {"": partial(study_figure, study, curves_of(study, rows))}
        if any(len(row.convergence) > 1 for row in rows):
            figures["-convergence"] = partial(convergence_figure, study, rows)
        if any(row.percentiles for row in rows):
            figures["-cdf"] = partial(study_cdf_figure, study, rows)
        name = report_name(study, budget)
        return cls(name, rows_as_csv(study, rows), study_tables(study, rows), dict(figures))

    def renamed(self, avoiding: set[str]) -> "Report":
        """The report with a number after its name, if another has that name."""
        names = (self.name if n == 1 else f"{self.name}-{n}" for n in count(1))
        return replace(self, name=next(name for name in names if name not in avoiding))

    def write(self, folder: Path) -> list[Path]:
        """Write it as CSV, Markdown, LaTeX, PNG and PDF. The same report gives the same bytes."""
        stem = file_stem(self.name)
        label = re.sub(r"[^A-Za-z0-9-]", "-", stem)
        labels = (label + f"-{n}" * (n > 1) for n in count(1))
        texts = {
            "csv": self.csv,
            "md": "\n".join(map(to_markdown, self.tables)),
            "tex": "\n".join(map(to_latex, self.tables, labels)),
        }
        paths = [folder / f"{stem}.{kind}" for kind in texts]
        for path, text in zip(paths, texts.values(), strict=True):
            write_text(path, text)
        for (suffix, draw), kind in product(self.figures.items(), ("png", "pdf")):
            paths.append(folder / f"{stem}{suffix}.{kind}")
            with replacing(paths[-1]) as draft:
                save(draw, kind, draft)
        return paths


def report_name(study: Study, budget: str) -> str:
    return study.name if budget == "cpu" else f"{study.name}-{budget}"[:200]


def file_stem(name: str) -> str:
    """A name that is safe as a file's. Different names stay different."""
    safe = re.sub(r"[^\w-]+", "-", name).strip("-")[:60]
    return safe if safe == name else f"{safe}-{digest(name)[:7]}".lstrip("-")


def write_text(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(text, "utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path} can't be written: {error.strerror}.") from error
