"""``pagnn study``: run a sweep, or the rest of it."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

from pagnn_lightning.cli.lightning_cli import parse_run
from pagnn_lightning.cli.report import print_tables
from pagnn_lightning.cli.summary import shown
from pagnn_lightning.cli.ui import print_links
from pagnn_lightning.config_files import find_file, read_config, shipped, shipped_studies
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.studies.campaign import Campaign, Launch
from pagnn_lightning.studies.definition import parse_study
from pagnn_lightning.studies.launch import run_locally
from pagnn_lightning.studies.plan import plan
from pagnn_lightning.studies.planner import Planner
from pagnn_lightning.studies.report import file_stem, report_name
from pagnn_lightning.studies.slurm import run_on_slurm, slurm_executor
from pagnn_lightning.tracking.registry import looking_in
from pagnn_lightning.tracking.stopping import StopRequest
from pagnn_lightning.tracking.store import Store

_SET_BY_THE_STUDY = ("--run.", "--ckpt_path", "--seed_everything", "--print_config")


def main(command: str, arguments: list[str]) -> int:
    """Run a study's unfinished runs, then print its tables and write its files."""
    options, flags = _parser().parse_known_args(arguments)
    if options.name is None:
        if arguments:
            raise InputError("Give the study's name first: pagnn study NAME [OPTION ...]")
        for name, path in shipped_studies().items():
            print(f"{name:32}{read_config(str(path))['title']}")
        return 0
    for flag in flags:
        if flag.startswith(_SET_BY_THE_STUDY):
            raise InputError(f"A study sets {flag.partition('=')[0]} itself; see --help.")
    check_range("--jobs", 1 if options.jobs is None else options.jobs, 1)
    campaign = _plan(options, flags)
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
    launch, stop = _launcher(options, campaign.store), StopRequest()
    experiment = options.experiment or report_name(study, options.budget)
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


def _plan(options: argparse.Namespace, flags: list[str]) -> Campaign:
    path = find_file(options.name, shipped_studies(), "study", "pagnn study")
    content = read_config(str(path))
    store = Store.locate(options.tracking_uri)
    try:
        study = parse_study(content, path.stem)
        kept = store.folder / "jobs" / f"plan-{file_stem(report_name(study, options.budget))}.json"
        with looking_in(options.tracking_uri):
            planned = plan(
                study, options.budget, flags, planner := Planner(parse_run, kept), path.parent
            )
    except InputError as error:
        raise InputError(f"In {options.name}: {error}") from error
    planner.save()
    return Campaign(planned, store, options.results.expanduser() if options.results else None)


def _launcher(options: argparse.Namespace, store: Store) -> Launch:
    # In the environment, a password in the URI stays out of files and process lists.
    environment = os.environ | {"MLFLOW_TRACKING_URI": store.uri}
    if options.slurm is None:
        return partial(run_locally, jobs=options.jobs or 1, environment=environment)
    executor = slurm_executor(store.folder / "slurm", options.jobs, options.slurm)
    return partial(run_on_slurm, executor=executor, environment=environment)


def _print_outcome(campaign: Campaign, status: str) -> None:
    print_tables(campaign.report.tables)
    print("Wrote", *map(shown, campaign.files), sep="\n  ")
    names = {row.fingerprint: row.name(campaign.study) for row in reversed(campaign.rows)}
    for fingerprint, log in campaign.failures.items():
        name = names.get(fingerprint, "A training")
        print(f"{name} failed: {_cause(log)} (see {shown(log)})", file=sys.stderr)
    if status != "FINISHED":
        print("Repeat the command to run the rest.", file=sys.stderr)


def _cause(log: Path) -> str:
    lines = log.read_text("utf-8", errors="replace").strip().splitlines() if log.exists() else []
    own = [line for line in lines if line.startswith(("pagnn fit: ", "pagnn test: "))]
    raised = lines * any(line.startswith("Traceback") for line in lines)
    return (own or raised or ["Its process died with no message, as when memory runs out."])[-1]
