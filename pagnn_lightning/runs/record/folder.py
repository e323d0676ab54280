"""A run's folder: its files, whose they are, and keeping a second process out."""

import json
import logging
import secrets
import shutil
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from mlflow.entities import Run

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.saved import DamagedError, Saved, read_saved
from pagnn_lightning.errors import InputError

BEST, LAST, CONFIG, MARKER = "best.ckpt", "last.ckpt", "config.yaml", "run.json"
HEAT_MAPS = "attention.png"
CHECKPOINTS = "checkpoints"  # Their folder among the run's artifacts.
# A tag with a random token, drawn anew whenever the run is opened. The run's folder holds it too.
FOLDER_TOKEN = "opening"
LOCK_PATIENCE_S = 6.0  # The loader's workers of a killed run hold its lock for up to five.

log = logging.getLogger(__name__)


class FolderInUse(InputError):
    """Another process is writing to the folder."""


def holding(folder: Path, wait: bool = True) -> AbstractContextManager[Any]:
    """Lock the folder now. The lock lasts until the returned context exits or the process ends."""
    held = ExitStack()
    timeout_s = LOCK_PATIENCE_S if wait else 0
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held.enter_context(FileLock(folder / ".lock", timeout=timeout_s))
    except Timeout as error:
        raise FolderInUse(
            f"Another process is using {folder}; wait for it, or give a new --run.dir."
        ) from error
    except NotImplementedError:  # Some cluster file systems are mounted without locks.
        log.warning("%s has no file locks, so see that no other process uses it.", folder)
    except OSError as error:
        raise InputError(f"The run can't be recorded in {folder}: {error.strerror}.") from error
    return held


def run_id_in(folder: Path) -> str | None:
    """The id of the run that a folder belongs to, if it does."""
    return _marker(folder).get("run_id")


def mark(folder: Path, run: Run) -> dict[str, str]:
    """Give the folder to a run, and return the tag that the run must get.

    Each call draws a new token, so that an older copy of the folder no longer matches the run.
    The folder also keeps the run's present token, in case the new one never reaches the store.
    """
    token = secrets.token_hex(4)
    marker = {"run_id": run.info.run_id, "openings": [run.data.tags.get(FOLDER_TOKEN), token]}
    with replacing(folder / MARKER) as draft:
        draft.write_text(json.dumps(marker))
    return {FOLDER_TOKEN: token}


def is_current(folder: Path, run: Run) -> bool:
    """Whether the folder is the run's, and no copy that the run has left behind."""
    marker = _marker(folder)
    tokens = marker.get("openings", [None])
    return marker.get("run_id") == run.info.run_id and run.data.tags.get(FOLDER_TOKEN) in tokens


def set_aside(folder: Path) -> None:
    """Rename the folder with a random suffix, so that a new run can have its name."""
    with holding(folder):
        folder.rename(f"{folder}-{secrets.token_hex(4)}")


def intact(path: Path) -> Saved | None:
    """Read a checkpoint, or return None if it is missing or damaged."""
    try:
        return read_saved(path) if path.exists() else None
    except DamagedError:
        return None


def repair(folder: Path) -> None:
    """Set damaged checkpoints aside. The best one then stands in for the last."""
    for path in (folder / BEST, folder / LAST):
        if not path.exists() or intact(path):
            continue
        # Another rank may be doing the same, and must never find the last one missing.
        with suppress(FileNotFoundError):
            shutil.copyfile(path, f"{path}.damaged")
        substitute = intact(folder / BEST) if path.name == LAST else None
        if substitute:
            with replacing(path) as draft:
                shutil.copyfile(substitute.path, draft)
            outcome = f"the run goes on from {BEST}, at step {substitute.record['step']:,}"
        else:
            path.unlink(missing_ok=True)
            outcome = "the run goes on without it"
        log.warning("%s is damaged, and is kept as %s.damaged; %s.", path, path.name, outcome)


def _marker(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / MARKER).read_text()))
    except (OSError, TypeError, ValueError):
        return {}
