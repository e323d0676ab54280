"""Bringing a running study's files and its parent run up to date with its results."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mlflow.entities import Run

from pagnn_lightning.runs.record.client import save_artifact
from pagnn_lightning.runs.record.folder import HEAT_MAPS
from pagnn_lightning.runs.record.measurements import cost_of
from pagnn_lightning.studies.record.parent import ParentRun
from pagnn_lightning.studies.reports.details import (
    reader_for,
    with_convergence,
    with_differences,
    with_percentiles,
)
from pagnn_lightning.studies.reports.report import Report, file_stem
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.studies.running.progress import Progress


class Published(NamedTuple):
    """A study's rows with their results so far, its report, and the files that hold that."""

    rows: list[Row]
    report: Report
    files: list[Path]


class Publisher:
    """Writes a study's report to ``folder`` and to its parent run."""

    def __init__(self, progress: Progress, folder: Path) -> None:
        self.progress, self.folder = progress, folder
        self.plan, self.study = progress.plan, progress.plan.study
        self._read = reader_for(progress.client)

    def publish(self, parent: ParentRun, failed: Collection[str]) -> Published:
        """Publish the results so far. ``failed`` holds the fingerprints of the failed jobs."""
        nested = parent.nested()
        finished = self.progress.finished()
        rows = parent.fill_rows(nested, finished, self.progress.on_file, failed)
        rows = self._in_detail(rows, finished)
        report = Report.of_study(self.study, self.plan.budget_with_flags, rows)
        files = report.write(self.folder)
        if self.study.heat_maps:
            files += self._heat_maps(file_stem(report.name), finished)
        parent.publish(rows, report, files)
        return Published(rows, report, files)

    def _in_detail(self, rows: list[Row], finished: dict[str, Run]) -> list[Row]:
        """The rows with what their searches, their trainings and their runs' artifacts tell."""
        detailed, trainings = [], {}
        for row in rows:
            job = self.plan.jobs[row.fingerprint]
            winner = self.progress.winner(job, finished) if row.run_id else None
            if winner:
                job, row = winner, replace(row, chosen=winner.chosen)
            training = finished.get(job.training or row.fingerprint)
            if row.metrics and training:
                trainings[row.fingerprint] = training.info.run_id
                seconds = cost_of(training).get("training_s")
                if seconds is not None:
                    row = replace(row, cost=row.cost | {"training_s": seconds})
            detailed.append(row)
        detailed = with_differences(self.study, self._paired_as_on_file(detailed), self._read)
        detailed = with_percentiles(self.study, detailed, self._read)
        return with_convergence(self.study, detailed, trainings, self._read)

    def _paired_as_on_file(self, rows: list[Row]) -> list[Row]:
        """Take the errors of paired differences from the study's CSV, if it has the same rows."""
        on_file = self.progress.own_rows
        if [row.fingerprint for row in rows] != [row.fingerprint for row in on_file]:
            return rows
        return [replace(row, paired=own.paired) for row, own in zip(rows, on_file, strict=True)]

    def _heat_maps(self, stem: str, finished: dict[str, Run]) -> list[Path]:
        """Fetch each run's heat maps. Those of a run that is only in a CSV may be there already."""
        paths = []
        for fingerprint, row in {row.fingerprint: row for row in self.plan.rows}.items():
            name = re.sub(r"[=, ]+", "-", row.name(self.study))
            path = self.folder / f"{stem}-{file_stem(name)}.png"
            if run := finished.get(fingerprint):
                save_artifact(self.progress.client, run.info.run_id, HEAT_MAPS, path)
            if path.exists():
                paths.append(path)
        return paths
