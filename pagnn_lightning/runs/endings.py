"""Closing a run that ends before its work is done, and saying how to go on."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import traceback

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.spike import TrainingSpikeException
from lightning.pytorch.plugins.environments import SLURMEnvironment

from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.errors import InputError, NonFiniteError
from pagnn_lightning.runs.record.folder import LAST
from pagnn_lightning.runs.record.run import DIVERGED, TrackedRun
from pagnn_lightning.runs.record.store import is_disk_full, without_password
from pagnn_lightning.runs.settings.messages import is_asked_for
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.runs.stopping import Stopped, StopRequest
from pagnn_lightning.runs.summary import shown
from pagnn_lightning.tasks.description import OPTIMIZATION

# A scheduler allows a stopped job little time, so it waits only this long for the store.
STOPPED_PATIENCE_S = 5.0


def end_early(
    cli: PagnnCLI, run: TrackedRun | None, ending: BaseException, stop: StopRequest
) -> int:
    """Close the run, and return the exit code. An ending with no plain cause is raised again."""
    stopped_by = ending.signal if isinstance(ending, Stopped) else None
    if run:
        is_killed = stopped_by or isinstance(ending, KeyboardInterrupt | SystemExit)
        tags = (
            {DIVERGED: "True"} if isinstance(ending, NonFiniteError) and not run.is_borrowed else {}
        )
        run.close("KILLED" if is_killed else "FAILED", STOPPED_PATIENCE_S, tags)
    if isinstance(ending, SystemExit):
        return 128 + (stop.number or signal.SIGINT)
    if not (cause := _cause(ending)):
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
        # All ranks end so. A launcher kills them once one exits, so they wait for the run to close.
        strategy.barrier()
    elif run and strategy.launcher:  # The others would wait for this one, and then blame it.
        strategy.launcher.kill(signal.SIGKILL)
    return 128 + stopped_by if stopped_by else 1


def _cause(ending: BaseException) -> str | None:
    """One line, if a traceback would add nothing."""
    if isinstance(ending, Stopped | NonFiniteError | TrainingSpikeException):
        return str(ending)
    if is_disk_full(ending):
        return "The disk is full, so the run has stopped; make room first."
    if isinstance(ending, InputError):
        return None  # The command prints it.
    file = traceback.extract_tb(ending.__traceback__)[-1].filename
    is_complaint = isinstance(ending, RuntimeError | ValueError) and is_asked_for(file)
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
    words += ["--then_test"] * cli.config.then_test
    config = cli.resolved_config()
    foreign = foreign_parts({k: config.get(k) for k in ("model", "data", "trainer", *OPTIMIZATION)})
    return shlex.join(words + ["--trust_checkpoint"] * any(foreign))
