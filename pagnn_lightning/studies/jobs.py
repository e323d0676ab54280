"""The ``pagnn`` commands that a study takes, and the files that hand them to a worker."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from filelock import BaseFileLock, FileLock

from pagnn_lightning.checkpoints.saved import REGISTRY
from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.traits import is_trainable
from pagnn_lightning.runs.identify import (
    file_hash,
    files_behind,
    identify,
    inputs_of,
    on_validation_set,
    scoring_best_of,
    scoring_weights,
    trained,
)
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.studies.released import is_as_released, released_fingerprint
from pagnn_lightning.studies.reports.report import write_text
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.description import run_params, training_params

# From a run's arguments to its whole config, its task, its data and the file of its --weights.
Parse = Callable[[Sequence[str]], tuple[dict[str, Any], Task, SampledData, Path | None]]
MAX_CONFIG_BYTES = 100_000  # A larger file is data.
_RECORDING = ("logger", "enable_checkpointing", "enable_autolog_hparams")


class Order(NamedTuple):
    """What a study asks for. The fields are the arguments of :func:`job_for`."""

    arguments: tuple[str, ...]
    may_train: bool
    training: tuple[str, str] | None
    is_trial: bool


@dataclass(frozen=True)
class Job:
    """One command. Jobs with the same fingerprint have the same result, in whichever study.

    Attributes:
        fingerprint: That of its run's identity. A search's is a digest of all its candidates.
        command: ``fit``, which also tests, or ``test``. A trial's is ``fit`` or ``validate``.
        arguments: Those settings.
        params: The parameters that its run has in MLflow.
        training: The fingerprint of the job whose best checkpoint it tests, if any.
        tags: Those of its run. A training that is wanted for its checkpoint alone has none.
        attempt: Tells this try's log from that of another command, which may run meanwhile.
        quantities: The metrics that its task declares, as plain data.
        monitor: The one of them that its task chooses checkpoints by.
        given: The settings that decide what its policy is given.
        released: The fingerprint that it had in release 0.1.0, if it still gives that result.
        inputs: The files that its settings and its fingerprint were read from.
        is_trial: Whether it is only validated, for a search to choose by.
        candidates: For a search, the tests of which it runs the one whose trial has won.
        trial: For a candidate, the fingerprint of its trial.
        chosen: For a candidate, its searched flags in words.
        candidate: For a search that has chosen, the fingerprint of its winner.
    """

    fingerprint: str
    command: str
    arguments: list[str]
    params: dict[str, Any]
    training: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    attempt: str = ""
    quantities: dict[str, dict[str, Any]] = field(default_factory=dict)
    monitor: str = ""
    given: dict[str, Any] = field(default_factory=dict)
    released: str = ""
    inputs: list[str] = field(default_factory=list)
    is_trial: bool = False
    candidates: list["Job"] = field(default_factory=list)
    trial: str = ""
    chosen: str = ""
    candidate: str = ""

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Job":
        """From JSON, which has made lists of the ranges among its parameters."""
        params = {k: tuple(v) if k.startswith("range.") else v for k, v in fields["params"].items()}
        return cls(**fields | {"params": params})

    @property
    def run_fingerprint(self) -> str:
        """That of the run which does it."""
        return self.candidate or self.fingerprint

    def log(self, folder: Path) -> Path:
        """The output of this try."""
        return folder / f"{self.fingerprint}-{self.attempt}.log"

    def lock(self, folder: Path) -> BaseFileLock:
        """Held by the process that is doing it."""
        return FileLock(folder / f"{self.fingerprint}.lock")


def job_for(
    arguments: Sequence[str],
    parse: Parse,
    may_train: bool,
    training: tuple[str, str] | None,
    is_trial: bool = False,
) -> Job:
    """What a run's arguments amount to, found without running it.

    Args:
        arguments: Those of its command.
        parse: Reads them.
        may_train: Whether a policy that can be trained is.
        training: If it tests another job's checkpoint, that job's ``fingerprint`` and ``released``.
        is_trial: Whether it is only validated.
    """
    config, task, data, weights = parse(arguments)
    trains, trainer = may_train and is_trainable(task.policy), config["trainer"]
    devices = trainer["devices"]
    if trainer["num_nodes"] != 1 or (len(devices) if isinstance(devices, list) else devices) != 1:
        raise InputError("A study's runs take one device each; use more with --jobs or --slurm.")
    counts_epochs = trainer["max_epochs"] not in (None, -1)
    if trains and trainer["max_steps"] < 1 and not counts_epochs:
        raise InputError("Samples are streamed without end, so set trainer.max_steps above 0.")
    if is_trial and trainer["limit_val_batches"] == 0:
        raise InputError("A search chooses on the validation set, so it needs validation.")
    if off := [key for key in _RECORDING if trainer[key] is False]:
        raise InputError(f"A study reads its runs' records, so it needs trainer.{off[0]}.")

    if local := [part for part in foreign_parts(config) if part.startswith("__main__.")]:
        raise InputError(
            f"A run has its own process, which can't import {local[0]}; define it in a module."
        )

    params = run_params(task, data, config)
    if weights:
        params["weights"] = config["weights"]
    if trains:
        params |= training_params(config, task)
        params |= {} if counts_epochs else {"steps": trainer["max_steps"]}

    identity, weights_hash = identify(config, task, data), file_hash(weights) if weights else None
    tested, tested_as_released = training or (None, "")
    released = ""
    could_be_released = is_as_released(identity, trains) and (tested_as_released or not tested)
    if could_be_released and isinstance(data, ChannelData):
        released = released_fingerprint(config, data, weights_hash, trains, tested_as_released)
    if released and is_trial:
        released = digest(
            ["trial", released, data.samples(Split.VAL), trainer["limit_val_batches"]]
        )

    if tested:
        command, identity = "test", scoring_best_of(identity, tested)
    elif trains:
        command, identity = "fit", trained(identity, weights_hash)
    elif is_trial:
        command = "validate"
        identity = scoring_weights(on_validation_set(identity, config, data), weights_hash)
    else:
        command, identity = "test", scoring_weights(identity, weights_hash)

    inputs = [*files_behind(config, task), *filter(None, [weights]), *_files_named(arguments)]
    is_registered = str(config["weights"]).startswith(REGISTRY)  # An alias may move.
    return Job(
        identity.fingerprint,
        command,
        list(arguments),
        params,
        tested,
        quantities={name: quantity.as_stored() for name, quantity in task.declared().items()},
        monitor=task.monitor.removeprefix("val/"),
        given=inputs_of(identity, task),
        released=released,
        inputs=[*map(str, inputs), *([REGISTRY] if is_registered else [])],
        is_trial=is_trial,
    )


def _files_named(arguments: Sequence[str]) -> list[Path]:
    """Configs and any other file in a flag, and those that such configs name in turn."""
    shipped = shipped_configs()
    found: list[Path] = []
    waiting: list[tuple[Any, Path]] = [(a.partition("=")[2] or a, Path()) for a in arguments]
    while waiting:
        value, folder = waiting.pop()
        if isinstance(value, str) and value.startswith(("{", "[")):
            with suppress(yaml.YAMLError):
                value = yaml.safe_load(value)
        if isinstance(value, dict | list):
            parts = value.values() if isinstance(value, dict) else value
            waiting += [(part, folder) for part in parts]
        elif isinstance(value, str):
            short = value.removesuffix(".yaml").removeprefix("configs/")
            found += [shipped[short]] if short in shipped else []
            places = (base / os.path.expanduser(value) for base in (folder, Path()))  # noqa: PTH111
            for path in filter(os.path.isfile, places):
                if not any(map(path.samefile, found)):
                    found.append(path)
                    with suppress(InputError):
                        is_small = path.stat().st_size < MAX_CONFIG_BYTES
                        waiting.append((is_small and read_config(str(path)), path.parent))
    return found


def write_jobs(jobs: list[Job], experiment: str, folder: Path) -> Path:
    """Write one process's work to a file in the folder of the jobs' runs."""
    content = {"experiment": experiment, "jobs": [asdict(job) for job in jobs]}
    write_text(path := folder / f"{digest(content)}.json", json.dumps(content, indent=1))
    return path


def read_jobs(path: Path) -> tuple[list[Job], str]:
    """The jobs in such a file, and their experiment."""
    content = json.loads(path.read_text("utf-8"))
    return [Job.of(fields) for fields in content["jobs"]], content["experiment"]
