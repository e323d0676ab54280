"""A study in MLflow: a parent run, with a nested run for each row.

The first study to need a job has that job's run nested under it. Any other gets a copy of its
parameters and metrics, since a run has only one parent.
"""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mlflow.entities import Metric, Param, Run
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME

from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import log_metrics, metric_history, now_ms
from pagnn_lightning.runs.record.colours import run_colour
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.record.measurements import COST, VERSION, cost_of
from pagnn_lightning.runs.record.run import params_of
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.studies.planning.plan import StudyPlan
from pagnn_lightning.studies.record.stored import COPY_OF, store_study
from pagnn_lightning.studies.record.versions import (
    PLAN,
    POINT,
    discard,
    leave_study,
    make_latest,
    nested_runs,
    parent_runs,
    versions_among,
)
from pagnn_lightning.studies.record.views import show
from pagnn_lightning.studies.reports.report import Report, report_name
from pagnn_lightning.studies.reports.results import MAX_RUN_NAME, Row

TRIAL = "study.trial"  # A tag: the searched flags of a trial.
_MEASURED_PARAMS = ("parameters", "steps", "batch_size")  # A row takes these from its run.


class Result(NamedTuple):
    """What a job has given.

    Attributes:
        origin: The id of its run, or the name of the CSV file that has it.
        row: Its scores, its cost and its version.
        run: Its run, if that is in the store.
    """

    origin: str
    row: Row
    run: Run | None = None


