"""``pagnn report``: the studies, and the other tested runs side by side."""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from pagnn_lightning.cli.ui import refresh_studies
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.client import all_experiments, search
from pagnn_lightning.runs.record.run import OUTDATED
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.summary import shown
from pagnn_lightning.studies.record.stored import stored_study
from pagnn_lightning.studies.record.versions import PLAN, latest_parents
from pagnn_lightning.studies.reports.comparison import comparisons
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.tables import Table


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
        chosen = [e for e in all_experiments(client) if options.experiment in (None, e.name)]
        for experiment in chosen:
            refresh_studies(store, client, [experiment.experiment_id])
        reports = [report for experiment in chosen for report in _reports(client, experiment)]
    if not reports:
        place = f"the experiment {options.experiment!r}" if options.experiment else store
        raise InputError(
            f"There are no tested runs in {place}: {_why_none(client, options.experiment)}"
        )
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
    runs, reported = list(search(client, "", [experiment.experiment_id])), set()
    for parent in latest_parents(runs):
        if stored := stored_study(client, parent):
            name = parent.info.run_name
            reported |= {
                r.info.run_id for r in runs if PLAN in r.data.tags and r.info.run_name == name
            }
            yield Report.of_study(*stored)
    others = [
        run
        for run in runs
        if not _obstacle(run) and run.data.tags.get("mlflow.parentRunId") not in reported
    ]
    yield from comparisons(experiment.name, others, client)


def _obstacle(run: Run) -> str | None:
    """Why a run has no place in a report, and what gives it one."""
    if run.info.status != "FINISHED":
        return f"{run.info.status}, so resume or repeat"
    if run.data.tags.get(OUTDATED) == "True":
        return "trained on since the test, so run `pagnn test --ckpt_path` on best.ckpt again"
    if not any(key.startswith("test/") for key in run.data.metrics):
        return "never tested, so run `pagnn test --ckpt_path` on best.ckpt"
    return None


def _why_none(client: MlflowClient, name: str | None) -> str:
    experiments = {each.name: each.experiment_id for each in all_experiments(client)}
    if name and name not in experiments:
        return f"it does not exist. The store has {', '.join(experiments)}."
    runs = search(client, "", [experiments[name]] if name else None)
    obstacles = Counter(_obstacle(run) or "without a metric that a task declares" for run in runs)
    reasons = [
        f"{count} {'run' if count == 1 else 'runs'} {why}" for why, count in obstacles.items()
    ]
    return "; ".join(reasons) + "." if reasons else "it has no runs; make one with `pagnn test`."
