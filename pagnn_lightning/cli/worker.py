"""One process of a study: ``python -m pagnn_lightning.cli.worker JOBS``.

The study learns of its results from the store alone, so either can be killed without the other.
"""

import json
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from mlflow import MlflowClient

from pagnn_lightning.cli.lightning_cli import parse_run
from pagnn_lightning.cli.main import main
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.jobs import Job, job_for, read_jobs
from pagnn_lightning.studies.parent import FINGERPRINT, finished_jobs, was_withdrawn
from pagnn_lightning.studies.report import write_text
from pagnn_lightning.tracking.client import find_run
from pagnn_lightning.tracking.folder import BEST, is_current, run_id_in, set_aside
from pagnn_lightning.tracking.store import Store


def work_through(file: Path) -> int:
    """Carry on past a job that fails, but not past a signal to stop."""
    jobs, experiment = read_jobs(file)
    codes = (carry_out(job, experiment, file.parent) for job in jobs)
    return next((code for code in codes if code > 128), 0)


def carry_out(job: Job, experiment: str, folder: Path) -> int:
    """Do the job unless another process has, and return the exit code."""
    with (
        job.lock(folder),
        job.log(folder).open("w", buffering=1, encoding="utf-8") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        try:
            client = Store.locate().connect()
            if job.tags and finished_jobs(client, job.fingerprint):
                return 0
            _check(job, client)
            flags = _bookkeeping(job, experiment, folder, client)
            # A test of a fine-tuned model has its checkpoint in place of the starting weights.
            own = (a for a in job.arguments if not (job.training and a.startswith("--weights=")))
            return main([job.command, *own, *flags])
        except InputError as error:
            print(f"pagnn {job.command}: error: {error}")
        except Exception:  # A user's own network may raise anything.
            traceback.print_exc()
        return 1


def _check(job: Job, client: MlflowClient) -> None:
    """Refuse what would file a wrong result under the job's fingerprint."""
    if job.training and not finished_jobs(client, job.training):
        raise InputError("The training that it tests has not finished.")
    now = job_for(job.arguments, parse_run, job.command == "fit", job.training, job.is_trial)
    if now.fingerprint != (job.candidate or job.fingerprint):
        raise InputError("Its config, code, weights or data changed after the study started.")


def _bookkeeping(job: Job, experiment: str, folder: Path, client: MlflowClient) -> list[str]:
    """The flags that say where the job is read from and recorded."""
    own = folder / job.fingerprint
    flags = ["--trainer.enable_progress_bar=false"]
    if job.command == "fit":
        flags += [f"--run.dir={own}", *["--then_test"] * (not job.is_trial)]
    flags += [f"--run.experiment={experiment}"] if job.tags else []
    if job.training:  # Its classes are those that the user's own config names.
        flags += [f"--ckpt_path={folder / job.training / BEST}", "--trust_checkpoint"]
        flags.append(f"--config={_settings_for_testing(job, folder)}")
    owner = run_id_in(own) if job.command == "fit" else None
    earlier = find_run(client, owner)
    # Of a run that the store has lost, nothing tells what has been done to its checkpoints.
    if owner and (not earlier or was_withdrawn(earlier) or not is_current(own, earlier)):
        set_aside(own)
    elif earlier and FINGERPRINT in earlier.data.tags:
        return flags  # It stays nested under the study that began it.
    return [*flags, f"--run.tags={json.dumps(job.tags | {FINGERPRINT: job.fingerprint})}"]


def _settings_for_testing(job: Job, folder: Path) -> Path:
    """A file of the job's whole data and task, or the checkpoint's would fill in what it omits."""
    config = parse_run(job.arguments)[0]
    if not config["weights"]:  # Starting weights have brought a policy other than the config's.
        del config["model"]["init_args"]["policy"]
    whole = {"data": config["data"], "model": {"init_args": config["model"]["init_args"]}}
    write_text(path := folder / f"{job.fingerprint}.yaml", json.dumps(whole, ensure_ascii=False))
    return path


if __name__ == "__main__":
    sys.exit(work_through(Path(sys.argv[1])))
