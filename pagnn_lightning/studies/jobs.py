"""The ``pagnn`` commands that a study takes, and the files that hand them to a worker."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.fingerprint import (
    digest,
    file_hash,
    scoring_settings,
    training_settings,
)
from pagnn_lightning.studies.report import write_text
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.description import run_params, training_params

# From a run's arguments to its whole config, its task, its data and the file of its --weights.
Parse = Callable[[Sequence[str]], tuple[dict[str, Any], Task, ChannelData, Path | None]]
_RECORDING = ("logger", "enable_checkpointing", "enable_autolog_hparams")


@dataclass(frozen=True)
class Job:
    """One command. Jobs with the same fingerprint have the same result, in whichever study.

    Attributes:
        fingerprint: A digest of the settings that decide its result.
        command: ``fit``, which also tests, or ``test``.
        arguments: Those settings.
        params: The parameters that its run has in MLflow.
        training: The fingerprint of the job whose best checkpoint it tests, if any.
        tags: Those of its run. A training that is wanted for its checkpoint alone has none.
        attempt: Tells this try's log from that of another command, which may run meanwhile.
    """

    fingerprint: str
    command: str
    arguments: list[str]
    params: dict[str, Any]
    training: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    attempt: str = ""

    def log(self, folder: Path) -> Path:
        """The output of this try."""
        return folder / f"{self.fingerprint}-{self.attempt}.log"

    def lock(self, folder: Path) -> BaseFileLock:
        """Held by the process that is doing it."""
        return FileLock(folder / f"{self.fingerprint}.lock")


def job_for(arguments: Sequence[str], parse: Parse, may_train: bool, training: str | None) -> Job:
    """What a run's arguments amount to, found without running it."""
    config, task, data, weights = parse(arguments)
    trains, trainer = may_train and task.policy.is_trainable, config["trainer"]
    devices = trainer["devices"]
    if trainer["num_nodes"] != 1 or (len(devices) if isinstance(devices, list) else devices) != 1:
        raise InputError("A study's runs take one device each; use more with --jobs or --slurm.")
    counts_epochs = trainer["max_epochs"] not in (None, -1)
    if trains and trainer["max_steps"] < 1 and not counts_epochs:
        raise InputError("Samples are streamed without end, so set trainer.max_steps above 0.")
    if off := [key for key in _RECORDING if trainer[key] is False]:
        raise InputError(f"A study reads its runs' records, so it needs trainer.{off[0]}.")

    params = run_params(task, data, config)
    origin: dict[str, Any] = {}
    if weights:
        params["weights"], origin["weights"] = config["weights"], file_hash(weights)
    if trains:
        params |= training_params(config, task)
        params |= {} if counts_epochs else {"steps": trainer["max_steps"]}
        origin |= training_settings(config, data)
    fingerprint = digest([training or origin, scoring_settings(config, data)])
    command = "fit" if trains and not training else "test"
    return Job(fingerprint, command, list(arguments), params, training)


def write_jobs(jobs: list[Job], experiment: str, folder: Path) -> Path:
    """Write one process's work to a file in the folder of the jobs' runs."""
    content = {"experiment": experiment, "jobs": [asdict(job) for job in jobs]}
    write_text(path := folder / f"{digest(content)}.json", json.dumps(content, indent=1))
    return path


def read_jobs(path: Path) -> tuple[list[Job], str]:
    """The jobs in such a file, and their experiment."""
    content = json.loads(path.read_text("utf-8"))
    return [Job(**fields) for fields in content["jobs"]], content["experiment"]
