"""``pagnn ui``: MLflow's UI on the project's store."""

import argparse
import os
import socket
import subprocess
import sys
import time
from contextlib import nullcontext, suppress

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.runs.record.client import binned_runs
from pagnn_lightning.runs.record.embedded import ARTIFACTS
from pagnn_lightning.runs.record.store import Store, cause_of
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.record.stored import refresh
from pagnn_lightning.studies.record.versions import latest_parents, parent_runs
from pagnn_lightning.studies.record.views import links
from pagnn_lightning.studies.running.campaign import parents_lock

HOST, PORT = "127.0.0.1", 5000
PORT_FILE = "ui.port"  # In the store's folder: the port that it was last served on.
LOOK_INTERVAL_S = 2.0


def main(command: str, arguments: list[str]) -> int:
    """Serve the runs on this machine alone, until Ctrl-C."""
    parser = argparse.ArgumentParser("pagnn ui", description=main.__doc__)
    parser.add_argument("--port", type=int, help=f"default: this store's last one, or {PORT}")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    store = Store.locate(options.tracking_uri)
    port = _last_port(store) if options.port is None else options.port
    check_range("--port", port, 1, 65535)
    client = store.connect()
    if store.is_server:
        print(f"The runs are on a server, which has its own UI: {store}")
    else:
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            raise InputError(f"Port {port} is not free; choose another with --port.") from error
        with suppress(OSError):  # A store that is read-only can still be shown.
            store.folder.mkdir(exist_ok=True)
            (store.folder / PORT_FILE).write_text(str(port))
        print(f"Serving {store} at http://{HOST}:{port} (Ctrl-C stops it)")
    for parent in refresh_studies(store, client):
        print_links(store, parent, port)
    return 0 if store.is_server else _serve(store, client, port)


def print_links(store: Store, parent: Run, port: int | None = None) -> None:
    """Those to a study's views. ``port`` is that of a UI on this machine which is running."""
    if store.uri.startswith("http"):
        address, condition = store.without_credentials.rstrip("/"), ""
    elif store.is_server:  # Databricks has a UI of its own.
        return
    else:
        address = f"http://{HOST}:{port or _last_port(store)}"
        condition = "" if port else ", while `pagnn ui` runs"
    print(f"{parent.info.run_name} in MLflow{condition}:")
    for name, link in links(parent, f"{address}/").items():
        print(f"  {name:8}{link}", flush=True)


def refresh_studies(
    store: Store, client: MlflowClient, experiments: list[str] | None = None
) -> list[Run]:
    """Bring the studies up to date with their runs, and return their parent runs."""
    lock = parents_lock(store)
    parents = []
    for parent in latest_parents(parent_runs(client, experiments)):
        try:
            with FileLock(lock) if lock.parent.is_dir() else nullcontext():
                parent = refresh(client, client.get_run(parent.info.run_id))
        except (MlflowException, OSError) as error:  # Such as a store that is read-only.
            name, cause = parent.info.run_name, cause_of(error)
            print(f"Warning: {name} can't be brought up to date: {cause}", file=sys.stderr)
        parents.append(parent)
    return parents


def _serve(store: Store, client: MlflowClient, port: int) -> int:
    """Run the server. A run that is deleted or restored meanwhile leaves or rejoins its study."""
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    command += ["--backend-store-uri", store.address, "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", (store.folder / ARTIFACTS).as_uri()]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    stop, binned = StopRequest(), binned_runs(client)
    sys.stdout.flush()
    with stop.listening(), subprocess.Popen(command, env=environment) as server:
        try:
            while server.poll() is None and not stop.number:
                time.sleep(LOOK_INTERVAL_S)
                with suppress(MlflowException):  # A busy database is asked again.
                    if (now := binned_runs(client)) != binned:
                        refresh_studies(store, client)
                        binned = now
        finally:
            server.terminate()
    return 0 if stop.number else server.returncode


def _last_port(store: Store) -> int:
    try:
        return int((store.folder / PORT_FILE).read_text())
    except (OSError, ValueError):
        return PORT
