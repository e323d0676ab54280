"""One MLflow run and its folder, from opening to the final status."""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from mlflow.entities import Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking.context.registry import resolve_tags

from pagnn_lightning.atomic import remove_drafts, replacing
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.tracking.client import PatientClient, find_run, was_deleted
from pagnn_lightning.tracking.logger import JournalLogger
from pagnn_lightning.tracking.store import Store, cause_of

BEST, LAST, CONFIG, MARKER = "best.ckpt", "last.ckpt", "config.yaml", "run.json"
HEAT_MAPS = "attention.png"
CHANGED = "changed."  # Starts the tag for a parameter that has changed, which MLflow can't record.
OUTDATED = "test_is_outdated"  # The tag of a run that has trained on since it was tested.
RETRY_INTERVAL_S = 1.0


@dataclass(frozen=True)
class RunOptions:
    """Where and how a run is recorded.

    Args:
        name: The run's name. By default, its method and sizes.
        experiment: The MLflow experiment. By default, the task.
        tracking_uri: The MLflow store. By default MLFLOW_TRACKING_URI, or mlruns/mlflow.db.
        dir: The folder for its checkpoints. If a run is there already, `fit` resumes it.
        tags: MLflow tags.
        checkpoint_steps: Steps between saves of last.ckpt.
        patience_s: How long a finished run waits for a store that is not answering.
    """

    name: str | None = None
    experiment: str | None = None
    tracking_uri: str | None = None
    dir: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    checkpoint_steps: int = 250
    patience_s: float = 300.0

    def __post_init__(self) -> None:
        check_range("run.checkpoint_steps", self.checkpoint_steps, 1)
        check_range("run.patience_s", self.patience_s, 0)


def run_id_in(folder: Path) -> str | None:
    """The id of the run that a folder belongs to, if it does."""
    try:
        return str(json.loads((folder / MARKER).read_text())["run_id"])
    except (OSError, ValueError, KeyError):
        return None


class TrackedRun:
    """Opened by the first rank alone.

    Attributes:
        id: MLflow's id of the run.
        name: Its readable name.
        folder: Holds its checkpoints, config and metric journal.
        is_borrowed: Whether it had finished already, and only gets further metrics.
    """

    def __init__(self, options: RunOptions, logger: JournalLogger) -> None:
        self.options = options
        self.logger = logger
        self.store = Store.locate(options.tracking_uri)
        self.client = self.store.connect()
        self.is_borrowed = False

    def find(self, run_id: str | None) -> Run | None:
        """The run with that id, unless it is in another store or in the bin."""
        run = find_run(self.client, run_id)
        return run if run and run.info.lifecycle_stage == "active" else None

    def open(
        self,
        earlier: Run | None,
        folder: Path | None,
        task: str,
        name: str,
        params: dict[str, Any],
        tags: dict[str, str],
        config: dict[str, Any],
    ) -> None:
        """Continue ``earlier``, or start a new run, in ``folder`` or in a new one."""
        run = earlier or self.client.create_run(
            self.store.experiment_id(self.client, self.options.experiment or task),
            tags=resolve_tags(),
            run_name=self.options.name or name,
        )
        self.id, self.name = run.info.run_id, run.info.run_name
        slug = re.sub(r"[^\w.-]+", "-", self.name).strip("-.")[:60]
        self.folder = (folder or self.store.folder / task / f"{slug}-{self.id[:8]}").resolve()
        self.client.update_run(self.id, "RUNNING")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            remove_drafts(self.folder)
            with replacing(self.folder / MARKER) as draft:
                draft.write_text(json.dumps({"run_id": self.id}))
            with replacing(self.folder / CONFIG) as draft:
                draft.write_text(yaml.safe_dump(config, sort_keys=False))
            self.client.log_artifact(self.id, str(self.folder / CONFIG))
            self._describe(run, params, tags | self.options.tags)
        except (OSError, MlflowException) as error:
            with suppress(MlflowException):
                self.client.set_terminated(self.id, "FAILED")
            raise InputError(f"The run can't be recorded: {cause_of(error)}") from error
        self._start_logging()

    def borrow(self, finished: Run, folder: Path) -> None:
        """Add metrics to a finished run. Its status and files stay as they are, come what may."""
        self.id, self.name, self.folder = finished.info.run_id, finished.info.run_name, folder
        self.is_borrowed = True
        self._start_logging()

    def close(
        self, status: str, patience_s: float, tags: dict[str, str] | None = None
    ) -> str | None:
        """Send the last metrics and the checkpoints, and set the status. Say why if that fails."""
        self.logger.detach()
        deadline = time.monotonic() + patience_s
        while True:
            try:
                self.logger.send()
                for key, value in (tags or {}).items():
                    self.client.set_tag(self.id, key, value)
                if not self.is_borrowed:
                    self._finish(status)
            except Exception:  # Each kind of store and artifact repository has its own.
                if was_deleted(self.client, self.id):
                    return f"The run {self.name} was deleted from {self.store} while it ran."
                if time.monotonic() >= deadline:
                    return f"{self.store} is not answering."
                time.sleep(RETRY_INTERVAL_S)
            else:
                return None

    def _start_logging(self) -> None:
        if isinstance(self.client, PatientClient):
            self.client.patience_s = 0  # From here on the logger and `close` do the waiting.
        self.logger.attach(self.client, self.id, self.folder)

    def _finish(self, status: str) -> None:
        for checkpoint in (self.folder / BEST, self.folder / LAST):
            if checkpoint.exists():
                self.client.log_artifact(self.id, str(checkpoint), "checkpoints")
        if (self.folder / HEAT_MAPS).exists():
            self.client.log_artifact(self.id, str(self.folder / HEAT_MAPS))
        self.client.set_terminated(self.id, status)

    def _describe(self, run: Run, params: dict[str, Any], tags: dict[str, str]) -> None:
        texts = {key: str(value)[:500] for key, value in params.items()}
        known = run.data.params
        changed = {
            CHANGED + key: text
            for key, text in texts.items()
            if known.get(key, text) != text or CHANGED + key in run.data.tags
        }
        self.client.log_batch(
            self.id,
            params=[Param(key, text) for key, text in texts.items() if key not in known],
            tags=[RunTag(key, text[:5000]) for key, text in (tags | changed).items()],
            synchronous=True,
        )
