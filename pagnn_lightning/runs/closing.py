"""Closing a run: with its results if its work is done, and else by saying how to go on."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import traceback
from typing import TYPE_CHECKING

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.spike import TrainingSpikeException
from lightning.pytorch.plugins.environments import SLURMEnvironment

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.errors import InputError, NonFiniteError, print_warning
from pagnn_lightning.runs.record.folder import BEST, HEAT_MAPS, LAST
from pagnn_lightning.runs.record.measurements import (
    CONVERGENCE,
    COST,
    GROUP,
    TEST_SCORES,
    USER_SCORES,
    as_csv,
    users_as_csv,
)
from pagnn_lightning.runs.record.run import CHANGED, DIVERGED, OUTDATED, TrackedRun
from pagnn_lightning.runs.record.store import is_disk_full, without_password
from pagnn_lightning.runs.settings.messages import is_callback_or_profiler
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.runs.stopping import Stopped, StopRequest
from pagnn_lightning.runs.summary import print_summary, shown
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.cost import measure_cost
from pagnn_lightning.tasks.description import OPTIMIZATION

if TYPE_CHECKING:
    from pagnn_lightning.runs.command import Command

# A scheduler allows a stopped job little time, so it waits only this long for the store.
STOPPED_PATIENCE_S = 5.0
SIGNAL_EXIT_BASE = 128  # As in a shell, a signal's exit code is this plus its number.


def close_finished(command: "Command", run: TrackedRun, scores: dict[str, float]) -> None:
    """Add what the command has measured to its run, close that, and print a summary."""
    cli, stopwatch, step = command.cli, command.stopwatch, command.cli.trainer.global_step
    tags, tables = {}, {}
    if command.plan and step < command.plan.last_step:  # As by max_time or early stopping.
        tags[f"{CHANGED}steps"] = str(step)
    if stopwatch.seconds > 0:
        tags[f"{COST}training_s"] = f"{stopwatch.seconds:.4g}"
    if cli.trainer.loggers and stopwatch.points:
        tables[CONVERGENCE] = as_csv(stopwatch.columns())
    if cli.trainer.loggers and any(key.startswith("test/") for key in scores):
        tags |= {OUTDATED: "False"} | _cost_tags(cli)
        tables |= _test_tables(cli.model)
    if not run.is_borrowed:
        _save_picture(cli, run)

    trouble = run.close("FINISHED", cli.options.patience_s, tags, tables)
    print_summary(run, scores, cli.model, _files_written(command, run))
    start = command.best.starting_score
    if start is not None and command.best.best_model_score == start:
        print_warning(
            "No step did better on the validation set than the starting weights, which are kept."
        )
    if trouble:
        how = resume_command(cli, run) if command.plan else "this command again"
        raise InputError(f"{trouble} To record the results, run: {how}")


def _cost_tags(cli: PagnnCLI) -> dict[str, str]:
    try:
        cost = measure_cost(cli.model, cli.datamodule)
    except Exception as error:  # A user's policy may fail on one sample, and has its scores.
        print_warning(f"the cost can't be measured: {error}")
        return {}
    return {
        COST + name: str(value) if name == "flops" else f"{value:.3g}"
        for name, value in cost.items()
    }


def _test_tables(task: Task) -> dict[str, str]:
    """Each test sample's scores and each user's, as CSV by the artifacts' names."""
    tables = {}
    samples = {key: values.numpy() for key, values in task.test_scores.items()}
    if task.test_groups is not None:
        samples[GROUP] = task.test_groups.numpy()
    if samples:
        tables[TEST_SCORES] = as_csv(samples)
    if task.user_scores:
        tables[USER_SCORES] = users_as_csv(task.user_scores)
    return tables


def _save_picture(cli: PagnnCLI, run: TrackedRun) -> None:
    """Put a picture of the run's best weights in its folder, if its data can draw one."""
    policy = cli.model.policy
    try:
        if cli.command == "fit" and (run.folder / BEST).exists():
            read_saved(run.folder / BEST).load_into(policy)
        figure = cli.datamodule.describe().picture(policy)
        if figure is not None:
            with replacing(run.folder / HEAT_MAPS) as draft:
                figure.savefig(draft, format="png")
    except Exception as error:  # No picture is worth leaving a finished run open for.
        print_warning(f"the heat maps can't be drawn: {error}")


