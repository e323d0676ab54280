"""``pagnn study``: run a sweep, or the rest of it."""

import argparse
import sys
from pathlib import Path

from pagnn_lightning.cli.report import print_tables
from pagnn_lightning.cli.ui import print_links
from pagnn_lightning.config_files import read_config, shipped, shipped_studies
from pagnn_lightning.errors import InputError, check_range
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
    check_range("--jobs", 1 if options.jobs is None else options.jobs, 1)
    campaign = planned(options.name, options.budget, flags, options.results, options.tracking_uri)
    with campaign.store.explaining_failures():
        study, total, left = campaign.study, len(campaign.rows), campaign.left()
        summary = f"{study.name}: {total} runs at the {options.budget} budget, of which "
        summary += f"{total - len(left)} are finished."
        if left:
            summary += " Trainings to run: {}. Further tests: {}.".format(*campaign.work_for(left))
    print(summary, flush=True)
    if options.dry_run:
        print(*(f"  {row.name(study)}" for row in left), sep="\n")
        return 0
    launch, stop = launcher(campaign.store, options.jobs, options.slurm), StopRequest()
    experiment = options.experiment or campaign.name
    with stop.listening(), campaign.store.explaining_failures():
        parent = campaign.open(experiment)
        print_links(campaign.store, parent.run)
        status = campaign.run(parent, experiment, launch, stop)
    _print_outcome(campaign, status)
    return 128 + stop.number if stop.number else int(status == "FAILED")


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


def _print_outcome(campaign: Campaign, status: str) -> None:
    print_tables(campaign.report.tables)
    print("Wrote", *map(shown, campaign.files), sep="\n  ")
    for failure in campaign.failures_in_words():
        print(failure, file=sys.stderr)
    if status != "FINISHED":
        print("Repeat the command to run the rest.", file=sys.stderr)
