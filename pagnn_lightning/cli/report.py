"""``pagnn report``: the tested runs side by side."""

import argparse
from collections.abc import Iterator

from mlflow import MlflowClient
from mlflow.entities import Run
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pagnn_lightning.cli.summary import with_error
from pagnn_lightning.errors import InputError
from pagnn_lightning.tracking.run import CHANGED, OUTDATED
from pagnn_lightning.tracking.store import Store

# Each task's metrics with their headings. The first one sorts the table, by this sign.
METRICS = {
    "estimation": ({"test/mse": "MSE", "test/nmse_db": "NMSE (dB)"}, 1),
    "precoding": ({"test/sum_rate": "Sum rate (bit/s/Hz)"}, -1),
}
LINK = ("antennas", "users", "uplink_snr_db", "downlink_snr_db")
NOT_COMPARED: tuple[str, ...] = (
    "task",
    "method",
    "parameters",
    "policy.",
    "range.",
    "learning_rate",
)
NOT_COMPARED += ("warmup_fraction", "equal_power_fraction")


def main(command: str, arguments: list[str]) -> None:
    """Print a table of the finished, tested runs for each experiment and task."""
    parser = argparse.ArgumentParser("pagnn report", description=main.__doc__)
    parser.add_argument("--experiment", help="default: all of them")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    store = Store.locate(options.tracking_uri)
    client = store.connect(create=False)
    tables = []
    for experiment in client.search_experiments(order_by=["name"]):
        if options.experiment in (None, experiment.name):
            finished = list(_finished_runs(client, experiment.experiment_id))
            for task, (metrics, _) in METRICS.items():
                if runs := [run for run in finished if metrics.keys() <= run.data.metrics.keys()]:
                    tables.append(_table(experiment.name, task, runs))
    if not tables:
        place = f"the experiment {options.experiment!r}" if options.experiment else store
        raise InputError(f"There are no tested runs in {place}; score one with `pagnn test`.")
    console = Console()
    console = console if console.is_terminal else Console(width=1000)  # A file has no edge.
    console.print(*tables)


def _finished_runs(client: MlflowClient, experiment_id: str) -> Iterator[Run]:
    token = None
    while True:
        page = client.search_runs([experiment_id], "status = 'FINISHED'", page_token=token)
        yield from (run for run in page if run.data.tags.get(OUTDATED) != "True")
        if not (token := page.token):
            return


def _params(run: Run) -> dict[str, str]:
    return {key: run.data.tags.get(CHANGED + key, value) for key, value in run.data.params.items()}


def _table(experiment: str, task: str, runs: list[Run]) -> Table:
    """A setting gets a column if the runs differ in it, and otherwise goes in the caption."""
    metrics, sign = METRICS[task]
    values: dict[str, set[str]] = {}
    for run in runs:
        for key, value in _params(run).items():
            if not key.startswith(NOT_COMPARED):
                values.setdefault(key, set()).add(value)
    columns = ["method", *sorted(key for key in values if len(values[key]) > 1), "parameters"]
    shared = [f"{key} {min(values[key])}" for key in LINK if len(values.get(key, ())) == 1]

    title = experiment if experiment == task else f"{experiment}: {task}"
    table = Table(*columns, title=Text(title), caption=Text(", ".join(shared)))
    for heading in metrics.values():
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("run")
    for run in sorted(runs, key=lambda run: sign * run.data.metrics[next(iter(metrics))]):
        scores, params = run.data.metrics, _params(run)
        cells = [params.get(key, "") for key in columns]
        cells += [with_error(scores[key], scores.get(f"{key}_stderr")) for key in metrics]
        table.add_row(*map(Text, [*cells, run.info.run_id[:8]]))
    return table
