"""The reports on a whole store: its studies, and its other tested runs side by side."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.client import all_experiments, search
from pagnn_lightning.runs.record.run import has_test_scores, is_outdated
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.studies.record.finished import is_tested
from pagnn_lightning.studies.record.refresh import refresh_studies
from pagnn_lightning.studies.reports.comparison import comparisons
from pagnn_lightning.studies.reports.report import Report, numbered


def reports_on(store: Store, experiment: str | None) -> list[Report]:
    """Those on one experiment, or on all. If there are none, an error says why."""
    client = store.connect(create=False)
    reports: list[Report] = []
    with store.explaining_failures():
        for each in all_experiments(client):
            if experiment in (None, each.name):
                reports += _reports_on_experiment(store, client, each)
        if not reports:
            place = f"the experiment {experiment!r}" if experiment else store
            raise InputError(
                f"There are no tested runs in {place}: {_why_none(client, experiment)}"
            )
    return reports


def write_reports(reports: list[Report], folder: Path) -> None:
    """Write each one's files. A report whose name is taken gets a number after it."""
    taken: set[str] = set()
    for report in reports:
        names = (numbered(report.name, number) for number in count(1))
        name = next(name for name in names if name not in taken)
        taken.add(name)
        replace(report, name=name).write(folder)


def _reports_on_experiment(
    store: Store, client: MlflowClient, experiment: Experiment
) -> Iterator[Report]:
    """The latest version of each study, then a comparison of each problem's other runs."""
    reported: set[str] = set()
    for study in refresh_studies(store, client, [experiment.experiment_id]):
        if study.report:
            reported |= study.versions
            yield study.report
    others = [
        run
        for run in search(client, "", [experiment.experiment_id])
        if is_tested(run) and run.data.tags.get(MLFLOW_PARENT_RUN_ID) not in reported
    ]
    yield from comparisons(experiment.name, others, client)


def _why_none(client: MlflowClient, name: str | None) -> str:
    experiments = {each.name: each.experiment_id for each in all_experiments(client)}
    if name and name not in experiments:
        return f"it does not exist. The store has {', '.join(experiments)}."
    runs = search(client, "", [experiments[name]] if name else None)
    reasons = []
    for why, number in Counter(map(_why_not_reported, runs)).items():
        noun = "run" if number == 1 else "runs"
        reasons.append(f"{number} {noun} {why}")
    if not reasons:
        return "it has no runs; make one with `pagnn test`."
    return "; ".join(reasons) + "."


def _why_not_reported(run: Run) -> str:
    if run.info.status != "FINISHED":
        return f"{run.info.status}, so resume or repeat"
    if is_outdated(run):
        return "trained on since the test, so run `pagnn test --ckpt_path` on best.ckpt again"
    if not has_test_scores(run):
        return "never tested, so run `pagnn test --ckpt_path` on best.ckpt"
    return "without a metric that a task declares"
