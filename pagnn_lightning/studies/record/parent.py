"""A study in MLflow: a parent run, with a nested run for each row.

The first study to need a job has that job's run nested under it. Any other gets a copy of its
parameters and metrics, since a run has only one parent.
"""

import time
from dataclasses import replace
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME

from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import MAX_BATCH
from pagnn_lightning.runs.record.colours import run_colour
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.record.measurements import COST, VERSION, cost_of
from pagnn_lightning.runs.record.run import CHANGED
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.studies.planning.plan import Plan
from pagnn_lightning.studies.record.stored import COPY_OF, store_study
from pagnn_lightning.studies.record.versions import (
    PLAN,
    POINT,
    discard,
    leave_study,
    make_latest,
    nested_runs,
    parent_runs,
)
from pagnn_lightning.studies.record.views import show
from pagnn_lightning.studies.reports.report import Report, report_name
from pagnn_lightning.studies.reports.results import Row

TRIAL = "study.trial"  # A tag: the searched flags of a trial.


class ParentRun:
    """The parent run of a plan. A study whose runs are changed in any way has a new one."""

    def __init__(self, store: Store, experiment: str, plan: Plan) -> None:
        self.client = client = store.connect()
        self.study, self.budget, self.rows = plan.study, plan.budget, plan.rows
        experiment_id = store.experiment_id(client, experiment, "--experiment")
        now = self._plan_digest([row.fingerprint for row in self.rows])
        released = self._plan_digest([plan.jobs[row.fingerprint].released for row in self.rows])
        parents = parent_runs(client, [experiment_id])
        parent = next((run for run in parents if run.data.tags[PLAN] in (now, released)), None)
        name = report_name(self.study, self.budget)
        parent = parent or client.create_run(experiment_id, tags={PLAN: now}, run_name=name)
        self.run = make_latest(client, parent)
        self.id = self.run.info.run_id
        client.set_tag(self.id, PLAN, now)
        client.update_run(self.id, "RUNNING")
        sweep = self.study.parameter or "none"
        params = {"study": self.study.name, "task": self.study.task, "sweep": sweep}
        self._add_params(self.run, params | {"runs": str(len(self.rows))})

    def tags(self, row: Row) -> dict[str, str]:
        """What puts a job's run under the parent, as this row's."""
        name = row.name(self.study)
        return {MLFLOW_PARENT_RUN_ID: self.id, MLFLOW_RUN_NAME: name, POINT: digest(row.key)}

    def trial_tags(self, row: Row, candidate: str) -> dict[str, str]:
        """What puts a trial under the parent, though it is no row."""
        name = f"{row.name(self.study)} trial {candidate}"[:200]
        return {MLFLOW_PARENT_RUN_ID: self.id, MLFLOW_RUN_NAME: name, TRIAL: candidate}

    def nested(self) -> list[Run]:
        return nested_runs(self.client, self.run)

    def settle(
        self,
        nested: list[Run],
        finished: dict[str, Run],
        on_file: dict[str, tuple[str, Row]],
        failed: set[str],
    ) -> list[Row]:
        """Give a nested run to each row whose job is done, and return the rows as they now are.

        Args:
            nested: The runs under the parent, as they were before ``finished`` was read.
            finished: The store's runs by their jobs' fingerprints.
            on_file: The file and its row, for jobs that may not be in the store.
            failed: The fingerprints of jobs that were tried in vain.
        """
        at_points: dict[str | None, list[Run]] = {}
        for run in nested:
            at_points.setdefault(run.data.tags.get(POINT), []).append(run)
        rows = []
        for row in self.rows:
            source = finished.get(row.fingerprint)
            origin, found = on_file.get(row.fingerprint, (None, None))
            if source:
                origin, found = source.info.run_id, _as_row(source, row)
            kept = self._keep_only(at_points.get(digest(row.key), []), source, origin)
            if kept:
                self._add_params(kept, row.params)
            elif origin and found and not (source and self._is_nested_as(source, row)):
                self._copy(row, origin, found, source)
            rows.append(self._with_result(row, found, row.fingerprint in failed))
        return rows

    def publish(self, rows: list[Row], report: Report, files: list[Path]) -> None:
        """Give the parent its files, its description and its views."""
        for path in files:
            self.client.log_artifact(self.id, str(path))
        store_study(self.client, self.run, self.study, self.budget, rows)
        show(self.client, self.client.get_run(self.id), self.study, rows, report)

    def clear_attempts(self, attempts: list[Run]) -> None:
        """Discard what a study's earlier tries at a test left. A training resumes instead."""
        for run in attempts:
            is_a_studys = POINT in run.data.tags or TRIAL in run.data.tags
            is_here = run.info.experiment_id == self.run.info.experiment_id
            if is_a_studys and is_here and run.info.status != "FINISHED":
                discard(self.client, run, self.run)

    def _plan_digest(self, fingerprints: list[str]) -> str:
        runs = [[row.key, each] for row, each in zip(self.rows, fingerprints, strict=True)]
        return digest([self.study.name, self.budget, self.study.flag, runs])

    def _keep_only(self, runs: list[Run], source: Run | None, origin: str | None) -> Run | None:
        """Return the nested run that has a row's result, and take away those that have another."""
        kept = None
        for run in runs:
            if COPY_OF in run.data.tags:
                if run.data.tags[COPY_OF] == origin and run.info.status == "FINISHED":
                    kept = run
                else:  # Its original is gone, or was redone.
                    discard(self.client, run, self.run)
            elif source and fingerprint_of(run) == fingerprint_of(source):
                kept = run if run.info.status == "FINISHED" else kept
            elif run.info.status == "FINISHED":  # The user has made something else of it.
                leave_study(self.client, run)
        return kept

    def _is_nested_as(self, run: Run, row: Row) -> bool:
        tags = run.data.tags
        return tags.get(MLFLOW_PARENT_RUN_ID) == self.id and tags.get(POINT) == digest(row.key)

    def _with_result(self, row: Row, found: Row | None, has_failed: bool) -> Row:
        scoring = self.study.scoring
        if not found or scoring.metric not in found.metrics:
            return replace(row, status="failed") if found or has_failed else row
        return replace(
            row,
            status="finished",
            metrics={key: found.metrics[key] for key in scoring.keys if key in found.metrics},
            # A training may have ended early, and a search has settled the rest.
            params=found.params | row.params | _given(found.params, "steps"),
            run_id=found.run_id,
            cost=found.cost,
            chosen=found.chosen,
            version=found.version,
        )

    def _add_params(self, run: Run, params: dict[str, str]) -> None:
        new = [Param(key, value) for key, value in params.items() if key not in run.data.params]
        if new:
            self.client.log_batch(run.info.run_id, params=new, synchronous=True)

    def _copy(self, row: Row, origin: str, found: Row, source: Run | None) -> None:
        tags = {COST + name: f"{value:.15g}" for name, value in found.cost.items()}
        tags |= {COPY_OF: origin, VERSION: found.version} | run_colour(row.params["method"])
        run = self.client.create_run(self.run.info.experiment_id, tags=self.tags(row) | tags)
        self._add_params(run, row.params)
        now = int(1000 * time.time())
        metrics = [Metric(key, value, now, 0) for key, value in found.metrics.items()]
        metrics = _history(self.client, source) if source else metrics
        for first in range(0, len(metrics), MAX_BATCH):
            batch = metrics[first : first + MAX_BATCH]
            self.client.log_batch(run.info.run_id, batch, synchronous=True)
        self.client.set_terminated(run.info.run_id)


def _history(client: MlflowClient, run: Run) -> list[Metric]:
    return [
        Metric(metric.key, metric.value, metric.timestamp, metric.step)
        for key in run.data.metrics
        for metric in client.get_metric_history(run.info.run_id, key)
    ]


def _as_row(run: Run, planned: Row) -> Row:
    params = {key: run.data.tags.get(CHANGED + key, text) for key, text in run.data.params.items()}
    return replace(
        planned,
        params=_given(params, "parameters", "steps", "batch_size"),
        metrics=run.data.metrics,
        run_id=run.info.run_id,
        cost=cost_of(run),
        version=run.data.tags.get(VERSION, ""),
    )


def _given(params: dict[str, str], *keys: str) -> dict[str, str]:
    return {key: params[key] for key in keys if key in params}
