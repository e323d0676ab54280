"""An MLflow logger that outlasts its server."""

import json
import logging
import re
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers.logger import Logger
from mlflow import MlflowClient
from mlflow.entities import Metric

from pagnn_lightning.runs.record.client import MAX_BATCH, now_ms, was_deleted

SEND_INTERVAL_S = 2.0
JOURNAL = "metrics.jsonl"

log = logging.getLogger(__name__)


def tests_in_journal(folder: Path) -> tuple[bool, bool]:
    """Whether a folder's run has been tested, and whether it has trained since its last test."""
    stages = [metric.key.partition("/")[0] for metric in _read_journal(folder)]
    known = [stage for stage in stages if stage in ("train", "val", "test")]
    is_tested = "test" in known
    return is_tested, is_tested and known[-1] != "test"


def _read_journal(folder: Path) -> Iterator[Metric]:
    with suppress(FileNotFoundError), (folder / JOURNAL).open(errors="replace") as file:
        for line in file:
            with suppress(ValueError, TypeError):
                yield Metric(**json.loads(line))


def _end_last_line(journal: Path) -> None:
    """Add the line break that a kill or a power loss may have cut off."""
    with journal.open("ab+") as file:
        file.seek(max(0, file.tell() - 1))
        if file.read(1) not in (b"", b"\n"):
            file.write(b"\n")


class JournalLogger(Logger):
    """Appends metrics to a file in the run's folder, and sends them on from a thread.

    Training never waits for the store. What a store outage or a kill leaves unsent is sent when
    the run is next opened; MLflow ignores a metric that it already has.

    It does nothing until :meth:`attach`, so on other ranks than the first it stays idle.

    Attributes:
        fixed_step: If set, it replaces the trainer's step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.experiment: MlflowClient | None = None
        self.run_id: str | None = None
        self.fixed_step: int | None = None
        self._journal: Path | None = None
        self._unsent: deque[Metric] = deque()
        self._latest_step = 0
        self._sending = threading.Lock()
        self._detached = threading.Event()

    @property
    def name(self) -> str:
        return "mlflow"

    @property
    def version(self) -> str | None:
        return self.run_id

    @property
    def save_dir(self) -> str | None:
        """The run's folder, where a profiler's files go."""
        return str(self._journal.parent) if self._journal else None

    def attach(self, client: MlflowClient, run_id: str, folder: Path) -> None:
        """Start logging to a run, beginning with all that its journal holds."""
        self.experiment, self.run_id, self._journal = client, run_id, folder / JOURNAL
        self._unsent.extend(_read_journal(folder))
        _end_last_line(self._journal)
        self._latest_step = max((metric.step for metric in self._unsent), default=0)
        threading.Thread(target=self._keep_sending, args=(client, run_id), daemon=True).start()

    def detach(self) -> None:
        """Stop sending in the background."""
        self._detached.set()

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """The run logs its parameters when it opens."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._journal is None:
            return
        if self.fixed_step is not None:
            step = self.fixed_step
        step = step or 0
        if any(key.startswith("test/") for key in metrics):
            step = max(step, self._latest_step)  # MLflow shows the value at the highest step.
        moment = {"timestamp": now_ms(), "step": step}
        rows: list[dict[str, Any]] = [
            {"key": re.sub(r"[^\w/. -]", "_", key), "value": float(value), **moment}
            for key, value in metrics.items()
            if key != "epoch"  # Most runs are one pass over an endless stream.
        ]
        with self._journal.open("a") as file:
            file.writelines(json.dumps(row) + "\n" for row in rows)
        self._unsent.extend(Metric(**row) for row in rows)

    def send(self) -> None:
        """Send what is unsent. If the store fails, raise and keep it."""
        if self.experiment is None or self.run_id is None:
            return
        with self._sending:
            while self._unsent:
                # By index, since the training may append to the queue meanwhile.
                count = min(len(self._unsent), MAX_BATCH)
                batch = [self._unsent[index] for index in range(count)]
                self.experiment.log_batch(self.run_id, batch, synchronous=True)
                for _ in batch:
                    self._unsent.popleft()

    def _keep_sending(self, client: MlflowClient, run_id: str) -> None:
        reported = None
        while not self._detached.wait(SEND_INTERVAL_S):
            try:
                self.send()
            except Exception:
                trouble = "The tracking store is not answering"
                if was_deleted(client, run_id):
                    trouble = "The run was deleted"
                if trouble != reported:
                    log.warning("%s. Training goes on, and metrics are kept to resend.", trouble)
                reported = trouble
            else:
                reported = None
