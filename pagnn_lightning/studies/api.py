"""``pagnn study`` from Python: a study's table as a data frame, and its figures."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure

from pagnn_lightning.config_files import find_file, read_config, shipped, shipped_studies
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.isolation import own_lightning_state
from pagnn_lightning.runs.record.registry import looking_in
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.definition.flags import as_flags, dotted_flags
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.planning.cache import JobCache
from pagnn_lightning.studies.planning.plan import plan_study
from pagnn_lightning.studies.record.stored import stored_study
from pagnn_lightning.studies.record.versions import latest_parents, parent_runs
from pagnn_lightning.studies.reports.csv_file import TEXT_COLUMNS
from pagnn_lightning.studies.reports.figures import drawn
from pagnn_lightning.studies.reports.report import Report, file_stem, report_name
from pagnn_lightning.studies.running import launch
from pagnn_lightning.studies.running.campaign import Campaign, Launch
from pagnn_lightning.studies.running.publisher import Published
from pagnn_lightning.studies.running.slurm import run_on_slurm, slurm_executor

StudySpec = str | Path | Mapping[str, Any]


def study(
    definition: StudySpec,
    *,
    settings: Mapping[str, Any] | None = None,
    budget: str = "cpu",
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
    results: str | Path | None = None,
    experiment: str | None = None,
    tracking_uri: str | None = None,
) -> pd.DataFrame:
    """Run a study, or the rest of it, as ``pagnn study`` does.

    Args:
        definition: A shipped study's name, a study file, or a mapping with such a file's keys.
        settings: Flags for every run, such as ``{"trainer.max_steps": 50}``.
        budget: The size of the networks and of their trainings, ``cpu`` or ``paper``.
        jobs: The number of runs at once. By default it is 1, and on SLURM there is no limit.
        slurm: If given, the runs are an array of SLURM jobs with these options.
        results: A folder for the study's files, whose CSVs count as finished runs.
        experiment: The MLflow experiment. By default, the study's name.
        tracking_uri: The MLflow store. By default MLFLOW_TRACKING_URI, or mlruns/mlflow.db.

    Returns:
        One row a run, with the columns of the study's CSV. A last one, ``checkpoint``, has the path
        of the tested network, if a study has trained it here. A run that has failed has no scores,
        and a warning names its cause. ``attrs["name"]`` is the name for :func:`study_figure`.
    """
    flags = as_flags(dotted_flags(dict(settings or {})))
    with own_lightning_state():
        campaign = planned(definition, budget, flags, results, experiment, tracking_uri)
    for account in campaign.plan.accounts:
        print(account)
    pairs = None if slurm is None else [f"{key}={value}" for key, value in slurm.items()]
    start, stop = launcher(campaign.store, jobs, pairs), StopRequest()
    with stop.listening(), campaign.store.explaining_failures():
        campaign.run(campaign.open(), start, stop)
    if stop.number:
        raise KeyboardInterrupt
    campaign.scheduler.repeat_warnings()
    for failure in campaign.scheduler.failures_in_words():
        warnings.warn(failure, stacklevel=2)
    table = _as_table(campaign.published)
    table["checkpoint"] = campaign.checkpoints()
    return table


def study_figure(
    name: str,
    kind: Literal["scores", "convergence", "cdf"] = "scores",
    *,
    for_paper: bool = False,
    experiment: str | None = None,
    tracking_uri: str | None = None,
) -> Figure:
    """A figure of a study that has been run, for you to change and to save.

    Args:
        name: The study's name. At another budget or with settings, its table's ``attrs["name"]``.
        kind: ``scores``, ``convergence`` for the validations during training, or ``cdf`` for the
            distribution over the users.
        for_paper: Whether it has the size and the fonts of the study's PDF.
        experiment: The study's MLflow experiment. By default ``name``, so give it for a study that
            was run with settings, whose name has those in it.
        tracking_uri: The MLflow store. By default MLFLOW_TRACKING_URI, or mlruns/mlflow.db.
    """
    store = Store.locate(tracking_uri)
    client = store.connect(create=False)
    with store.explaining_failures():
        home = client.get_experiment_by_name(experiment or name)
        runs = parent_runs(client, [home.experiment_id]) if home else []
        parent = next((run for run in latest_parents(runs) if run.info.run_name == name), None)
        stored = stored_study(client, parent) if parent else None
    if not stored:
        raise InputError(f"{store} has no study {name} in the experiment {experiment or name}.")
    figures = Report.of_study(*stored).figures
    if kind not in figures:
        raise InputError(f"{name} has no figure of the kind {kind}, only {' and '.join(figures)}.")
    return drawn(figures[kind], for_paper)


def planned(
    definition: StudySpec,
    budget: str,
    flags: Sequence[str],
    results: str | Path | None,
    experiment: str | None,
    tracking_uri: str | None,
) -> Campaign:
    """Check a study and all its runs' settings. Nothing is run."""
    if budget not in shipped("budgets"):
        raise InputError(f"budget must be {' or '.join(shipped('budgets'))}, but is {budget}.")
    if isinstance(definition, Mapping):
        content, path, where = dict(definition), Path("study"), "the study"
    else:
        path = find_file(str(definition), shipped_studies(), "study", "pagnn study")
        content, where = read_config(str(path)), str(definition)
    store = Store.locate(tracking_uri)
    try:
        parsed = parse_study(content, path.stem)
        stem = file_stem(report_name(parsed, budget))
        cache = JobCache(parse_run, store.jobs_folder / f"plan-{stem}.json")
        with looking_in(tracking_uri):
            plan = plan_study(parsed, budget, list(flags), cache.find, path.parent)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from error
    cache.save()
    return Campaign(plan, store, Path(results).expanduser() if results else None, experiment)


def launcher(store: Store, jobs: int | None, slurm: list[str] | None) -> Launch:
    """What starts a study's processes: here, or on SLURM with these ``KEY=VALUE`` options."""
    if jobs is not None:
        check_range("jobs", jobs, 1)
    # In the environment, a password in the URI stays out of files and process lists.
    environment = os.environ | {"MLFLOW_TRACKING_URI": store.uri}
    if slurm is None:
        return partial(launch.run_locally, jobs=jobs or 1, environment=environment)
    executor = slurm_executor(store.folder / "slurm", jobs, slurm)
    return partial(run_on_slurm, executor=executor, environment=environment)


def _as_table(published: Published) -> pd.DataFrame:
    """The study's CSV. Only an empty cell is missing, so a method may be called ``NA``."""
    table = pd.read_csv(
        io.StringIO(published.report.csv),
        dtype=dict.fromkeys(TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
    )
    table["method"] = [row.curve for row in published.rows]  # Without the guard against formulas.
    table.attrs["name"] = published.report.name
    return table
