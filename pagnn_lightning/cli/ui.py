"""``pagnn ui``: MLflow's UI on the project's store."""

import argparse
import os
import socket
import sys

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.tracking.embedded import ARTIFACTS
from pagnn_lightning.tracking.store import Store

HOST = "127.0.0.1"


def main(command: str, arguments: list[str]) -> None:
    """Serve the runs on this machine alone, until Ctrl-C."""
    parser = argparse.ArgumentParser("pagnn ui", description=main.__doc__)
    parser.add_argument("--port", type=int, default=5000)
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    check_range("--port", options.port, 1, 65535)
    store = Store.locate(options.tracking_uri)
    store.connect()
    if store.is_server:
        print(f"The runs are on a server, which has its own UI: {store}")
        return
    try:
        socket.create_server((HOST, options.port)).close()
    except OSError as error:
        raise InputError(f"Port {options.port} is not free; choose another with --port.") from error

    print(f"Serving {store} at http://{HOST}:{options.port} (Ctrl-C stops it)")
    print('MLflow opens in its GenAI view; the runs are under "Model training".', flush=True)
    server = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(options.port)]
    server += ["--backend-store-uri", store.address, "--workers", "1", "--no-serve-artifacts"]
    server += ["--default-artifact-root", (store.folder / ARTIFACTS).as_uri()]
    os.execve(sys.executable, server, os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})
