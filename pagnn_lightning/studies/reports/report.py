"""A report: tables and figures, and the files that they are written to."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.csv_file import rows_as_csv
from pagnn_lightning.studies.reports.figures import (
    Draw,
    convergence_figure,
    save,
    study_cdf_figure,
    study_figure,
)
from pagnn_lightning.studies.reports.results import MAX_RUN_NAME, Row, curves_of
from pagnn_lightning.studies.reports.summaries import study_tables
from pagnn_lightning.studies.reports.tables import Table, to_latex, to_markdown


@dataclass(frozen=True)
class Report:
    """All that is written about a study, or about the runs of one problem.

    Attributes:
        name: Names its files.
        csv: Has one line a run.
        tables: Sum those up.
        figures: What draws each kind: ``scores``, and perhaps ``convergence`` and ``cdf``.
    """

    name: str
    csv: str
    tables: list[Table]
    figures: dict[str, Draw]

    @classmethod
    def of_study(cls, study: Study, budget: str, rows: list[Row]) -> "Report":
        figures: dict[str, Draw] = {"scores": partial(study_figure, study, curves_of(study, rows))}
        if any(len(row.convergence) > 1 for row in rows):
            figures["convergence"] = partial(convergence_figure, study, rows)
        if any(row.percentiles for row in rows):
            figures["cdf"] = partial(study_cdf_figure, study, rows)
        name = report_name(study, budget)
        return cls(name, rows_as_csv(study, rows), study_tables(study, rows), figures)

    def write(self, folder: Path) -> list[Path]:
        """Write it as CSV, Markdown, LaTeX, PNG and PDF. The same report gives the same bytes."""
        stem = file_stem(self.name)
        label = re.sub(r"[^A-Za-z0-9-]", "-", stem)
        latex = [to_latex(table, numbered(label, n)) for n, table in enumerate(self.tables, 1)]
        texts = {
            folder / f"{stem}.csv": self.csv,
            folder / f"{stem}.md": "\n".join(map(to_markdown, self.tables)),
            folder / f"{stem}.tex": "\n".join(latex),
        }
        for path, text in texts.items():
            write_text(path, text)
        paths = list(texts)
        for kind, draw in self.figures.items():
            name = stem if kind == "scores" else f"{stem}-{kind}"
            for file_type in ("png", "pdf"):
                paths.append(folder / f"{name}.{file_type}")
                with replacing(paths[-1]) as draft:
                    save(draw, file_type, draft)
        return paths


def numbered(name: str, number: int) -> str:
    """``name``, and then ``name-2``, ``name-3`` and so on."""
    return name if number == 1 else f"{name}-{number}"


def report_name(study: Study, budget: str) -> str:
    """The study's name, followed by its budget unless that is the default."""
    return study.name if budget == "cpu" else f"{study.name}-{budget}"[:MAX_RUN_NAME]


def file_stem(name: str) -> str:
    """A name that is safe as a file's. Different names stay different."""
    safe = re.sub(r"[^\w-]+", "-", name).strip("-")[:60]
    return safe if safe == name else f"{safe}-{digest(name)[:7]}".lstrip("-")


def write_text(path: Path, text: str) -> None:
    """Write a whole file or none, in a folder that need not exist."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(text, "utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path} can't be written: {error.strerror}.") from error
