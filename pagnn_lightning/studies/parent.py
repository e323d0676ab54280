"""A study in MLflow: a parent run, with a nested run for each row.

The first study to need a job has that job's run nested under it. Any other gets a copy of its
parameters and metrics, since a run has only one parent.
"""

import json
import re
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import starmap
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME, MLFLOW_RUN_NOTE

from pagnn_lightning.studies.definition import Method, Study
from pagnn_lightning.studies.fingerprint import digest
from pagnn_lightning.studies.report import Report, report_name
from pagnn_lightning.studies.results import Row, curves_of
from pagnn_lightning.studies.tables import Table, to_html, to_markdown
from pagnn_lightning.studies.views import TABLES, publish_views
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tracking.client import find_run, search
from pagnn_lightning.tracking.logger import MAX_BATCH
from pagnn_lightning.tracking.measurements import COST, cost_of
from pagnn_lightning.tracking.run import ALTERED, CHANGED, DIVERGED
from pagnn_lightning.tracking.store import Store

FINGERPRINT, POINT, PLAN = "study.job", "study.point", "study.plan"
COPY_OF = "study.copy_of"  # A run's id, or the name of a CSV file.
TRIAL, CHOSEN = "study.trial", "study.chosen"  # The searched flags of a trial, and of a winner.
DESCRIPTION = "description.json"
MAX_NOTE = 5000


def has_result(run: Run) -> bool:
    """Whether it has done its job, just as the study ordered it. A trial that diverges has lost."""
    tags, is_finished = run.data.tags, run.info.status == "FINISHED"
    if TRIAL in tags:
        return (is_finished or DIVERGED in tags) and not _was_altered(run)
    is_tested = any(key.startswith("test/") for key in run.data.metrics)
    return is_finished and is_tested and not _was_altered(run)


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
        self.run, self.id = parent, parent.info.run_id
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

    def trial_tags(self, row: Row, candidate: str) -> dict[str, str]:
        """What puts a trial under the parent, though it is no row."""
        name = f"{row.name(self.study)} trial {candidate}"[:200]
        return {MLFLOW_PARENT_RUN_ID: self.id, MLFLOW_RUN_NAME: name, TRIAL: candidate}

    def settle(
        self, finished: dict[str, Run], on_file: dict[str, tuple[str, Row]], failed: set[str]
    ) -> list[Row]:
        """Give a nested run to each row whose job is done, and return the rows as they now are.

        Args:
            finished: The store's runs by their jobs' fingerprints.
            on_file: The file and its row, for jobs that may not be in the store.
            failed: The fingerprints of jobs that were tried in vain.
        """
        rows, scoring = [], self.study.scoring
        nested = {run.data.tags.get(POINT): run for run in self._nested() if has_result(run)}
        for row in self.rows:
            run, source = nested.get(digest(row.key)), finished.get(row.fingerprint)
            origin, found = on_file.get(row.fingerprint, (None, None))
            if source:
                origin, found = source.info.run_id, _as_row(source, row)
            if run and run.data.tags.get(COPY_OF, origin) != origin:
                self.client.delete_run(run.info.run_id)  # Its original is gone, or was redone.
                run = None
            if run:
                self._add_params(run, row.params)
            elif origin and found:
                history = (
                    self._history(source) if source else [*starmap(_metric, found.metrics.items())]
                )
                self._copy(row, origin, history, found.cost)
            if found and scoring.metric in found.metrics:
                metrics = {key: found.metrics[key] for key in scoring.keys if key in found.metrics}
                # A training may have ended early, and a search has settled the rest.
                params = found.params | row.params | _given(found.params, "steps")
                row = replace(row, status="finished", metrics=metrics, params=params)
                row = replace(row, run_id=found.run_id, cost=found.cost, chosen=found.chosen)
            elif found or row.fingerprint in failed:
                row = replace(row, status="failed")
            rows.append(row)
        return rows

    def publish(self, rows: list[Row], report: Report, files: list[Path]) -> None:
        """Give the parent its curves, its tables, its files and its views."""
        study, client = self.study, self.client
        self._log_curves(rows)
        client.set_tag(self.id, MLFLOW_RUN_NOTE, _note(report))
        for path in files:
            client.log_artifact(self.id, str(path))
        declared = {name: quantity.as_stored() for name, quantity in study.quantities.items()}
        described = {"study": asdict(study) | {"quantities": declared}, "budget": self.budget}
        described["rows"] = list(map(vars, rows))
        client.log_dict(self.id, {"format_version": 1, **described}, DESCRIPTION)
        show(client, self.run, study, rows, report.tables)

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

    def _copy(self, row: Row, origin: str, metrics: list[Metric], cost: dict[str, float]) -> None:
        tags = self.tags(row) | {COST + name: f"{value:.15g}" for name, value in cost.items()}
        run = self.client.create_run(self.experiment_id, tags=tags | {COPY_OF: origin})
        self._add_params(run, row.params)
        self._log_metrics(run.info.run_id, metrics)
        self.client.set_terminated(run.info.run_id)


