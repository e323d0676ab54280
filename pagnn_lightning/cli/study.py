"""``pagnn study``: run a sweep, or the rest of it."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from mlflow.exceptions import MlflowException

from pagnn_lightning.cli.configs import find_file, read_config, shipped_studies
from pagnn_lightning.cli.preview import BUDGETS, config_arguments, preview
from pagnn_lightning.cli.report import print_tables
from pagnn_lightning.cli.runs import quieten_lightning
from pagnn_lightning.cli.summary import shown
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.studies.campaign import Campaign
from pagnn_lightning.studies.definition import parse_study
from pagnn_lightning.studies.launch import Command, run_locally, run_on_slurm, slurm_executor
from pagnn_lightning.studies.ledger import point_name
from pagnn_lightning.studies.orders import Order, write_orders
from pagnn_lightning.studies.plan import plan_points
from pagnn_lightning.studies.report import report_name
from pagnn_lightning.tracking.stopping import StopRequest
from pagnn_lightning.tracking.store import Store, cause_of

Launcher = Callable[..., Iterator[int]]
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
    study, left = campaign.study, campaign.left()
    summary = (
        f"{study.name}: {len(campaign.points)} runs at the {options.budget} budget, of which "
        f"{len(campaign.points) - len(left)} are finished."
    )
    if left:
        tests = {point.job.fingerprint for point in left if point.job.command == "test"}
        summary += (
            f" Trainings to run: {len(campaign.untrained(left))}. Further tests: {len(tests)}."
        )
    print(summary, flush=True)
    if options.dry_run:
        print(*(f"  {point_name(study, point)}" for point in left), sep="\n")
        return 0
    launch = _launcher(options, campaign.store)
    try:
        return _run(campaign, options.experiment or report_name(study, options.budget), launch)
    except MlflowException as error:
        raise InputError(
            f"{campaign.store} failed, so repeat the command: {cause_of(error)}"
        ) from error


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pagnn study",
        description=main.__doc__,
        epilog="Other flags after the name go to every run, such as --config hardware/gpu.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("name", nargs="?", help="a shipped study or a YAML file; without one, list the shipped")
    add("--budget", choices=BUDGETS, default="cpu", help="default: cpu, the configs as they are")
    add("--jobs", type=int, help="runs at once; default: 1 here, and no limit of ours on SLURM")
    add("--slurm", nargs="*", metavar="KEY=VALUE", help="run as an array, with submitit's options")
    add("--results", type=Path, help="write the files here, and skip the runs in its CSVs")
    add("--dry_run", action="store_true", help="only show what is left to run")
    add("--experiment", help="default: the study's name")
    add("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    return parser


def _plan(options: argparse.Namespace, flags: list[str]) -> Campaign:
    quieten_lightning()
    path = find_file(options.name, shipped_studies(), "study", "pagnn study")
    content = read_config(str(path))
    try:
        study = parse_study(content, path.stem)
        base = partial(config_arguments, task=study.task, budget=options.budget, beside=path.parent)
        points = plan_points(study, base, flags, cache(partial(preview, task=study.task)))
    except InputError as error:
        raise InputError(f"In {options.name}: {error}") from error
    results = options.results.expanduser() if options.results else None
    # So a quick try with fewer steps is never taken for the real thing, nor replaces its files.
    budget = options.budget + f" with {' '.join(flags)}" * bool(flags)
    return Campaign(study, budget, points, Store.locate(options.tracking_uri), results)


def _launcher(options: argparse.Namespace, store: Store) -> Launcher:
    # In the environment, a password in the URI stays out of files and process lists.
    environment = os.environ | {"MLFLOW_TRACKING_URI": store.uri}
    if options.slurm is None:
        return partial(run_locally, jobs=options.jobs or 1, environment=environment)
    settings: dict[str, Any] = {}
    for pair in options.slurm:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--slurm takes KEY=VALUE pairs, such as partition=gpu, not {pair}.")
        settings[key.replace("-", "_")] = int(value) if value.isdecimal() else value
    executor = slurm_executor(store.folder / "slurm", options.jobs, settings)
    return partial(run_on_slurm, executor=executor, environment=environment)


def _run(campaign: Campaign, experiment: str, launch: Launcher) -> int:
    stop, status = StopRequest(), "FAILED"
    with stop.listening():
        processes = campaign.open(experiment)
        try:
            published = campaign.publish()
            while processes and not stop.number:
                processes = _run_round(campaign, processes, launch, stop)
                published = campaign.publish()
            rows, report, files = published
            if stop.number or all(row.metrics for row in rows):
                status = "KILLED" if stop.number else "FINISHED"
        finally:
            campaign.ledger.close(status)

    print_tables(report.tables)
    print("Wrote", *map(shown, files), sep="\n  ")
    names = {p.job.fingerprint: point_name(campaign.study, p) for p in reversed(campaign.points)}
    for fingerprint, log in campaign.failures.items():
        name = names.get(fingerprint, "A training")
        print(f"{name} failed: {_cause(log)} (see {shown(log)})", file=sys.stderr)
    if status != "FINISHED":
        print("Repeat the command to run the rest.", file=sys.stderr)
    return 128 + stop.number if stop.number else int(status == "FAILED")


def _run_round(
    campaign: Campaign, processes: list[list[Order]], launch: Launcher, stop: StopRequest
) -> list[list[Order]]:
    """Run each process once, and return the orders that crashes left untried."""
    worker: Command = [sys.executable, "-m", "pagnn_lightning.cli.worker"]
    folder, untried = campaign.store.folder / "jobs", []
    commands = [[*worker, str(write_orders(orders, folder))] for orders in processes]
    for count, index in enumerate(launch(commands, stopping=lambda: stop.number), start=1):
        try:
            untried.append(campaign.ended(processes[index]))
            if count < len(commands):
                rows, *_ = campaign.publish()
                done, failed = sum(bool(row.metrics) for row in rows), len(campaign.failures)
                print(f"{done} of {len(rows)} finished, {failed} failed", flush=True)
        except Exception as error:  # The store's trouble must not end the jobs that are running.
            print(
                f"Warning: the results so far can't be recorded: {cause_of(error)}", file=sys.stderr
            )
    return list(filter(None, untried))


def _cause(log: Path) -> str:
    lines = log.read_text("utf-8", errors="replace").strip().splitlines() if log.exists() else []
    own = [line for line in lines if line.startswith(("pagnn fit: ", "pagnn test: "))]
    return (own or lines or ["Its process died with no message, as when memory runs out."])[-1]
