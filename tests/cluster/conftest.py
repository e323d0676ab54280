"""Real processes for the slow checks."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.cluster.tools import exit_with, wait_for


@pytest.fixture
def start(project, monkeypatch):
    """Start a command in its own process group, with its output in `process.log`."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    started = []

    def start(*command, **options):
        log = project.parent / f"process-{len(started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [*map(str, command)], stdout=file, stderr=file, start_new_session=True, **options
            )
        process.log = log
        started.append(process)
        return process

    yield start
    for process in reversed(started):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(process.args, process.log.read_text()[-3000:], sep="\n")


@pytest.fixture
def isolated(start):
    """A command prefix for a network with loopback alone: torch and SLURM listen on any address."""
    if os.geteuid() != 0 or not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        return []
    holder = start(
        "unshare", "--net", "sh", "-c", "ip link set lo up && echo up && exec sleep 1800"
    )
    wait_for(lambda: holder.log.read_text() or holder.poll() is not None)
    return ["nsenter", f"--target={holder.pid}", "--net"] if holder.poll() is None else []


@pytest.fixture
def fork(project):
    """Run `pagnn` in a new process that skips the seconds of imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["pagnn_lightning.runs.command", "mlflow.store.tracking.sqlalchemy_store", "torch._dynamo"]
    )
    started = []

    def fork(*arguments, **variables):
        process = context.Process(target=exit_with, args=([*arguments], variables))
        process.start()
        started.append(process)
        return process

    yield fork
    for process in started:
        process.kill()
