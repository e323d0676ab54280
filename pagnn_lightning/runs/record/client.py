"""MLflow's client, made to wait for a busy server and to read every page of a search."""

import random
import re
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial, wraps
from itertools import count
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run, ViewType
from mlflow.exceptions import MlflowException

BUSY_PATIENCE_S = 60.0
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.25, 8.0
REQUEST = "request"  # The tag by which a run is found if the answer to its creation is lost.
# MLflow reports a status in the words of whichever layer met it.
_BUSY = re.compile(r"(too many|error code) (429|503)\b|\b(429|503) (Client|Server) Error")
_BUSY_CODES = ("REQUEST_LIMIT_EXCEEDED", "RESOURCE_EXHAUSTED", "TEMPORARILY_UNAVAILABLE")


class PatientClient(MlflowClient):
    """Repeats a request that a server answers with 429 or 503, after growing, random pauses.

    MLflow's own retries would also wait for a dead server, and don't repeat the creation of a run.

    Attributes:
        patience_s: For how long one request is repeated.
    """

    patience_s = BUSY_PATIENCE_S

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        is_request = not name.startswith("_") and callable(getattr(MlflowClient, name, None))
        return wraps(found)(partial(self._patiently, found)) if is_request else found

    def create_run(  # type: ignore[override]
        self, experiment_id: str, *, tags: dict[str, Any] | None = None, **options: Any
    ) -> Run:
        """A server may answer 503 after it has made the run, so look before asking again."""
        token, tries = uuid.uuid4().hex, count()

        def create() -> Run:
            query = f"tags.{REQUEST} = '{token}'"
            if next(tries) and (made := self.search_runs([experiment_id], query)):
                return made[0]
            marked = (tags or {}) | {REQUEST: token}
            return MlflowClient.create_run(self, experiment_id, tags=marked, **options)

        return self._patiently(create)

    def _patiently(self, request: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        started, pause = time.monotonic(), FIRST_PAUSE_S
        while True:
            try:
                return request(*args, **kwargs)
            except (MlflowException, OSError) as error:
                if not _is_busy(error) or time.monotonic() - started >= self.patience_s:
                    raise
            # Not the global generator, which jobs that start together have seeded alike.
            time.sleep(pause * random.SystemRandom().uniform(0.5, 1.5))
            pause = min(2 * pause, LONGEST_PAUSE_S)


def _is_busy(error: Exception) -> bool:
    return getattr(error, "error_code", None) in _BUSY_CODES or bool(_BUSY.search(str(error)))


def all_experiments(client: MlflowClient) -> list[Experiment]:
    """By name, and without those in the bin."""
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
        if not (token := page.token):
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
    """Whether the store says that the run is in the bin or gone. If it is silent, no."""
    try:
        run = find_run(client, run_id)
    except Exception:  # Each kind of store has its own.
        return False
    return run is None or run.info.lifecycle_stage != "active"
