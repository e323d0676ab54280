"""Serving a store in MLflow's UI, on this machine alone."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.client import binned_runs
from pagnn_lightning.runs.record.embedded import ARTIFACTS
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.record.refresh import refresh_studies

HOST, PORT = "127.0.0.1", 5000
PORT_FILE = "ui.port"  # In the store's folder: the port that it was last served on.
POLL_S = 2.0


def last_port(store: Store) -> int:
    """The port that the store was last served on, or else the default."""
    try:
        return int((store.folder / PORT_FILE).read_text())
    except (OSError, ValueError):
        return PORT


def claim_port(store: Store, port: int) -> None:
    """Check that the port is free, and remember it for the links that later studies print."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"Port {port} is not free; choose another with --port.") from error
    with suppress(OSError):  # A store that is read-only can still be shown.
        store.folder.mkdir(exist_ok=True)
        (store.folder / PORT_FILE).write_text(str(port))


def ui_address(store: Store, port: int | None = None) -> str | None:
    """Where a browser finds the store's UI. That of Databricks is not known."""
    if store.uri.startswith("http"):
        return store.without_credentials.rstrip("/")
    if store.is_server:
        return None
    return f"http://{HOST}:{port or last_port(store)}"


def serve(store: Store, client: MlflowClient, port: int) -> int:
    """Run the server until it is told to stop, and return the exit code.

    A run that is deleted or restored meanwhile leaves or rejoins its study.
    """
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    command += ["--backend-store-uri", store.address, "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", (store.folder / ARTIFACTS).as_uri()]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    stop, binned = StopRequest(), binned_runs(client)
    sys.stdout.flush()
    with stop.listening(), subprocess.Popen(command, env=environment) as server:
        try:
            while server.poll() is None and not stop.number:
                time.sleep(POLL_S)
                with suppress(MlflowException):  # A busy database is asked again.
                    now_binned = binned_runs(client)
                    if now_binned != binned:
                        refresh_studies(store, client)
                        binned = now_binned
        finally:
            server.terminate()
    return 0 if stop.number else server.returncode
