"""A study in MLflow: a parent run, with a nested run for each row.

The first study to need a job has that job's run nested under it. Any other gets a copy of its
parameters and metrics, since a run has only one parent.
"""

import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import starmap
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME, MLFLOW_RUN_NOTE

from pagnn_lightning.studies.definition import Method, Study
from pagnn_lightning.studies.fingerprint import digest
from pagnn_lightning.studies.quantities import METRICS
from pagnn_lightning.studies.report import Report, report_name
from pagnn_lightning.studies.results import Row, curves_of
from pagnn_lightning.studies.tables import to_markdown
from pagnn_lightning.tracking.client import all_experiments, every_page
from pagnn_lightning.tracking.logger import MAX_BATCH
from pagnn_lightning.tracking.run import ALTERED, CHANGED
from pagnn_lightning.tracking.store import Store

FINGERPRINT, POINT, PLAN = "study.job", "study.point", "study.plan"
COPY_OF = "study.copy_of"  # A run's id, or the name of a CSV file.
DESCRIPTION = "description.json"
MAX_NOTE = 5000


def search(client: MlflowClient, query: str, experiments: list[str] | None = None) -> Iterator[Run]:
    """The matching runs, newest first, in the given experiments or else in all."""
    experiments = experiments or [e.experiment_id for e in all_experiments(client)]
    return every_page(partial(client.search_runs, experiments, query))


def has_result(run: Run) -> bool:
    """Whether it finished and was tested, just as the study ordered it."""
    is_tested = any(f"test/{name}" in run.data.metrics for name in METRICS)
    return run.info.status == "FINISHED" and is_tested and not _was_altered(run)


def was_withdrawn(run: Run) -> bool:
    """Whether the user has deleted a run or altered it, so that its job must start afresh."""
    return run.info.lifecycle_stage != "active" or _was_altered(run)


def _was_altered(run: Run) -> bool:
    tags = run.data.tags
    by_hand = "--ckpt_path" in tags.get("command.resume", "")  # All that a release recorded.
    return ALTERED in tags or (by_hand and any(key.startswith(CHANGED) for key in tags))


def finished_jobs(client: MlflowClient, fingerprint: str | None = None) -> dict[str, Run]:
    """The runs that have done a study's job, by its fingerprint."""
    test = f"= '{fingerprint}'" if fingerprint else "!= ''"
    runs = search(client, f"tags.`{FINGERPRINT}` {test}")
    return {
        run.data.tags[FINGERPRINT]: run
        for run in runs
        if has_result(run) and COPY_OF not in run.data.tags
    }


