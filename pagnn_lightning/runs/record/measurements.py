"""What a run keeps besides its metrics: each test sample's scores, its convergence, its cost."""

import io
import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from torch import Tensor

from pagnn_lightning.tasks.quantity import Quantity

TEST_SCORES, CONVERGENCE = "test-scores.csv", "convergence.csv"  # Artifacts.
USER_SCORES = "user-scores.csv"
GROUP = "group"  # A column of the test scores, if some samples are alike.
COST, QUANTITIES = "cost.", "metrics"  # The start of some tags, and a tag.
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
        self.seconds, self._since = self.seconds + now - (self._since or now), now

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            scores = {
                k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val/")
            }
            self.points.append({"step": trainer.global_step, "seconds": self.seconds, **scores})
        self._since = time.perf_counter()

    def columns(self) -> Columns:
        return {key: np.array([p.get(key, np.nan) for p in self.points]) for key in self.points[-1]}

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "points": self.points}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds, self.points = state_dict["seconds"], state_dict["points"]


def users_as_csv(scores: dict[str, Tensor]) -> str:
    """A line for each user of each sample, from ``[sample, user]``."""
    samples, users = np.indices(next(iter(scores.values())).shape).reshape(2, -1)
    columns = {name: values.flatten().double().numpy() for name, values in scores.items()}
    return as_csv(
        {"sample": samples, "user": users, **columns}, ["%d", "%d", *["%.5g"] * len(scores)]
    )


def as_csv(columns: Columns, formats: str | list[str] = "%.8g") -> str:
    values, text = np.column_stack([*columns.values()]), io.StringIO()
    np.savetxt(text, values, formats, ",", header=",".join(columns), comments="")
    return text.getvalue()


def read_columns(client: MlflowClient, run_id: str, artifact: str) -> Columns:
    """A run's table of numbers. It is empty if the run has none, or none within reach."""
    with (
        suppress(OSError, MlflowException, ValueError, ImportError),
        tempfile.TemporaryDirectory() as scratch,
    ):
        path = Path(client.download_artifacts(run_id, artifact, scratch))
        header, *lines = path.read_text("utf-8").splitlines()
        return dict(
            zip(header.split(","), np.loadtxt(lines, delimiter=",", ndmin=2).T, strict=True)
        )
    return {}


def cost_of(run: Run) -> dict[str, float]:
    tags = run.data.tags.items()
    return {key.removeprefix(COST): float(text) for key, text in tags if key.startswith(COST)}


def quantities_of(run: Run) -> dict[str, Quantity]:
    """The metrics that its task has declared. A release's runs have none."""
    stored = json.loads(run.data.tags.get(QUANTITIES, "{}"))
    return {name: Quantity(**fields) for name, fields in stored.items()}
