"""Bringing the studies in a store up to date, after the user has deleted or restored runs."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_RUN_NOTE

from pagnn_lightning.errors import print_warning
from pagnn_lightning.runs.record.store import Store, cause_of
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.record.stored import stored_study
from pagnn_lightning.studies.record.versions import (
    latest_parents,
    make_latest,
    parent_runs,
    parents_lock,
    versions_among,
)
from pagnn_lightning.studies.record.views import description_of, show
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.results import Row


class Refreshed(NamedTuple):
    """A study in the store.

    Attributes:
        parent: The parent run of its latest version.
        versions: The ids of all its parent runs.
        report: That on its present runs, or None if its artifacts are out of reach.
    """

    parent: Run
    versions: set[str]
    report: Report | None


def refresh_studies(
    store: Store, client: MlflowClient, experiment_ids: list[str] | None = None
) -> list[Refreshed]:
    """Make each study's description, files and chart those of the runs that it has now."""
    parents = parent_runs(client, experiment_ids)
    studies = []
    for latest in latest_parents(parents):
        versions, report = versions_among(parents, latest), None
        with ExitStack() as held:
            if store.jobs_folder.is_dir():  # Without it, no study can be running from here.
                with suppress(OSError):  # A store that is read-only can still be reported on.
                    held.enter_context(parents_lock(store))
            parent = client.get_run(latest.info.run_id)
            if stored := stored_study(client, parent):
                study, budget, rows = stored
                report = Report.of_study(study, budget, rows)
                _update(client, parent, versions, study, rows, report)
        studies.append(Refreshed(parent, {run.info.run_id for run in versions}, report))
    return studies


def _update(
    client: MlflowClient,
    parent: Run,
    versions: list[Run],
    study: Study,
    rows: list[Row],
    report: Report,
) -> None:
    try:
        make_latest(client, parent, versions)
        if description_of(parent, report) != parent.data.tags.get(MLFLOW_RUN_NOTE):
            with tempfile.TemporaryDirectory() as scratch:
                report.write(Path(scratch))
                client.log_artifacts(parent.info.run_id, scratch)
        show(client, parent, versions, study, rows, report)
    except (MlflowException, OSError) as error:  # Such as a store that is read-only.
        name, cause = parent.info.run_name, cause_of(error)
        print_warning(f"{name} can't be brought up to date: {cause}")
