"""``pagnn ui``: MLflow's UI on the project's store."""

import argparse

from mlflow.entities import Run

from pagnn_lightning.errors import check_range
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.studies.record.refresh import refresh_studies
from pagnn_lightning.studies.record.ui import PORT, claim_port, last_port, serve, ui_address
from pagnn_lightning.studies.record.views import links


def main(command: str, arguments: list[str]) -> int:
    """Serve the runs on this machine alone, until Ctrl-C."""
    parser = argparse.ArgumentParser("pagnn ui", description=main.__doc__)
    parser.add_argument("--port", type=int, help=f"default: this store's last one, or {PORT}")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    store = Store.locate(options.tracking_uri)
    port = last_port(store) if options.port is None else options.port
    check_range("--port", port, 1, 65535)
    client = store.connect()
    if store.is_server:
        print(f"The runs are on a server, which has its own UI: {store}")
    else:
        claim_port(store, port)
        print(f"Serving {store} at {ui_address(store, port)} (Ctrl-C stops it)")
    with store.explaining_failures():
        for study in refresh_studies(store, client):
            print_links(store, study.parent, port)
    return 0 if store.is_server else serve(store, client, port)


def print_links(store: Store, parent: Run, port: int | None = None) -> None:
    """Print the links to a study's views. ``port`` is that of a UI here which is running."""
    address = ui_address(store, port)
    if not address:
        return
    condition = "" if port or store.is_server else ", while `pagnn ui` runs"
    print(f"{parent.info.run_name} in MLflow{condition}:")
    for name, link in links(parent, f"{address}/").items():
        print(f"  {name:8}{link}", flush=True)
