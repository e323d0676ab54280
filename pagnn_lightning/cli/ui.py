"""``pagnn ui``: MLflow's UI on the project's store."""

import argparse
import os
import socket
import sys

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.studies.parent import PLAN, latest_parents, show, stored_study
from pagnn_lightning.studies.summaries import study_tables
from pagnn_lightning.studies.views import has_views, links
from pagnn_lightning.tracking.client import search
from pagnn_lightning.tracking.embedded import ARTIFACTS
from pagnn_lightning.tracking.store import Store, cause_of

HOST, PORT = "127.0.0.1", 5000


def main(command: str, arguments: list[str]) -> None:
    """Serve the runs on this machine alone, until Ctrl-C."""
    parser = argparse.ArgumentParser("pagnn ui", description=main.__doc__)
    parser.add_argument("--port", type=int, default=PORT)
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    check_range("--port", options.port, 1, 65535)
    store = Store.locate(options.tracking_uri)
    client = store.connect()
    if store.is_server:
        print(f"The runs are on a server, which has its own UI: {store}")
        _link_studies(store, client, options.port)
        return
    try:
        socket.create_server((HOST, options.port)).close()
    except OSError as error:
        raise InputError(f"Port {options.port} is not free; choose another with --port.") from error

    print(f"Serving {store} at http://{HOST}:{options.port} (Ctrl-C stops it)")
    print('MLflow opens in its GenAI view; the runs are under "Model training".', flush=True)
    _link_studies(store, client, options.port)
    server = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(options.port)]
    server += ["--backend-store-uri", store.address, "--workers", "1", "--no-serve-artifacts"]
    server += ["--default-artifact-root", (store.folder / ARTIFACTS).as_uri()]
    os.execve(sys.executable, server, os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})


def print_links(store: Store, parent: Run, port: int | None = None) -> None:
    """Those to a study's views. ``port`` is that of a UI on this machine which is running."""
    is_remote = store.uri.startswith("http")
    address = str(store).rstrip("/") if is_remote else f"http://{HOST}:{port or PORT}"
    if store.is_server and not is_remote:  # Databricks has a UI of its own.
        return
    print(
        f"{parent.info.run_name} in MLflow"
        + (":" if is_remote or port else ", once `pagnn ui` runs:")
    )
    print(
        *(f"  {name:8}{link}" for name, link in links(address, parent).items()),
        sep="\n",
        flush=True,
    )


def _link_studies(store: Store, client: MlflowClient, port: int) -> None:
    """A study that a release has run, or that has lost a run, gets its views made here."""
    for parent in latest_parents(search(client, f"tags.`{PLAN}` != ''")):
        try:
            if stored := stored_study(client, parent):
                study, _, rows = stored
                if not has_views(client, parent) or any(row.status == "withdrawn" for row in rows):
                    show(client, parent, study, rows, study_tables(study, rows))
                print_links(store, parent, port)
        except (MlflowException, OSError) as error:  # Such as a store that is read-only.
            print(
                f"Warning: {parent.info.run_name} has no views: {cause_of(error)}", file=sys.stderr
            )