class ParentRun:
    """The parent run of a plan. A study whose runs are changed in any way has a new one."""

    def __init__(self, store: Store, experiment: str, plan: StudyPlan) -> None:
        self.client = store.connect()
        self.plan, self.study = plan, plan.study
        experiment_id = store.experiment_id(self.client, experiment, "--experiment")
        parents = parent_runs(self.client, [experiment_id])
        self.run = self._find_or_create(experiment_id, parents)
        self.id = self.run.info.run_id
        self._versions = versions_among(parents, self.run)
        make_latest(self.client, self.run, self._versions)
        self.client.update_run(self.id, "RUNNING")
        params = {
            "study": self.study.name,
            "task": self.study.task,
            "sweep": self.study.parameter or "none",
            "runs": str(len(plan.rows)),
        }
        self._add_params(self.run, params)

    def _find_or_create(self, experiment_id: str, parents: list[Run]) -> Run:
        """The parent run with the same rows, by today's fingerprints or those of release 0.1.0."""
        fingerprints = [row.fingerprint for row in self.plan.rows]
        today = self._plan_digest(fingerprints)
        as_released = self._plan_digest([self.plan.jobs[each].released for each in fingerprints])
        for parent in parents:
            if parent.data.tags[PLAN] in (today, as_released):
                self.client.set_tag(parent.info.run_id, PLAN, today)
                return parent
        name = report_name(self.study, self.plan.budget_with_flags)
        return self.client.create_run(experiment_id, tags={PLAN: today}, run_name=name)

    def _plan_digest(self, fingerprints: list[str]) -> str:
        runs = [[row.key, each] for row, each in zip(self.plan.rows, fingerprints, strict=True)]
        return digest([self.study.name, self.plan.budget_with_flags, self.study.flag, runs])

    def tags(self, row: Row) -> dict[str, str]:
        """What puts a job's run under the parent, as this row's."""
        name = row.name(self.study)
        return {MLFLOW_PARENT_RUN_ID: self.id, MLFLOW_RUN_NAME: name, POINT: digest(row.key)}

    def trial_tags(self, row: Row, candidate: str) -> dict[str, str]:
        """What puts a trial under the parent, though it is no row."""
        name = f"{row.name(self.study)} trial {candidate}"[:MAX_RUN_NAME]
        return {MLFLOW_PARENT_RUN_ID: self.id, MLFLOW_RUN_NAME: name, TRIAL: candidate}

    def nested(self) -> list[Run]:
        return nested_runs(self.client, self.run)

    def fill_rows(
        self,
        nested: list[Run],
        finished: dict[str, Run],
        on_file: dict[str, Result],
        failed: Collection[str],
    ) -> list[Row]:
        """Give a nested run to each row whose job is done, and return the rows as they now are.

        Args:
            nested: The runs under the parent, as they were before ``finished`` was read.
            finished: The store's runs by their jobs' fingerprints.
            on_file: The results in CSV files, for jobs that may not be in the store.
            failed: The fingerprints of jobs that were tried in vain.
        """
        at_points: dict[str | None, list[Run]] = {}
        for run in nested:
            at_points.setdefault(run.data.tags.get(POINT), []).append(run)
        rows = []
        for row in self.plan.rows:
            result = on_file.get(row.fingerprint)
            if row.fingerprint in finished:
                result = _result_of(finished[row.fingerprint], row)
            kept = self._keep_only(at_points.get(digest(row.key), []), result)
            if kept:
                self._add_params(kept, row.params)
            elif result and not self._has_just_finished(result, row):
                self._copy(result, row)
            rows.append(self._with_result(row, result, row.fingerprint in failed))
        return rows

    def publish(self, rows: list[Row], report: Report, files: list[Path]) -> None:
        """Give the parent its files, its description and its views."""
        for path in files:
            self.client.log_artifact(self.id, str(path))
        store_study(self.client, self.run, self.study, self.plan.budget_with_flags, rows)
        show(self.client, self.client.get_run(self.id), self._versions, self.study, rows, report)

    def clear_attempts(self, attempts: list[Run]) -> None:
        """Discard what a study's earlier tries at a test left. A training resumes instead."""
        for run in attempts:
            is_from_a_study = POINT in run.data.tags or TRIAL in run.data.tags
            is_here = run.info.experiment_id == self.run.info.experiment_id
            if is_from_a_study and is_here and run.info.status != "FINISHED":
                discard(self.client, run, self.run)

    def _keep_only(self, runs: list[Run], result: Result | None) -> Run | None:
        """Return the nested run that has a row's result, and take away those that have another."""
        kept = None
        for run in runs:
            is_finished = run.info.status == "FINISHED"
            if COPY_OF in run.data.tags:
                if is_finished and result and run.data.tags[COPY_OF] == result.origin:
                    kept = run
                else:  # Its original is gone, or was redone.
                    discard(self.client, run, self.run)
            elif is_finished:
                if result and result.run and fingerprint_of(run) == fingerprint_of(result.run):
                    kept = run
                else:  # The user has made something else of it.
                    leave_study(self.client, run)
        return kept

    def _has_just_finished(self, result: Result, row: Row) -> bool:
        """Whether the result's run is this row's own, and so needs no copy.

        It may have ended just after the list of nested runs was read.
        """
        tags = result.run.data.tags if result.run else {}
        return tags.get(MLFLOW_PARENT_RUN_ID) == self.id and tags.get(POINT) == digest(row.key)

    def _with_result(self, row: Row, result: Result | None, has_failed: bool) -> Row:
        if not result:
            return replace(row, status="failed") if has_failed else row
        found, scoring = result.row, self.study.scoring
        if scoring.metric not in found.metrics:
            return replace(row, status="failed")
        params = found.params | row.params  # The run adds what a search has settled.
        if "steps" in found.params:  # A training may have ended early.
            params["steps"] = found.params["steps"]
        return replace(
            row,
            status="finished",
            metrics={key: found.metrics[key] for key in scoring.keys if key in found.metrics},
            params=params,
            run_id=found.run_id,
            cost=found.cost,
            chosen=found.chosen,
            version=found.version,
        )

    def _add_params(self, run: Run, params: dict[str, str]) -> None:
        new = [Param(key, value) for key, value in params.items() if key not in run.data.params]
        if new:
            self.client.log_batch(run.info.run_id, params=new, synchronous=True)

    def _copy(self, result: Result, row: Row) -> None:
        """Make a nested run with the row's parameters and the result's metrics."""
        found = result.row
        tags = self.tags(row) | {COPY_OF: result.origin, VERSION: found.version}
        tags |= {COST + name: f"{value:.15g}" for name, value in found.cost.items()}
        tags |= run_colour(row.params["method"])
        copy = self.client.create_run(self.run.info.experiment_id, tags=tags)
        self._add_params(copy, row.params)
        if result.run:
            metrics = metric_history(self.client, result.run)
        else:
            metrics = [Metric(key, value, now_ms(), 0) for key, value in found.metrics.items()]
        log_metrics(self.client, copy.info.run_id, metrics)
        self.client.set_terminated(copy.info.run_id)


def _result_of(run: Run, planned: Row) -> Result:
    row = replace(
        planned,
        params={key: text for key, text in params_of(run).items() if key in _MEASURED_PARAMS},
        metrics=run.data.metrics,
        run_id=run.info.run_id,
        cost=cost_of(run),
        version=run.data.tags.get(VERSION, ""),
    )
    return Result(run.info.run_id, row, run)
