"""One process of a study: ``python -m pagnn_lightning.studies.worker JOBS``.

The study learns of its results from the store alone, so either can be killed without the other.
"""

import json
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.errors import InputError, plain_warnings
from pagnn_lightning.runs.command import run_command
from pagnn_lightning.runs.own_code import is_own
from pagnn_lightning.runs.record.client import find_run
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.record.folder import BEST, is_current, run_id_in, set_aside
from pagnn_lightning.runs.record.run import ALTERED
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies.jobs import Job, job_for, read_jobs
from pagnn_lightning.studies.record.finished import is_done, is_trained
from pagnn_lightning.studies.reports.report import write_text

SIGNAL_CODES = 128  # A command that a signal has stopped exits with this plus the signal's number.
_CHANGED = "Its config, code, weights or data changed after the study started."


def work_through(file: Path) -> int:
    """Carry on past a job that fails, but not past a signal to stop."""
    jobs, experiment = read_jobs(file)
    for job in jobs:
        code = carry_out(job, experiment, file.parent)
        if code > SIGNAL_CODES:
            return code
    return 0


def carry_out(job: Job, experiment: str, folder: Path) -> int:
    """Do the job unless another process has, and return the exit code."""
    with (
        job.lock(folder),
        job.log(folder).open("w", buffering=1, encoding="utf-8") as log,
        redirect_stdout(log),
        redirect_stderr(log),
        plain_warnings(),
    ):
        try:
            client = Store.locate().connect()
            if job.tags and is_done(client, job):
                return 0
            _check(job, client)
            _set_aside_if_taken(job, folder / job.fingerprint, client)
            code = run_command(job.command, _arguments(job, experiment, folder), job.tags)
            if code == 0 and not is_done(client, job):
                raise InputError(_CHANGED)
            return code
        except InputError as error:
            print(f"pagnn {job.command}: error: {error}")
        except Exception as error:  # A user's own network may raise anything.
            traceback.print_exc()
            if place := _place_in_own_code(error):
                cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
                print(f"pagnn {job.command}: {place}: {cause}")
        return 1


def _place_in_own_code(error: Exception) -> str | None:
    """The last line before an error that is neither in this package nor in a library."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file.is_file() and is_own(file):
            return f"in {file.name}, line {frame.lineno}"
    return None


def _check(job: Job, client: MlflowClient) -> None:
    """Refuse to spend time on a run that the study would not take for this job's."""
    if job.training and not is_trained(client, job.training):
        raise InputError("The training that it tests has not finished.")
    training = (job.training, "") if job.training else None
    now = job_for(job.arguments, parse_run, job.command == "fit", training, job.is_trial)
    if now.fingerprint != job.run_fingerprint:
        raise InputError(_CHANGED)


def _set_aside_if_taken(job: Job, home: Path, client: MlflowClient) -> None:
    """Move a training's folder away if it holds another run, or one that has been altered.

    The training then starts afresh. Otherwise it resumes from the checkpoint there.
    """
    owner = run_id_in(home)
    if job.command == "fit" and owner:
        run = find_run(client, owner)
        if not (run and _is_this_job(run, job) and is_current(home, run)):
            set_aside(home)


def _is_this_job(run: Run, job: Job) -> bool:
    is_untouched = run.info.lifecycle_stage == "active" and ALTERED not in run.data.tags
    return is_untouched and fingerprint_of(run) == job.fingerprint


def _arguments(job: Job, experiment: str, folder: Path) -> list[str]:
    """The job's own arguments, and the flags that say where it is read from and recorded."""
    flags = [*job.arguments, "--trainer.enable_progress_bar=false"]
    if job.command == "fit":
        flags.append(f"--run.dir={folder / job.fingerprint}")
        if not job.is_trial:
            flags.append("--then_test")
    if job.tags:
        flags.append(f"--run.experiment={experiment}")
    if job.training:
        # A test of a fine-tuned model has its checkpoint in place of the starting weights.
        flags = [flag for flag in flags if not flag.startswith("--weights=")]
        # The checkpoint's classes are those that the user's own config names.
        flags += [f"--ckpt_path={folder / job.training / BEST}", "--trust_checkpoint"]
        flags.append(f"--config={_settings_for_testing(job, folder)}")
    return flags


def _settings_for_testing(job: Job, folder: Path) -> Path:
    """Write a config with all the job's data and task settings, and return its path.

    Any setting that it left out would be taken from the checkpoint, and so from the training.
    """
    config = parse_run(job.arguments)[0]
    # The policy is left to the checkpoint, unless starting weights have replaced the config's.
    if not config["weights"]:
        del config["model"]["init_args"]["policy"]
    whole = {"data": config["data"], "model": {"init_args": config["model"]["init_args"]}}
    path = folder / f"{job.fingerprint}.yaml"
    write_text(path, json.dumps(whole, ensure_ascii=False))
    return path


if __name__ == "__main__":
    sys.exit(work_through(Path(sys.argv[1])))
