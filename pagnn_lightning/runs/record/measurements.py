"""What a run keeps besides its metrics: each test sample's scores, its convergence, its cost."""

import io
import json
import time
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Callback, Trainer
from mlflow import MlflowClient
from mlflow.entities import Run
from torch import Tensor

from pagnn_lightning.runs.record.client import read_artifact
from pagnn_lightning.tasks.quantity import Quantity

TEST_SCORES, CONVERGENCE = "test-scores.csv", "convergence.csv"  # Artifacts.
USER_SCORES = "user-scores.csv"
GROUP = "group"  # A column of the test scores, if some samples are alike.
COST = "cost."  # The start of each tag that holds a cost.
QUANTITIES = "metrics"  # A tag: the metrics that the run's task declares, as JSON.
VERSION = "version.pagnn-lightning"  # A tag.
Columns = dict[str, np.ndarray]


class Stopwatch(Callback):
    """Times the training without its validations, across resumes, and notes each validation.

    Attributes:
        seconds: The time so far. It is NaN after a checkpoint that was not timed.
        points: The step, the seconds and the scores of each validation.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.points: list[dict[str, float]] = []
        self._since: float | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.global_step and not self.seconds:
            self.seconds = float("nan")
        self._since = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        now = time.perf_counter()
        if self._since is not None:
            self.seconds += now - self._since
        self._since = now

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            logged = trainer.callback_metrics.items()
            scores = {key: float(value) for key, value in logged if key.startswith("val/")}
            self.points.append({"step": trainer.global_step, "seconds": self.seconds, **scores})
        self._since = time.perf_counter()

    def columns(self) -> Columns:
        """The points as a table, with the keys of the last one."""
        table = pd.DataFrame(self.points, columns=list(self.points[-1]))
        return {name: column.to_numpy() for name, column in table.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "points": self.points}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds, self.points = state_dict["seconds"], state_dict["points"]


def users_as_csv(scores: dict[str, Tensor]) -> str:
    """A line for each user of each sample, from ``[sample, user]``."""
    samples, users = np.indices(next(iter(scores.values())).shape).reshape(2, -1)
    columns = {name: values.flatten().double().numpy() for name, values in scores.items()}
    formats = ["%d", "%d", *("%.5g" for _ in scores)]
    return as_csv({"sample": samples, "user": users, **columns}, formats)


def as_csv(columns: Columns, formats: str | list[str] = "%.8g") -> str:
    """A table of numbers with a line of headings, in one format or one for each column."""
    values = np.column_stack(list(columns.values()))
    text = io.StringIO()
    np.savetxt(text, values, formats, ",", header=",".join(columns), comments="")
    return text.getvalue()


def read_columns(client: MlflowClient, run_id: str, artifact: str) -> Columns:
    """A run's table of numbers. It is empty if the run has none, or none within reach."""
    content = read_artifact(client, run_id, artifact)
    if not content:
        return {}
    try:
        table = pd.read_csv(io.BytesIO(content), dtype=float)
    except ValueError:
        return {}
    return {name: column.to_numpy(copy=True) for name, column in table.items()}


def cost_of(run: Run) -> dict[str, float]:
    """What a run has measured of its cost, such as ``flops``, from its tags."""
    tags = run.data.tags.items()
    return {key.removeprefix(COST): float(text) for key, text in tags if key.startswith(COST)}


def quantities_of(run: Run) -> dict[str, Quantity]:
    """The metrics that its task has declared. The runs of release 0.1.0 have none."""
    stored = json.loads(run.data.tags.get(QUANTITIES, "{}"))
    return {name: Quantity(**fields) for name, fields in stored.items()}
