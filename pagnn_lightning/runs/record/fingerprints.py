"""A run's fingerprint in the store. The run works it out from what it does, and no flag sets it."""

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.runs.record.client import find_run, read_artifact, search
from pagnn_lightning.runs.record.folder import BEST, CHECKPOINTS

FINGERPRINT = "fingerprint"  # A tag.
MIXED = "mixed"  # The fingerprint of a run that no single config and code would repeat.


def signed(fingerprint: str, run_id: str) -> str:
    """The fingerprint tag's value. It includes the run's id, so a copy on another run is void."""
    return f"{fingerprint} {run_id}"


def fingerprint_of(run: Run) -> str | None:
    """The run's fingerprint, unless it has none or its tag was copied from another run."""
    fingerprint, _, run_id = run.data.tags.get(FINGERPRINT, "").partition(" ")
    return fingerprint if run_id == run.info.run_id and fingerprint != MIXED else None


def runs_by_fingerprint(client: MlflowClient, only: str | None = None) -> dict[str, list[Run]]:
    """The runs of all experiments, oldest first. ``only`` keeps those of one fingerprint."""
    condition = f"LIKE '{only} %'" if only else "!= ''"
    found: dict[str, list[Run]] = {}
    for run in reversed(list(search(client, f"tags.{FINGERPRINT} {condition}"))):
        if fingerprint := fingerprint_of(run):
            found.setdefault(fingerprint, []).append(run)
    return found


def training_of(client: MlflowClient, saved: Saved) -> Run | None:
    """The finished run whose best checkpoint this is, byte for byte, if the store has one."""
    run = find_run(client, saved.record.get("run_id"))
    if not run or run.info.status != "FINISHED":
        return None
    best = read_artifact(client, run.info.run_id, f"{CHECKPOINTS}/{BEST}")
    return run if best == saved.path.read_bytes() else None
