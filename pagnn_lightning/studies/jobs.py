"""The ``pagnn`` commands that a study takes, and the files that hand them to a worker."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from filelock import BaseFileLock, FileLock

from pagnn_lightning.checkpoints.saved import REGISTRY
from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.data.sampled import SampledData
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
from pagnn_lightning.studies.released import (
    is_as_released,
    released_fingerprint,
    released_trial_fingerprint,
)
from pagnn_lightning.studies.reports.report import write_text
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.description import run_params, training_params

# From a run's arguments to its whole config, its task, its data and the file of its --weights.
Parse = Callable[[Sequence[str]], tuple[dict[str, Any], Task, SampledData, Path | None]]
MAX_CONFIG_BYTES = 100_000  # A larger file is data.
_RECORDING = ("logger", "enable_checkpointing", "enable_autolog_hparams")


class JobRequest(NamedTuple):
    """What a study asks to run. :func:`job_for` takes these fields, and turns them into a job."""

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
        arguments: The command's arguments, of which the first names its config.
        params: The parameters that its run has in MLflow.
        training: The fingerprint of the job whose best checkpoint it tests, if any.
        tags: Those of its run. A training that is wanted for its checkpoint alone has none.
        attempt: A random token in its log's name, since another command may try it meanwhile.
        quantities: The metrics that its task declares, as plain data.
        monitor: The one of them that its task chooses checkpoints by.
        given: The settings that decide its policy's input, such as the link and the test set.
        released: The fingerprint that it had in release 0.1.0, if it still gives that result.
        inputs: The files that its settings and its fingerprint were read from.
        account: How its data was read, if that is from a file.
        is_trial: Whether it is only validated, for a search to choose by.
        candidates: For a search, a test for each trial. Only that of the best trial is run.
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
    account: str | None = None
    is_trial: bool = False
    candidates: list["Job"] = field(default_factory=list)
    trial: str = ""
    chosen: str = ""
    candidate: str = ""

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Job":
        """From JSON, which has made lists of the ranges among its parameters."""
        params = dict(fields["params"])
        for key in params:
            if key.startswith("range."):
                params[key] = tuple(params[key])
        return cls(**fields | {"params": params})

    @property
    def own_training(self) -> str | None:
        """The fingerprint of the training that it is or that it tests, if there is one."""
        return self.fingerprint if self.command == "fit" else self.training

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
    trains = may_train and is_trainable(task.policy)
    _check_fits_a_study(config, trains, is_trial)

    params = run_params(task, data, config)
    if weights:
        params["weights"] = config["weights"]
    if trains:
        params |= training_params(config, task)
        if not _counts_epochs(config):
            params["steps"] = config["trainer"]["max_steps"]

    identity = identify(config, task, data)
    weights_hash = file_hash(weights) if weights else None
    # The fingerprints of the training whose checkpoint it tests: today's, and that of 0.1.0.
    tested, tested_as_released = training or (None, "")
    tests_a_newer_training = bool(tested) and not tested_as_released
    has_same_result = is_as_released(identity, trains) and not tests_a_newer_training
    released = ""
    if has_same_result and isinstance(data, ChannelData):
        released = released_fingerprint(config, data, weights_hash, trains, tested_as_released)
        if is_trial:
            released = released_trial_fingerprint(released, config, data)

    if tested:
        command, identity = "test", scoring_best_of(identity, tested)
    elif trains:
        command, identity = "fit", trained(identity, weights_hash)
    elif is_trial:
        command = "validate"
        identity = scoring_weights(on_validation_set(identity, config, data), weights_hash)
    else:
        command, identity = "test", scoring_weights(identity, weights_hash)

    inputs = [str(path) for path in files_behind(config, task) + _files_named(arguments)]
    if weights:
        inputs.append(str(weights))
    if str(config["weights"]).startswith(REGISTRY):
        inputs.append(REGISTRY)  # It is no file, so the job is never cached: an alias may move.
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
        inputs=inputs,
        account=data.describe().account(),
        is_trial=is_trial,
    )


def _counts_epochs(config: dict[str, Any]) -> bool:
    return config["trainer"]["max_epochs"] not in (None, -1)


def _check_fits_a_study(config: dict[str, Any], trains: bool, is_trial: bool) -> None:
    """Refuse settings that a plain command takes, but a study's worker can't."""
    trainer = config["trainer"]
    devices = trainer["devices"]
    device_count = len(devices) if isinstance(devices, list) else devices
    if trainer["num_nodes"] != 1 or device_count != 1:
        raise InputError("A study's runs take one device each; use more with --jobs or --slurm.")
    if trains and trainer["max_steps"] < 1 and not _counts_epochs(config):
        raise InputError("Samples are streamed without end, so set trainer.max_steps above 0.")
    if is_trial and trainer["limit_val_batches"] == 0:
        raise InputError("A search chooses on the validation set, so it needs validation.")
    for key in _RECORDING:
        if trainer[key] is False:
            raise InputError(f"A study reads its runs' records, so it needs trainer.{key}.")
    for part in foreign_parts(config):
        if part.startswith("__main__."):
            raise InputError(
                f"A run has its own process, which can't import {part}; define it in a module."
            )


def _files_named(arguments: Sequence[str]) -> list[Path]:
    """Configs and any other file in a flag, and those that such configs name in turn."""
    shipped, found = shipped_configs(), list[Path]()

    def visit(value: Any, folder: Path) -> None:
        for text in _texts_in(value):
            short_name = text.removesuffix(".yaml").removeprefix("configs/")
            if short_name in shipped:
                found.append(shipped[short_name])
            # Unlike pathlib's, these functions take any text.
            places = [base / os.path.expanduser(text) for base in (folder, Path())]  # noqa: PTH111
            for path in filter(os.path.isfile, places):
                if not any(path.samefile(known) for known in found):
                    found.append(path)
                    if path.stat().st_size < MAX_CONFIG_BYTES:
                        with suppress(InputError):  # It is no config.
                            visit(read_config(str(path)), path.parent)

    for argument in arguments:
        _, _, value = argument.partition("=")  # Without "=", the argument itself may be a value.
        visit(value or argument, Path())
    return found


def _texts_in(value: Any) -> Iterator[str]:
    """Each text within a setting, also where a flag spells out a mapping or a list."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(yaml.YAMLError):
            value = yaml.safe_load(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _texts_in(part)
    elif isinstance(value, str):
        yield value


def write_jobs(jobs: list[Job], experiment: str, folder: Path) -> Path:
    """Write one process's work to a file in the folder of the jobs' runs."""
    content = {"experiment": experiment, "jobs": [asdict(job) for job in jobs]}
    path = folder / f"{digest(content)}.json"
    write_text(path, json.dumps(content, indent=1))
    return path


def read_jobs(path: Path) -> tuple[list[Job], str]:
    """The jobs in such a file, and their experiment."""
    content = json.loads(path.read_text("utf-8"))
    return [Job.of(fields) for fields in content["jobs"]], content["experiment"]