def _files_written(command: "Command", run: TrackedRun) -> dict[str, str]:
    """The summary's lines about files, by their labels."""
    lines = {}
    if command.plan is None:
        if command.cli.saved:
            lines["Checkpoint"] = shown(command.cli.saved.path)
        if command.writer.path:
            lines["Decisions"] = shown(command.writer.path)
        return lines
    for label, name in (("Best checkpoint", BEST), ("Last checkpoint", LAST)):
        if (run.folder / name).exists():
            lines[label] = shown(run.folder / name)
    return lines


def end_early(
    cli: PagnnCLI, run: TrackedRun | None, ending: BaseException, stop: StopRequest
) -> int:
    """Close the run, and return the exit code. An ending with no plain cause is raised again."""
    stopped_by = ending.signal if isinstance(ending, Stopped) else None
    if run:
        is_killed = stopped_by or isinstance(ending, KeyboardInterrupt | SystemExit)
        has_diverged = isinstance(ending, NonFiniteError) and not run.is_borrowed
        tags = {DIVERGED: "True"} if has_diverged else {}
        run.close("KILLED" if is_killed else "FAILED", STOPPED_PATIENCE_S, tags)
    if isinstance(ending, SystemExit):
        return SIGNAL_EXIT_BASE + (stop.number or signal.SIGINT)
    cause = _cause(ending)
    if not cause:
        raise ending
    if run:
        lines = [f"pagnn {cli.command}: {cause}"]
        if cli.command == "fit" and (run.folder / LAST).exists():
            lines += ["Resume from the last good checkpoint with:", f"  {resume_command(cli, run)}"]
        print(*lines, sep="\n", file=sys.stderr, flush=True)
        if stopped_by and stopped_by.name == "SIGUSR1":
            _requeue(cli)
    strategy = cli.trainer.strategy
    if isinstance(ending, Stopped | NonFiniteError):
        # Every rank has this exception. A launcher kills all once one exits, so they wait here
        # until the first rank has closed the run.
        strategy.barrier()
    elif run and strategy.launcher:  # The others would wait for this one, and then blame it.
        strategy.launcher.kill(signal.SIGKILL)
    return SIGNAL_EXIT_BASE + stopped_by if stopped_by else 1


def _cause(ending: BaseException) -> str | None:
    """The cause of an ending in one line, or None if the exception should be raised again."""
    if isinstance(ending, Stopped | NonFiniteError | TrainingSpikeException):
        return str(ending)
    if is_disk_full(ending):
        return "The disk is full, so the run has stopped; make room first."
    if isinstance(ending, InputError):
        return None  # The command prints it.
    file = traceback.extract_tb(ending.__traceback__)[-1].filename
    is_complaint = isinstance(ending, RuntimeError | ValueError) and is_callback_or_profiler(file)
    if is_complaint or isinstance(ending, MisconfigurationException | PermissionError):
        return " ".join(str(ending).split())
    return None


def _requeue(cli: PagnnCLI) -> None:
    environment = getattr(cli.trainer.strategy, "cluster_environment", None)
    if SLURMEnvironment.detect() and getattr(environment, "auto_requeue", True):
        job = os.environ["SLURM_JOB_ID"]
        if not shutil.which("scontrol") or subprocess.call(["scontrol", "requeue", job]):
            print(f"Could not requeue the SLURM job {job}.", file=sys.stderr)


def resume_command(cli: PagnnCLI, run: TrackedRun) -> str:
    words = ["pagnn", "fit", "--ckpt_path", shown(run.folder / LAST)]
    if cli.options.tracking_uri:
        words += ["--run.tracking_uri", without_password(cli.options.tracking_uri)]
    if cli.config.then_test:
        words.append("--then_test")
    config = cli.resolved_config()
    restored = {key: config.get(key) for key in ("model", "data", "trainer", *OPTIMIZATION)}
    if any(foreign_parts(restored)):
        words.append("--trust_checkpoint")
    return shlex.join(words)
