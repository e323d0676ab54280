"""A study's versions in MLflow. Each has a parent run, and the earlier ones fold under the latest.

To fold a run is to nest it under another, which hides it until that one is expanded. MLflow draws
only the runs that are unfolded, and folding needs no right to delete.
"""

from collections.abc import Iterable

from filelock import BaseFileLock, FileLock
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID

from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import search
from pagnn_lightning.runs.record.store import Store

PLAN = "study.plan"  # A parent run's tag: the digest of its rows.
POINT = "study.point"  # A tag: the digest of the key of the row that a nested run stands for.


def parents_lock(store: Store) -> BaseFileLock:
    """The lock to hold while a parent run is changed, since a study may be running twice."""
    return FileLock(store.jobs_folder / "parents.lock")


def study_key(parent: Run) -> str:
    """A short text that names the study within its experiment, through all its versions."""
    return digest(parent.info.run_name)[:8]


def parent_runs(client: MlflowClient, experiment_ids: list[str] | None) -> list[Run]:
    """Those of every version of every study, in these experiments or else in all."""
    return list(search(client, f"tags.`{PLAN}` != ''", experiment_ids))


def versions_among(parents: Iterable[Run], parent: Run) -> list[Run]:
    """Those of the parent runs that are of the same study as this one."""
    return [run for run in parents if _study_of(run) == _study_of(parent)]


def latest_parents(parents: Iterable[Run]) -> list[Run]:
    """Of each study among the parent runs, that of its latest version."""

    def recency(run: Run) -> tuple[bool, int]:
        is_unfolded = MLFLOW_PARENT_RUN_ID not in run.data.tags
        return is_unfolded, run.info.end_time or run.info.start_time

    latest = {}
    for run in sorted(parents, key=recency):
        latest[_study_of(run)] = run
    return list(latest.values())


def _study_of(parent: Run) -> tuple[str, str]:
    return parent.info.experiment_id, parent.info.run_name


def nested_runs(client: MlflowClient, parent: Run) -> list[Run]:
    query = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{parent.info.run_id}'"
    return list(search(client, query, [parent.info.experiment_id]))


def make_latest(client: MlflowClient, parent: Run, versions: list[Run]) -> None:
    """Unfold this parent run, and fold the study's other versions under it."""
    latest = parent.info.run_id
    if MLFLOW_PARENT_RUN_ID in parent.data.tags:
        client.delete_tag(latest, MLFLOW_PARENT_RUN_ID)
    for version in versions:
        is_folded_under_it = version.data.tags.get(MLFLOW_PARENT_RUN_ID) == latest
        if version.info.run_id != latest and not is_folded_under_it:
            client.set_tag(version.info.run_id, MLFLOW_PARENT_RUN_ID, latest)


def discard(client: MlflowClient, run: Run, parent: Run) -> None:
    """Move a run that the study made to the bin. Without the right to, fold it under the parent."""
    try:
        client.delete_run(run.info.run_id)
    except MlflowException as error:
        if error.error_code != "PERMISSION_DENIED":
            raise
        leave_study(client, run)
        client.set_tag(run.info.run_id, MLFLOW_PARENT_RUN_ID, parent.info.run_id)
        client.update_run(run.info.run_id, "KILLED", f"{run.info.run_name} (outdated)")


def leave_study(client: MlflowClient, run: Run) -> None:
    """Take away the tags that make a run part of a study."""
    for key in run.data.tags:
        if key.startswith("study.") or key == MLFLOW_PARENT_RUN_ID:
            client.delete_tag(run.info.run_id, key)
