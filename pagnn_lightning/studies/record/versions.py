"""A study's versions in MLflow. Each has a parent run, and the earlier ones fold under the latest.

MLflow draws only the runs that are unfolded, and folding needs no right to delete.
"""

import tempfile
from collections.abc import Iterable
from contextlib import suppress

from mlflow import MlflowClient
from mlflow.entities import Param, Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID

from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import search

PLAN = "study.plan"  # A parent run's tag: the digest of its rows.
POINT = "study.point"  # A tag: the digest of the key of the row that a nested run stands for.


def study_key(parent: Run) -> str:
    """It names the study within its experiment, through all its versions."""
    return digest(parent.info.run_name)[:8]


def parent_runs(client: MlflowClient, experiment_ids: list[str] | None) -> list[Run]:
    """Of every version of every study in these experiments, or in all."""
    return list(search(client, f"tags.`{PLAN}` != ''", experiment_ids))


def versions_of(client: MlflowClient, parent: Run) -> list[Run]:
    parents = parent_runs(client, [parent.info.experiment_id])
    return [run for run in parents if run.info.run_name == parent.info.run_name]


def latest_parents(runs: Iterable[Run]) -> list[Run]:
    """Of each study among the runs, its latest version."""

    def recency(run: Run) -> tuple[bool, int]:
        is_unfolded = MLFLOW_PARENT_RUN_ID not in run.data.tags
        return is_unfolded, run.info.end_time or run.info.start_time

    in_order = sorted((run for run in runs if PLAN in run.data.tags), key=recency)
    return list({(run.info.experiment_id, run.info.run_name): run for run in in_order}.values())


def nested_runs(client: MlflowClient, parent: Run) -> list[Run]:
    query = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{parent.info.run_id}'"
    return list(search(client, query, [parent.info.experiment_id]))


def make_latest(client: MlflowClient, parent: Run) -> Run:
    """Fold the study's other versions under this one, and return its parent run."""
    if parent.data.metrics:
        parent = _without_metrics(client, parent)
    for version in versions_of(client, parent):
        run_id, above = version.info.run_id, version.data.tags.get(MLFLOW_PARENT_RUN_ID)
        if run_id == parent.info.run_id and above:
            client.delete_tag(run_id, MLFLOW_PARENT_RUN_ID)
        elif run_id != parent.info.run_id and above != parent.info.run_id:
            client.set_tag(run_id, MLFLOW_PARENT_RUN_ID, parent.info.run_id)
    return parent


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


def _without_metrics(client: MlflowClient, old: Run) -> Run:
    """A successor to a parent of release 0.1.0, whose panel for each method can't be taken back."""
    info = old.info
    new = client.create_run(info.experiment_id, start_time=info.start_time, run_name=info.run_name)
    params = [Param(key, value) for key, value in old.data.params.items()]
    client.log_batch(new.info.run_id, params=params, synchronous=True)
    with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
        client.log_artifacts(new.info.run_id, client.download_artifacts(info.run_id, "", scratch))
    for run in nested_runs(client, old):
        client.set_tag(run.info.run_id, MLFLOW_PARENT_RUN_ID, new.info.run_id)
    for key, value in old.data.tags.items():
        client.set_tag(new.info.run_id, key, value)
    client.set_terminated(new.info.run_id, info.status, info.end_time)
    client.set_tag(info.run_id, PLAN, "replaced")
    return client.get_run(new.info.run_id)
