"""One MLflow run and its folder, from opening to the final status."""

import re
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml
from mlflow.entities import Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking.context.registry import resolve_tags
from mlflow.utils.mlflow_tags import MLFLOW_RUN_NAME

from pagnn_lightning.atomic import remove_drafts, replacing
from pagnn_lightning.checkpoints.migrations import without_study_tags
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.runs.record import folder as folders
from pagnn_lightning.runs.record.client import find_run, was_deleted, without_retries
from pagnn_lightning.runs.record.fingerprints import FINGERPRINT, signed
from pagnn_lightning.runs.record.folder import BEST, CHECKPOINTS, CONFIG, HEAT_MAPS, LAST
from pagnn_lightning.runs.record.logger import JournalLogger
from pagnn_lightning.runs.record.store import Store, cause_of, is_disk_full

# A run's tags.
CHANGED = "changed."  # The prefix for a parameter's new value, since MLflow can't change one.
ALTERED = "altered"  # The trainer's controls that a resume has changed.
OUTDATED = "test_is_outdated"  # Whether it has trained on since it was tested.
DIVERGED = "diverged"  # It is there if its last try ended on a value that is not finite.
LAST_STEP, BEST_STEP = "last_step", "best_step"  # Those of its checkpoints, when it last closed.
# A resume that ends without saving a checkpoint puts these tags back as they were.
_TAGS_TO_RESTORE = (FINGERPRINT, ALTERED, OUTDATED, f"{CHANGED}steps", f"{CHANGED}ranks")
RETRY_INTERVAL_S = 1.0
MAX_PARAM, MAX_TAG = 500, 5000  # The characters of a value that any MLflow store takes.


def params_of(run: Run) -> dict[str, str]:
    """A run's parameters, with the present value of each that a resume has changed."""
    return {key: run.data.tags.get(CHANGED + key, text) for key, text in run.data.params.items()}


def has_test_scores(run: Run) -> bool:
    return any(key.startswith("test/") for key in run.data.metrics)


def is_outdated(run: Run) -> bool:
    """Whether it has trained on since it was tested."""
    return run.data.tags.get(OUTDATED) == "True"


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
        object.__setattr__(self, "tags", without_study_tags(self.tags))
        for key in self.tags:
            if key in (FINGERPRINT, ALTERED, OUTDATED, DIVERGED) or key.startswith("study."):
                raise InputError(f"run.tags can't hold {key}, which the run or its study sets.")


@dataclass(frozen=True)
class Description:
    """What a run says of itself.

    Attributes:
        name: Its name, unless the user gives one.
        params: Its parameters from now on.
        tags: Its tags.
        config: Its settings, or None if those that it has stay.
        fingerprint: That of its identity, or None if the one that it has stays.
    """

    name: str
    params: dict[str, Any]
    tags: dict[str, str]
    config: dict[str, Any] | None
    fingerprint: str | None = None


