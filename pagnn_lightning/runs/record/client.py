"""Using MLflow's client: creating on a busy server, reading every page, and fetching artifacts."""

import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mlflow import MlflowClient
from mlflow.entities import Experiment, Metric, Run, ViewType
from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_MAX_RETRIES
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import replacing

MAX_BATCH = 1000  # The most metrics that MLflow takes in one request.
REQUEST = "request"  # The tag by which a run is found if the answer to its creation is lost.
CREATION_PAUSES_S = (1, 2, 4, 8, 16, 32)
# What fetching an artifact raises if it is gone, or if its storage needs a missing package.
OUT_OF_REACH = (OSError, MlflowException, ImportError)
Created = TypeVar("Created")


class ServerClient(MlflowClient):
    """A client that also repeats the creation of a run or an experiment after a 503.

    MLflow repeats other requests by itself. It leaves these, since the server may have done them.
    """

    def create_run(  # type: ignore[override]
        self, experiment_id: str, *, tags: dict[str, Any] | None = None, **options: Any
    ) -> Run:
        token = uuid.uuid4().hex
        tags = (tags or {}) | {REQUEST: token}
        return _create_once(
            create=partial(super().create_run, experiment_id, tags=tags, **options),
            find=lambda: next(search(self, f"tags.{REQUEST} = '{token}'", [experiment_id]), None),
        )

    def create_experiment(self, name: str, *args: Any, **kwargs: Any) -> str:
        def find() -> str | None:
            experiment = self.get_experiment_by_name(name)
            return experiment.experiment_id if experiment else None

        return _create_once(partial(super().create_experiment, name, *args, **kwargs), find)


def _create_once(create: Callable[[], Created], find: Callable[[], Created | None]) -> Created:
    for pause_s in CREATION_PAUSES_S:
        try:
            return create()
        except MlflowException as error:
            if error.error_code != "TEMPORARILY_UNAVAILABLE":
                raise
        time.sleep(pause_s)
        if created := find():
            return created
    return create()


@contextmanager
def without_retries() -> Iterator[None]:
    """Make MLflow give a request up at its first failure. It reads the variable at each request."""
    usual = MLFLOW_HTTP_REQUEST_MAX_RETRIES.get()
    MLFLOW_HTTP_REQUEST_MAX_RETRIES.set(0)
    try:
        yield
    finally:
        MLFLOW_HTTP_REQUEST_MAX_RETRIES.set(usual)


def all_experiments(client: MlflowClient) -> list[Experiment]:
    """The experiments in the order of their names, without those in the bin."""
    return list(every_page(partial(client.search_experiments, order_by=["name"])))


def search(client: MlflowClient, query: str, experiments: list[str] | None = None) -> Iterator[Run]:
    """The matching runs, newest first, in the given experiments or else in all."""
    experiments = experiments or [e.experiment_id for e in all_experiments(client)]
    return every_page(partial(client.search_runs, experiments, query))


def binned_runs(client: MlflowClient) -> set[str]:
    """The ids of the deleted runs that can still be restored."""
    experiments = [experiment.experiment_id for experiment in all_experiments(client)]
    pages = partial(client.search_runs, experiments, run_view_type=ViewType.DELETED_ONLY)
    return {run.info.run_id for run in every_page(pages)}


def every_page(search: Callable[..., Any]) -> Iterator[Any]:
    """All that a search finds. MLflow gives 1,000 at a time."""
    token = None
    while True:
        page = search(page_token=token)
        yield from page
        token = page.token
        if not token:
            return


def find_run(client: MlflowClient, run_id: str | None) -> Run | None:
    """The run with that id, if this store has it."""
    if not (run_id and re.fullmatch(r"\w+", run_id)):
        return None
    try:
        return client.get_run(run_id)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def was_deleted(client: MlflowClient, run_id: str) -> bool:
    """Whether the store says that the run is in the bin or gone. A silent store does not."""
    try:
        run = find_run(client, run_id)
    except Exception:  # Each kind of store has its own.
        return False
    return run is None or run.info.lifecycle_stage != "active"


def now_ms() -> int:
    """The time as MLflow stamps a metric with it."""
    return int(1000 * time.time())


def log_metrics(client: MlflowClient, run_id: str, metrics: list[Metric]) -> None:
    """Log any number of metrics, and wait until the store has them."""
    for first in range(0, len(metrics), MAX_BATCH):
        client.log_batch(run_id, metrics[first : first + MAX_BATCH], synchronous=True)


def metric_history(client: MlflowClient, run: Run) -> list[Metric]:
    """Every value of every metric that a run has logged."""
    history = []
    for key in run.data.metrics:
        for point in client.get_metric_history(run.info.run_id, key):
            history.append(Metric(key, point.value, point.timestamp, point.step))
    return history


@contextmanager
def downloaded(client: MlflowClient, run_id: str, artifact: str) -> Iterator[Path]:
    """Give a temporary copy of a run's artifact, or raise one of ``OUT_OF_REACH``."""
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(client.download_artifacts(run_id, artifact, scratch))


def read_artifact(client: MlflowClient, run_id: str, artifact: str) -> bytes | None:
    """The content of a run's artifact, or None if it has none within reach."""
    try:
        with downloaded(client, run_id, artifact) as path:
            return path.read_bytes()
    except OUT_OF_REACH:
        return None


def save_artifact(client: MlflowClient, run_id: str, artifact: str, path: Path) -> bool:
    """Copy a run's artifact to a file, and say whether it was within reach."""
    content = read_artifact(client, run_id, artifact)
    if content is None:
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content)
    return True