class ParentRun:
    """The parent run of a plan. A study that is changed in any way has a new one."""

    def __init__(
        self, store: Store, experiment: str, study: Study, budget: str, rows: list[Row]
    ) -> None:
        self.client = client = store.connect()
        self.study, self.budget, self.rows = study, budget, rows
        self.experiment_id = store.experiment_id(client, experiment, "--experiment")
        runs = [[row.key, row.fingerprint] for row in rows]
        plan = digest([study.name, budget, study.flag, runs])
        parent = next(search(client, f"tags.`{PLAN}` = '{plan}'", [self.experiment_id]), None)
        parent = parent or client.create_run(
            self.experiment_id, tags={PLAN: plan}, run_name=report_name(study, budget)
        )
        self.id = parent.info.run_id
        client.update_run(self.id, "RUNNING")
        params = {"study": study.name, "task": study.task, "sweep": study.parameter or "none"}
        self._add_params(parent, params | {"runs": str(len(rows))})

    def tags(self, row: Row) -> dict[str, str]:
        """What makes a job's run this row's."""
        return {
            MLFLOW_PARENT_RUN_ID: self.id,
            MLFLOW_RUN_NAME: row.name(self.study),
            POINT: digest(row.key),
            FINGERPRINT: row.fingerprint,
        }

    def settle(
        self, on_file: dict[str, tuple[str, dict[str, float]]], failed: set[str]
    ) -> list[Row]:
        """Give a nested run to each row whose job is done, and return the rows as they now are.

        Args:
            on_file: The file and the metrics of jobs that may not be in the store.
            failed: The fingerprints of jobs that were tried in vain.
        """
        finished, rows = finished_jobs(self.client), []
        nested = {run.data.tags.get(POINT): run for run in self._nested() if has_result(run)}
        for row in self.rows:
            run, source = nested.get(digest(row.key)), finished.get(row.fingerprint)
            file, scores = on_file.get(row.fingerprint, (None, {}))
            origin = source.info.run_id if source else file
            if run and run.data.tags.get(COPY_OF, origin) != origin:
                self.client.delete_run(run.info.run_id)  # Its original is gone, or was redone.
                run = None
            if run:
                self._add_params(run, row.params)
            elif origin:
                history = self._history(source) if source else [*starmap(_metric, scores.items())]
                run = self._copy(row, origin, history)
            if source and (steps := _steps_of(source)):  # It may have ended early.
                row = replace(row, params=row.params | {"steps": steps})
            if run:
                metrics = {key: run.data.metrics[key] for key in self.study.scoring.keys}
                row = replace(row, status="finished", metrics=metrics)
            elif row.fingerprint in failed:
                row = replace(row, status="failed")
            rows.append(row)
        return rows

    def publish(self, rows: list[Row], report: Report, files: list[Path]) -> None:
        """Give the parent its curves, its table and its files."""
        study, client = self.study, self.client
        self._log_curves(rows)
        # MLflow draws a table's cells with no space between them.
        note = "\n".join(to_markdown(table, padding="&emsp;") for table in report.tables)
        client.set_tag(self.id, MLFLOW_RUN_NOTE, note[:MAX_NOTE].rpartition("\n")[0])
        for path in files:
            client.log_artifact(self.id, str(path))
        description = {"study": asdict(study), "budget": self.budget, "rows": [*map(asdict, rows)]}
        client.log_dict(self.id, {"format_version": 1, **description}, DESCRIPTION)

    def clear_attempts(self, fingerprint: str) -> None:
        """Move to the bin what earlier tries at a test left. A training resumes instead."""
        query = f"tags.`{FINGERPRINT}` = '{fingerprint}' AND status != 'FINISHED'"
        for run in list(search(self.client, query, [self.experiment_id])):
            self.client.delete_run(run.info.run_id)

    def _log_curves(self, rows: list[Row]) -> None:
        """The step is the swept value, so that MLflow's own chart of a metric is a curve."""
        study = self.study
        unfinished = {(row.curve, row.value) for row in rows if not row.metrics}
        whole = [row for row in rows if (row.curve, row.value) not in unfinished]
        fits = study.is_numeric and all(x % 1 == 0 and abs(x) < 2**53 for x in study.values)
        steps = [int(x) for x in study.values] if fits else range(len(study.values))
        new = []
        for label, scores in curves_of(study, whole).items():
            name = re.sub(r"[^\w -]", "_", plain := label.replace(",", ""))
            name += "" if name == plain else f" {digest(label)[:7]}"
            key = f"{study.scoring.metric}/{name}"
            logged = {(m.step, m.value) for m in self.client.get_metric_history(self.id, key)}
            points = {(step, s.mean) for step, s in zip(steps, scores, strict=True) if s}
            new += [_metric(key, value, step) for step, value in sorted(points - logged)]
        self._log_metrics(self.id, new)

    def _log_metrics(self, run_id: str, metrics: list[Metric]) -> None:
        for first in range(0, len(metrics), MAX_BATCH):
            self.client.log_batch(run_id, metrics[first : first + MAX_BATCH], synchronous=True)

    def _nested(self) -> list[Run]:
        query = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{self.id}'"
        return list(search(self.client, query, [self.experiment_id]))

    def _add_params(self, run: Run, params: dict[str, str]) -> None:
        new = [Param(key, value) for key, value in params.items() if key not in run.data.params]
        if new:
            self.client.log_batch(run.info.run_id, params=new, synchronous=True)

    def _history(self, run: Run) -> list[Metric]:
        return [
            Metric(metric.key, metric.value, metric.timestamp, metric.step)
            for key in run.data.metrics
            for metric in self.client.get_metric_history(run.info.run_id, key)
        ]

    def _copy(self, row: Row, origin: str, metrics: list[Metric]) -> Run:
        run = self.client.create_run(self.experiment_id, tags=self.tags(row) | {COPY_OF: origin})
        self._add_params(run, row.params)
        self._log_metrics(run.info.run_id, metrics)
        self.client.set_terminated(run.info.run_id)
        return self.client.get_run(run.info.run_id)


def stored_report(client: MlflowClient, parent: Run, scratch: Path) -> Report | None:
    """A study's report, unless its artifacts are out of reach.

    It is as the study last published it, less the runs that have been deleted or altered since.
    """
    with suppress(OSError, MlflowException):
        path = client.download_artifacts(parent.info.run_id, DESCRIPTION, str(scratch))
        stored = json.loads(Path(path).read_text("utf-8"))
        methods = [Method(**method) for method in stored["study"]["methods"]]
        study = Study(**stored["study"] | {"methods": methods})
        rows = [Row(**row) for row in stored["rows"]]
        if "runs" in parent.data.params:  # Or it has come without its nested runs.
            standing = _standing_points(client, parent)
            rows = [row if digest(row.key) in standing else _withdrawn(row) for row in rows]
        return Report.of_study(study, stored["budget"], rows)
    return None


def _standing_points(client: MlflowClient, parent: Run) -> set[str]:
    """The rows whose nested run has its result still, as has the run that it may be a copy of."""
    query = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{parent.info.run_id}'"
    originals = {run.info.run_id for run in finished_jobs(client).values()}
    points = set()
    for run in filter(has_result, search(client, query, [parent.info.experiment_id])):
        origin = run.data.tags.get(COPY_OF, ".csv")
        if origin.endswith(".csv") or origin in originals:
            points.add(run.data.tags.get(POINT, ""))
    return points


def _withdrawn(row: Row) -> Row:
    return replace(row, status="withdrawn", metrics={}) if row.metrics else row


def _steps_of(run: Run) -> str | None:
    return run.data.tags.get(f"{CHANGED}steps", run.data.params.get("steps"))


def _metric(key: str, value: float, step: int = 0) -> Metric:
    return Metric(key, value, int(1000 * time.time()), step)
