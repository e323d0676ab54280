"""``pagnn report``: the studies, and the other tested runs side by side."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from pagnn_lightning.cli.summary import shown
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.comparison import compare
from pagnn_lightning.studies.parent import PLAN, search, stored_report
from pagnn_lightning.studies.quantities import RECORDED, SCORING
from pagnn_lightning.studies.report import Report
from pagnn_lightning.studies.tables import Table
from pagnn_lightning.tracking.client import all_experiments
from pagnn_lightning.tracking.run import OUTDATED
from pagnn_lightning.tracking.store import Store


def main(command: str, arguments: list[str]) -> None:
    """Print the tested runs' tables, and write them as CSV, Markdown, LaTeX, PNG and PDF."""
    parser = argparse.ArgumentParser("pagnn report", description=main.__doc__)
    parser.add_argument("--experiment", help="default: all of them")
    parser.add_argument("--output", type=Path, help="a folder; default: mlruns/reports")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    store = Store.locate(options.tracking_uri)
    client = store.connect(create=False)
    with store.explaining_failures():
        reports = [
            report
            for experiment in all_experiments(client)
            if options.experiment in (None, experiment.name)
            for report in _reports(client, experiment)
        ]
    if not reports:
        place = f"the experiment {options.experiment!r}" if options.experiment else store
        raise InputError(f"There are no tested runs in {place}; score one with `pagnn test`.")
    print_tables([table for report in reports for table in report.tables])
    folder = (options.output or store.folder / "reports").expanduser()
    names: set[str] = set()
    for report in reports:
        report = report.renamed(avoiding=names)
        names.add(report.name)
        report.write(folder)
    print(f"The tables and figures are in {shown(folder)}")


def print_tables(tables: list[Table]) -> None:
    console = Console()
    console = console if console.is_terminal else Console(width=1000)  # A file has no edge.
    for table in tables:
        laid_out = RichTable(title=Text(table.title), caption=Text(table.caption))
        for index, heading in enumerate(table.columns):
            is_number = index >= table.first_number
            laid_out.add_column(
                Text(heading), justify="right" if is_number else "left", no_wrap=is_number
            )
        for row in table.rows:
            laid_out.add_row(*map(Text, row))
        console.print(laid_out)


def _reports(client: MlflowClient, experiment: Experiment) -> Iterator[Report]:
    """The latest version of each study, then a comparison of each task's other runs."""
    runs = list(search(client, "", [experiment.experiment_id]))
    parents = sorted(
        (run for run in runs if PLAN in run.data.tags),
        key=lambda run: run.info.end_time or run.info.start_time,
    )
    reported = set()
    for name, parent in {run.info.run_name: run for run in parents}.items():
        with tempfile.TemporaryDirectory() as scratch:
            report = stored_report(client, parent, Path(scratch))
        if report:
            reported |= {run.info.run_id for run in parents if run.info.run_name == name}
            yield report
    others = [
        run
        for run in runs
        if run.info.status == "FINISHED"
        and run.data.tags.get(OUTDATED) != "True"
        and run.data.tags.get("mlflow.parentRunId") not in reported
    ]
    for scoring in [*SCORING.values(), *RECORDED]:
        if tested := [run for run in others if scoring.headings.keys() <= run.data.metrics.keys()]:
            yield compare(experiment.name, scoring, tested)
