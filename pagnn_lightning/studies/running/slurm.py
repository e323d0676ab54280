"""Running commands as a SLURM array, through submitit."""

import getpass
import math
import os
import re
import shlex
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError, import_extra
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.running.launch import Command, run_locally

# The queue is asked at growing intervals, since a cluster's controller serves all its users.
FIRST_POLL_S, LONGEST_POLL_S = 2.0, 30.0
MAX_TIME_LIMITS = 10  # So that a job which can't save, such as a test, does not return for ever.
DEFAULTS = ["job_name=pagnn-study", "time=240", "cpus_per_task=1"]
_COUNTS = ("nodes", "ntasks_per_node", "array_parallelism", "signal_delay_s")
_SET_BY_THE_STUDY = ("array", "signal", "wait", "wrap")


def slurm_executor(folder: Path, jobs: int | None, pairs: list[str]) -> Any:
    """A submitit executor with these ``KEY=VALUE`` options. It submits nothing yet."""
    limit = [f"array_parallelism={jobs}"] if jobs else []
    options = parse_options([*DEFAULTS, *limit, *pairs])
    submitit = import_extra("submitit", "slurm")
    try:
        executor = submitit.SlurmExecutor(folder, max_num_timeout=MAX_TIME_LIMITS)
    except RuntimeError as error:
        raise InputError("--slurm needs SLURM's srun and sbatch on the path.") from error
    for_sbatch: dict[str, Any] = {} if "no_requeue" in options else {"requeue": True}
    for key, value in options.items():
        try:
            executor.update_parameters(**{key: value})
        except ValueError:  # Not one of submitit's, so sbatch is its judge.
            for_sbatch[key] = value
    executor.update_parameters(additional_parameters=for_sbatch)
    return executor


def parse_options(pairs: list[str]) -> dict[str, Any]:
    """Options as they are typed for sbatch, in the types that submitit needs."""
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        key = key.replace("-", "_")
        if not equals:
            raise InputError(f"--slurm takes KEY=VALUE pairs, such as partition=gpu, not {pair}.")
        if key in _SET_BY_THE_STUDY:
            raise InputError(f"A study sets SLURM's {key} itself.")
        if key in _COUNTS and not value.isdecimal():
            raise InputError(f"--slurm {key} must be a whole number, but is {value}.")
        if key in ("setup", "teardown"):
            options[key] = [*options.get(key, []), value]
        elif value.lower() == "false" and key != "use_srun":
            options.pop(key, None)
        elif value.lower() in ("true", "false"):
            options[key] = value.lower() == "true"
        elif key == "time":
            options[key] = minutes(value)
        elif key == "srun_args":
            options[key] = shlex.split(value)
        else:
            options[key] = int(value) if key in _COUNTS else value
    return options


def minutes(limit: str) -> int:
    """A time limit in any of sbatch's forms, rounded up as it does. 0 is no limit."""
    if limit.upper() in ("UNLIMITED", "INFINITE"):
        return 0
    match = re.fullmatch(r"(?:(?P<days>\d+)-)?(?P<clock>\d+(?::\d+){0,2})", limit)
    if not match:
        raise InputError(f"--slurm time must be minutes, H:M:S or D-H:M:S, but is {limit}.")
    clock = [int(field) for field in match["clock"].split(":")]
    starts_with_hours = match["days"] or len(clock) == 3
    units_s = [3600, 60, 1] if starts_with_hours else [60, 1]
    seconds = sum(field * unit for field, unit in zip(clock, units_s, strict=False))
    return 24 * 60 * int(match["days"] or 0) + math.ceil(seconds / 60)


def run_on_slurm(
    commands: list[Command], stop: StopRequest, executor: Any, environment: dict[str, str]
) -> Iterator[int]:
    """Submit one array, and yield each command's index as it leaves the queue.

    submitit takes a job for done once it has exited, though a pre-empted one will run again.
    """
    os.environ.update(environment)  # sbatch passes on its own.
    try:
        running = dict(enumerate(executor.map_array(_Requeued(), commands)))
    except import_extra("submitit.core.utils", "slurm").FailedJobError as error:
        raise InputError(f"SLURM refused the array: {' '.join(str(error).split())}") from error
    started = asked = time.monotonic()
    try:
        while running and not stop.number:
            time.sleep(FIRST_POLL_S)
            interval_s = min((asked - started) / 20, LONGEST_POLL_S)
            if time.monotonic() - asked < interval_s:
                continue
            asked, queued = time.monotonic(), _queued_jobs()
            for index, job in list(running.items()):
                if queued is not None and job.job_id not in queued:
                    del running[index]
                    yield index
    finally:
        for job in running.values():
            job.cancel(check=False)


def _queued_jobs() -> list[str] | None:
    """The user's jobs that are waiting or running, or None if the controller does not answer."""
    query = ["squeue", "--all", "--array", "--noheader", "--format=%i"]
    # Variables such as SQUEUE_STATES, which people set for their own view, would hide jobs.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    answer = subprocess.run(
        [*query, f"--user={getpass.getuser()}"], stdout=subprocess.PIPE, text=True, env=plain
    )
    return None if answer.returncode else answer.stdout.split()


class _Requeued:
    """The body of one SLURM job: it runs a command, and passes on any signal to stop.

    At a time limit submitit calls :meth:`checkpoint`, which submits the same command again.
    """

    def __call__(self, command: Command) -> None:
        stop = StopRequest()
        with stop.listening():  # SLURM may signal this process alone, so it passes the stop on.
            list(run_locally([command], stop, 1, dict(os.environ)))
        if stop.number in (signal.SIGUSR1, signal.SIGUSR2):
            signal.raise_signal(stop.number)  # Now for submitit's handler.

    def checkpoint(self, command: Command) -> Any:
        return import_extra("submitit", "slurm").helpers.DelayedSubmission(self, command)
