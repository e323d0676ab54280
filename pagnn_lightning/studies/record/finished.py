"""Which run in the store has done each job. It may be from any study, or from none."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.checkpoints.migrations import RELEASED_JOB_TAG
from pagnn_lightning.runs.record.client import search
from pagnn_lightning.runs.record.fingerprints import FINGERPRINT, runs_by_fingerprint, signed
from pagnn_lightning.runs.record.run import ALTERED, DIVERGED, has_test_scores, is_outdated
from pagnn_lightning.studies.jobs import Job
from pagnn_lightning.studies.released import is_from_released_study

CHOSEN = "study.chosen"  # A tag: the searched flags of a search's winner.


def is_tested(run: Run) -> bool:
    """Whether it has finished, with a test of the weights that it ended on."""
    return run.info.status == "FINISHED" and has_test_scores(run) and not is_outdated(run)


def _is_validated(run: Run) -> bool:
    """Whether a search can judge it. A trial that diverges has lost."""
    has_scores = any(key.startswith("val/") for key in run.data.metrics)
    return (run.info.status == "FINISHED" and has_scores) or DIVERGED in run.data.tags


def run_for(job: Job, runs: dict[str, list[Run]]) -> Run | None:
    """The oldest run that has done the job."""
    for run in runs.get(job.run_fingerprint, []):
        has_result = _is_validated(run) if job.is_trial else is_tested(run)
        if has_result and ALTERED not in run.data.tags:
            return run
    return None


def is_done(client: MlflowClient, job: Job) -> bool:
    """Whether the store has a run that has done the job."""
    return run_for(job, runs_by_fingerprint(client, job.run_fingerprint)) is not None


def is_trained(client: MlflowClient, fingerprint: str) -> bool:
    """Whether the training with that fingerprint has finished, with a test or without."""
    runs = runs_by_fingerprint(client, fingerprint).get(fingerprint, [])
    return any(run.info.status == "FINISHED" for run in runs)


def adopt_released_runs(client: MlflowClient, jobs: Collection[Job], folder: Path) -> None:
    """Give today's fingerprints to the runs that release 0.1.0 made for these jobs."""
    wanted = {job.released: job for job in jobs if job.released}
    for run in search(client, f"tags.`{RELEASED_JOB_TAG}` != ''"):
        tags = run.data.tags
        job = wanted.get(tags[RELEASED_JOB_TAG])
        if not job or FINGERPRINT in tags or not is_from_released_study(client, run):
            continue
        for candidate in job.candidates:  # A search's run is the test of its winner.
            if candidate.chosen == tags.get(CHOSEN):
                job = candidate
        with suppress(MlflowException):  # A colleague's run may be read-only, and is then redone.
            client.set_tag(run.info.run_id, FINGERPRINT, signed(job.fingerprint, run.info.run_id))
        # A stopped training goes on in its new folder, unless its starting weights are unknown.
        can_go_on = run.info.status != "FINISHED" and "weights" not in run.data.params
        if can_go_on and not (folder / job.fingerprint).exists():
            with suppress(OSError):
                (folder / tags[RELEASED_JOB_TAG]).rename(folder / job.fingerprint)
