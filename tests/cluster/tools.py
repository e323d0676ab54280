import os
import shutil
import socket
import sys
import tempfile
import time
from pathlib import Path

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.cli.main import main
from tests.helpers import TINY

FIT = ["fit", "--config=precoding/pagnn", *TINY, "--model.policy.width=4"]


def exit_with(arguments, variables):
    os.environ.update(variables)
    sys.exit(main(arguments))


def wait_for(condition, timeout_s=180, interval_s=0.05):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(interval_s)
    return result


def saved_step(folder):
    last = Path(folder, "last.ckpt")
    return read_saved(last).record["step"] if last.exists() else 0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serve_mlflow(start, *flags, **variables):
    """A plain `mlflow server` on a copy of the project's empty store. Returns its address."""
    port, variables = free_port(), {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **variables}
    folder = Path(tempfile.mkdtemp(dir=".."))  # The server would misread the project's name.
    database = shutil.copy("mlruns/mlflow.db", folder)
    flags = (*flags, "--host=127.0.0.1", f"--port={port}", "--workers=1")
    store = f"--backend-store-uri=sqlite:///{Path(database).resolve()}"
    start("mlflow", "server", store, *flags, cwd=folder, env=os.environ | variables)
    wait_for(lambda: is_listening(port))
    return f"http://127.0.0.1:{port}"
