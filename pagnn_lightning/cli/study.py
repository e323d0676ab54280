"""``pagnn study``: run a sweep, or the rest of it."""

import argparse
import sys
from pathlib import Path

from pagnn_lightning.cli.report import print_tables
from pagnn_lightning.cli.ui import print_links
from pagnn_lightning.config_files import read_config, shipped, shipped_studies
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.runs.summary import shown
from pagnn_lightning.studies.api import launcher, planned
from pagnn_lightning.studies.running.campaign import Campaign


def main(command: str, arguments: list[str]) -> int:
    """Run a study's unfinished runs, then print its tables and write its files."""
    options, flags = _parser().parse_known_args(arguments)
    if options.name is None:
        if arguments:
            raise InputError("Give the study's name first: pagnn study NAME [OPTION ...]")
        for name, path in shipped_studies().items():
            print(f"{name:32}{read_config(str(path))['title']}")
        return 0
    campaign = planned(
        options.name,
        options.budget,
        flags,
        options.results,
        options.experiment,
        options.tracking_uri,
    )
    _print_work_left(campaign, lists_rows=options.dry_run)
    if options.dry_run:
        return 0
    launch, stop = launcher(campaign.store, options.jobs, options.slurm), StopRequest()
    with stop.listening(), campaign.store.explaining_failures():
        parent = campaign.open()
        print_links(campaign.store, parent.run)
        status = campaign.run(parent, launch, stop)
    _print_outcome(campaign, status)
    if stop.number:
        return 128 + stop.number
    return 1 if status == "FAILED" else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pagnn study",
        description=main.__doc__,
        epilog="Other flags after the name go to every run, such as --config hardware/gpu.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("name", nargs="?", help="a shipped study or a YAML file; without one, list the shipped")
    add("--budget", choices=[*shipped("budgets")], default="cpu", help="default: cpu")
    add("--jobs", type=int, help="runs at once; default: 1 here, and no limit of ours on SLURM")
    add("--slurm", nargs="*", metavar="KEY=VALUE", help="run as an array, with sbatch's options")
    add("--results", type=Path, help="write the files here, and skip the runs in its CSVs")
    add("--dry_run", action="store_true", help="only show what is left to run")
    add("--experiment", help="default: the study's name")
    add("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    return parser


def _print_work_left(campaign: Campaign, lists_rows: bool) -> None:
    plan, progress = campaign.plan, campaign.progress
    with campaign.store.explaining_failures():
        finished = progress.finished()
    left, total = progress.rows_left(finished), len(plan.rows)
    summary = f"{plan.study.name}: {total} runs at the {plan.budget} budget, of which "
    summary += f"{total - len(left)} are finished."
    if left:
        trainings, tests = progress.work_left(finished)
        summary += f" Trainings to run: {trainings}. Further tests: {tests}."
    print(*plan.accounts, summary, sep="\n", flush=True)
    if lists_rows:
        for row in left:
            print(f"  {row.name(plan.study)}")


def _print_outcome(campaign: Campaign, status: str) -> None:
    print_tables(campaign.published.report.tables)
    print("Wrote", *map(shown, campaign.published.files), sep="\n  ")
    campaign.scheduler.repeat_warnings()
    for failure in campaign.scheduler.failures_in_words():
        print(failure, file=sys.stderr)
    if status == "FAILED":
        print("Once that is mended, repeat the command to run the rest.", file=sys.stderr)
    elif status != "FINISHED":
        print("Repeat the command to run the rest.", file=sys.stderr)