class TrackedRun:
    """Opened by the first rank alone, which calls :meth:`release` when it is done.

    Attributes:
        id: MLflow's id of the run.
        name: Its readable name.
        folder: Holds its checkpoints, config and metric journal.
        is_borrowed: Whether it had finished already, and only gets further metrics.
    """

    def __init__(
        self,
        options: RunOptions,
        logger: JournalLogger,
        root: str | None,
        study_tags: dict[str, str],
    ) -> None:
        self.options = options
        self.logger = logger
        self.store = Store.locate(options.tracking_uri)
        self.client = self.store.connect()
        self.is_borrowed = False
        self._study_tags = study_tags
        self._root = Path(root).expanduser() if root else self.store.folder
        self._held, self._reserve = ExitStack(), self.store.reserve_space()
        # For a resumed run: what it said of itself before, and when its checkpoints were saved.
        self._before: Description | None = None
        self._saved_before: list[int] = []

    def hold(self, folder: Path, wait: bool = True) -> None:
        """Keep other processes out of a folder."""
        self._held.enter_context(folders.holding(folder, wait))

    def release(self) -> None:
        self._held.close()

    def find(self, folder: Path) -> Run | None:
        """The folder's run, unless that is in another store or in the bin, or has left it."""
        run = find_run(self.client, folders.run_id_in(folder))
        if run and run.info.lifecycle_stage == "active" and folders.is_current(folder, run):
            return run
        return None

    def open(
        self,
        earlier: Run | None,
        folder: Path | None,
        task: str,
        description: Description,
        previous: Description | None = None,
    ) -> None:
        """Continue ``earlier``, or start a new run, in a held ``folder`` or in a new one.

        ``previous`` describes the earlier run as of its checkpoint. It is put back if the run ends
        without saving another.
        """
        run = earlier or self.client.create_run(
            self.store.experiment_id(self.client, self.options.experiment or task),
            tags=resolve_tags(self._study_tags),
            run_name=self._study_tags.get(MLFLOW_RUN_NAME, self.options.name or description.name),
        )
        self.id, self.name = run.info.run_id, run.info.run_name
        slug = re.sub(r"[^\w.-]+", "-", self.name).strip("-.")[:60]
        self.folder = (folder or self._root / task / f"{slug}-{self.id[:8]}").resolve()
        try:
            self.client.update_run(self.id, "RUNNING")
            if not folder:
                self.hold(self.folder)
            remove_drafts(self.folder)
            tags = description.tags | folders.mark(self.folder, run) | self.options.tags
            if description.fingerprint:
                tags[FINGERPRINT] = signed(description.fingerprint, self.id)
            if previous:
                # Log the old values first, so that the new ones show as changes.
                self._describe(previous.params, {}, None)
                found = {key: run.data.tags.get(key, "") for key in _TAGS_TO_RESTORE}
                self._before = replace(previous, tags=found)
                self._saved_before = self._save_times()
            self._describe(description.params, tags, description.config)
            self._start_logging()
        except (InputError, OSError, MlflowException, ModuleNotFoundError) as error:
            self._give_up()
            raise InputError(f"The run can't be recorded: {cause_of(error)}") from error

    def borrow(self, finished: Run, folder: Path) -> None:
        """Add metrics to a finished run. Its status and files stay as they are, come what may."""
        self.id, self.name, self.folder = finished.info.run_id, finished.info.run_name, folder
        self.is_borrowed = True
        self._start_logging()

    def close(
        self,
        status: str,
        patience_s: float,
        tags: dict[str, str] | None = None,
        texts: dict[str, str] | None = None,
    ) -> str | None:
        """Send what is left, with these tags and named texts, and set the status.

        Returns:
            Why that has failed, if it has.
        """
        self.logger.detach()
        self._reserve.close()
        deadline = time.monotonic() + patience_s
        while True:
            try:
                self.logger.send()
                for key, value in (tags or {}).items():
                    self.client.set_tag(self.id, key, value)
                for name, text in (texts or {}).items():
                    self.client.log_text(self.id, text, name)
                if not self.is_borrowed:
                    self._finish(status)
            except Exception as error:  # Each kind of store and artifact repository has its own.
                if was_deleted(self.client, self.id):
                    return f"The run {self.name} was deleted from {self.store} while it ran."
                if is_disk_full(error):
                    return f"The disk of {self.store} is full."
                if time.monotonic() >= deadline:
                    return f"{self.store} is not answering."
                time.sleep(RETRY_INTERVAL_S)
            else:
                return None

    def _give_up(self) -> None:
        self._reserve.close()
        with suppress(OSError, MlflowException):
            self.client.set_terminated(self.id, "FAILED")
            self._undo_if_unsaved()

    def _start_logging(self) -> None:
        # From here on the logger and `close` repeat what fails. MLflow's own retries would make a
        # run that is told to stop wait for minutes on a server that is down.
        self._held.enter_context(without_retries())
        self.logger.attach(self.client, self.id, self.folder)

    def _finish(self, status: str) -> None:
        """Upload the run's files and set its status.

        A finished run is FAILED until all its files are stored, since the disk may fill up
        meanwhile.
        """
        self.client.set_terminated(self.id, "FAILED" if status == "FINISHED" else status)
        if status != "FINISHED":
            self._undo_if_unsaved()
        for name, tag in ((BEST, BEST_STEP), (LAST, LAST_STEP)):
            if saved := folders.intact(self.folder / name):
                self.client.set_tag(self.id, tag, str(saved.record["step"]))
        for name, place in ((BEST, CHECKPOINTS), (LAST, CHECKPOINTS), (HEAT_MAPS, None)):
            if (self.folder / name).exists():
                self.client.log_artifact(self.id, str(self.folder / name), place)
        if status == "FINISHED":
            self.client.set_terminated(self.id, status)

    def _undo_if_unsaved(self) -> None:
        """Put the earlier settings back, if no checkpoint was saved under the new ones."""
        if self._before and self._saved_before == self._save_times():
            self._describe(self._before.params, self._before.tags, self._before.config)

    def _save_times(self) -> list[int]:
        paths = (self.folder / BEST, self.folder / LAST)
        return [path.stat().st_mtime_ns for path in paths if path.exists()]

    def _describe(
        self, params: dict[str, Any], tags: dict[str, str], config: dict[str, Any] | None
    ) -> None:
        """Record the run's parameters, tags and config.

        MLflow can't change a parameter, so a new value becomes a tag. An empty tag is deleted,
        unless the user gave it.
        """
        if config:
            with replacing(self.folder / CONFIG) as draft:
                draft.write_text(yaml.safe_dump(config, sort_keys=False))
            self.client.log_artifact(self.id, str(self.folder / CONFIG))
        known = self.client.get_run(self.id).data
        tags, new_params = dict(tags), []
        for key, value in params.items():
            text = str(value)[:MAX_PARAM]
            if key in known.params:
                tags[CHANGED + key] = "" if text == known.params[key] else text
            else:
                new_params.append(Param(key, text))
        emptied = {key for key, text in tags.items() if not text and key not in self.options.tags}
        new_tags = [RunTag(key, text[:MAX_TAG]) for key, text in tags.items() if key not in emptied]
        self.client.log_batch(self.id, params=new_params, tags=new_tags, synchronous=True)
        for key in emptied & known.tags.keys():
            self.client.delete_tag(self.id, key)
