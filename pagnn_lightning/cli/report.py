"""``pagnn report``: the studies, and the other tested runs side by side."""

import argparse
from pathlib import Path

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.summary import shown
from pagnn_lightning.studies.record.reporting import reports_on, write_reports
from pagnn_lightning.studies.reports.tables import Table


def main(command: str, arguments: list[str]) -> None:
    """Print the tested runs' tables, and write them as CSV, Markdown, LaTeX, PNG and PDF."""
    parser = argparse.ArgumentParser("pagnn report", description=main.__doc__)
    parser.add_argument("--experiment", help="default: all of them")
    parser.add_argument("--output", type=Path, help="a folder; default: mlruns/reports")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    store = Store.locate(options.tracking_uri)
    reports = reports_on(store, options.experiment)
    for report in reports:
        print_tables(report.tables)
    folder = (options.output or store.reports_folder).expanduser()
    write_reports(reports, folder)
    print(f"The tables and figures are in {shown(folder)}")


def print_tables(tables: list[Table]) -> None:
    console = Console()
    if not console.is_terminal:
        console = Console(width=1000)  # So that no line of a file or a pipe is wrapped.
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