def show(
    client: MlflowClient, parent: Run, study: Study, rows: list[Row], tables: list[Table]
) -> None:
    """Make all that a study's links lead to."""
    client.log_text(parent.info.run_id, to_html(tables), TABLES)
    publish_views(client, parent, study, rows)


def latest_parents(runs: Iterable[Run]) -> list[Run]:
    """Of each study among the runs, its latest version."""
    parents = (run for run in runs if PLAN in run.data.tags)
    in_order = sorted(parents, key=lambda run: run.info.end_time or run.info.start_time)
    return list({(run.info.experiment_id, run.info.run_name): run for run in in_order}.values())


def stored_study(client: MlflowClient, parent: Run) -> tuple[Study, str, list[Row]] | None:
    """A study with its budget and its rows, unless its artifacts are out of reach.

    They are as it last published them, less the runs that have been deleted or altered since.
    """
    with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
        path = client.download_artifacts(parent.info.run_id, DESCRIPTION, scratch)
        stored = json.loads(Path(path).read_text("utf-8"))
        fields = stored["study"] | {"methods": [Method(**m) for m in stored["study"]["methods"]]}
        fields["quantities"] = {k: Quantity(**v) for k, v in fields.get("quantities", {}).items()}
        rows = [Row(**row) for row in stored["rows"]]
        if "runs" in parent.data.params:  # Or it has come without its nested runs.
            standing = _standing_points(client, parent)
            rows = [row if digest(row.key) in standing else _withdrawn(row) for row in rows]
        return Study(**fields), stored["budget"], rows
    return None


def _note(report: Report) -> str:
    """As many whole tables as MLflow takes. It draws their cells with no space between them."""
    note, rest = "", f"\nThe artifact {TABLES} has all the tables."
    for table in report.tables:
        if len(longer := f"{note}{to_markdown(table, padding='&emsp;')}\n") > MAX_NOTE - len(rest):
            return note + rest
        note = longer
    return note


def _as_row(run: Run, planned: Row) -> Row:
    params = {key: run.data.tags.get(CHANGED + key, text) for key, text in run.data.params.items()}
    row = replace(
        planned,
        params=_given(params, "parameters", "steps", "batch_size"),
        metrics=run.data.metrics,
    )
    return replace(
        row, run_id=run.info.run_id, cost=cost_of(run), chosen=run.data.tags.get(CHOSEN, "")
    )


def _given(params: dict[str, str], *keys: str) -> dict[str, str]:
    return {key: params[key] for key in keys if key in params}


def _standing_points(client: MlflowClient, parent: Run) -> set[str]:
    """The rows whose nested run has its result still, as has the run that it may be a copy of."""
    query = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{parent.info.run_id}'"
    points = set()
    for run in filter(has_result, search(client, query, [parent.info.experiment_id])):
        origin = run.data.tags.get(COPY_OF, ".csv")
        original = run if origin.endswith(".csv") else find_run(client, origin)
        if original and has_result(original) and not was_withdrawn(original):
            points.add(run.data.tags.get(POINT, ""))
    return points


def _withdrawn(row: Row) -> Row:
    return (
        replace(row, status="withdrawn", metrics={}, cost={}, convergence=[], percentiles=[])
        if row.metrics
        else row
    )


def _metric(key: str, value: float, step: int = 0) -> Metric:
    return Metric(key, value, int(1000 * time.time()), step)
