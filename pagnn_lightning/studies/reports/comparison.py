"""The report on runs that belong to no study."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.checkpoints.migrations import upgraded_params
from pagnn_lightning.config_files import read_config
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import Identity, Section
from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.runs.record.folder import CONFIG
from pagnn_lightning.runs.record.measurements import (
    COST,
    TEST_SCORES,
    VERSION,
    cost_of,
    quantities_of,
)
from pagnn_lightning.runs.record.run import CHANGED
from pagnn_lightning.runs.summary import with_error
from pagnn_lightning.studies.definition.scoring import SHIPPED, Scoring, scoring_of
from pagnn_lightning.studies.reports.details import (
    Read,
    independent_scores,
    percentiles_of,
    reader_for,
)
from pagnn_lightning.studies.reports.differences import difference, sampling_stderr
from pagnn_lightning.studies.reports.figures import Dot, cdf_figure, ranking_figure
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.results import COST_COLUMNS, Row
from pagnn_lightning.studies.reports.styles import is_bound
from pagnn_lightning.studies.reports.summaries import MISSING, cost_table, with_interval
from pagnn_lightning.studies.reports.tables import Table, to_csv
from pagnn_lightning.tasks.description import OPTIMIZATION, PROBLEM, RANKED_BY
from pagnn_lightning.tasks.quantity import RECORDING

LINK = ("antennas", "users", "uplink_snr_db", "downlink_snr_db")
_PROBLEM = ("task", RANKED_BY, *PROBLEM, "user_weights", "task_class")
MAX_CURVES = 10
_GAP = "From the best"
_GAP_CAPTION = "The difference from the best is paired. Its 95% interval leaves out the seeds"
_OF_THE_METHOD = ("task", "method", "parameters", "policy.", "range.")
_OF_ITS_TUNING = (
    *("learning_rate", "warmup_fraction", "equal_power_fraction", *OPTIMIZATION),
    *("val_check_interval", "checkpoint_step"),
)


def comparisons(experiment: str, runs: list[Run], client: MlflowClient) -> Iterator[Report]:
    """One for each problem, and one for its recordings. A user's metrics get columns."""
    problems: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        problems.setdefault(_problem_of(run), []).append(run)
    for (task, first, *others), alike in sorted(problems.items()):
        for scoring in _scorings(task, first, alike):
            if tested := [run for run in alike if scoring.metric in run.data.metrics]:
                kind = "recordings" if scoring.leading.needs == RECORDING else scoring.task
                label = ", ".join(filter(None, [kind, *others]))
                yield _compare(experiment, label, scoring, tested, client)


def _scorings(named: str, first: str, runs: list[Run]) -> Iterator[Scoring]:
    """Runs that have logged no parameters may be of either shipped task."""
    declared = {
        name: quantity
        for run in runs
        for name, quantity in quantities_of(run).items()
        if f"test/{name}" in run.data.metrics
    }
    for task in [named] if named else SHIPPED:
        known = SHIPPED.get(task, {}) | declared
        recorded = [name for name in SHIPPED.get(task, {}) if known[name].needs == RECORDING]
        for name in [first, f"recorded_{first}"] if first else [*known][:1] + recorded:
            if name in known:
                yield scoring_of(task, name, declared)


def _compare(
    experiment: str, task: str, scoring: Scoring, runs: list[Run], client: MlflowClient
) -> Report:
    """A setting gets a column if the runs differ in it, and otherwise goes in the caption."""
    runs = sorted(runs, key=lambda run: scoring.rank(run.data.metrics[scoring.metric]))
    values: dict[str, set[str]] = {}
    for run in runs:
        for key, value in _params(run).items():
            if not key.startswith((*_OF_THE_METHOD, *_OF_ITS_TUNING)):
                values.setdefault(key, set()).add(value)
    settings = ["method", *sorted(key for key in values if len(values[key]) > 1), "parameters"]
    settings[-1:-1] = _telling_apart(runs, settings)
    shared = [f"{key} {min(values[key])}" for key in LINK if len(values.get(key, ())) == 1]
    listed = list(dict.fromkeys([*settings, *(key for key in (*LINK, "seed") if key in values)]))
    named = ["name"] * any(map(_was_named, runs))

    read = reader_for(client)
    gaps = _gaps_to_the_best(runs, scoring.metric, client, read)
    costs = [name for name in COST_COLUMNS if any(name in cost_of(run) for run in runs)]
    rows, lines, dots, measured = [], [["name", *listed, *scoring.keys, "run_id", *costs]], [], []
    for run in runs:
        scores, params = run.data.metrics, _params(run) | {"name": run.info.run_name}
        cells = [
            with_error(scores[key], scores.get(f"{key}_stderr")) if key in scores else MISSING
            for key in scoring.headings
        ]
        cells += [gaps.get(run.info.run_id, "")] * bool(gaps)
        rows.append([*(params.get(key, "") for key in [*named, *settings]), *cells])
        rows[-1].append(run.info.run_id[:8])
        lines.append([params.get(key, "") for key in ["name", *listed]])
        lines[-1] += [*(str(scores.get(key, "")) for key in scoring.keys), run.info.run_id]
        lines[-1] += [run.data.tags.get(COST + name, "") for name in costs]
        score, stderr = (scores.get(key, 0) for key in scoring.keys[:2])
        dots.append(Dot(params["name"], style(params.get("method", "")), score, stderr))
        measured.append((params["name"], [Row("", "", "", "", params, {}, cost=cost_of(run))]))

    title = experiment if experiment == task else f"{experiment}: {task}"
    columns = [*named, *settings, *scoring.headings.values(), *[_GAP] * bool(gaps), "run"]
    caption = ". ".join(filter(None, [", ".join(shared), _GAP_CAPTION * bool(gaps)]))
    first = len(named) + len(settings)
    best = frozenset([(runs.index(_best_of(runs)), first)])
    tables = [Table(title, columns, rows, caption, first, best)]
    tables += [cost_table(title, measured)] if costs else []
    name = experiment if experiment == task else f"{experiment}-{task}"
    figures = {"": partial(ranking_figure, title, scoring, dots, {})}
    shown = zip(runs[:MAX_CURVES], dots, strict=False)
    rates = {
        f"{dot.label} {run.info.run_id[:4]}": (dot.look, found)
        for run, dot in shown
        if (found := percentiles_of(read, run.info.run_id, "rate"))
    }
    figures |= {"-cdf": partial(cdf_figure, title, "rate", rates, {})} if rates else {}
    return Report(name, to_csv(lines), tables, dict(figures))


def _best_of(ranked: list[Run]) -> Run:
    """A bound is no rival."""
    return next((r for r in ranked if not is_bound(r.data.params.get("method", ""))), ranked[0])


def _gaps_to_the_best(
    ranked: list[Run], metric: str, client: MlflowClient, read: Read
) -> dict[str, str]:
    """Each run's paired difference from the best one, where both were given the same inputs."""
    best, gaps = _best_of(ranked), {}
    theirs = independent_scores(read(best.info.run_id, TEST_SCORES), metric)
    inputs = _inputs(client, best)
    for run in (run for run in ranked if run is not best and len(theirs) > 1):
        ours = independent_scores(read(run.info.run_id, TEST_SCORES), metric)
        if len(ours) == len(theirs) and inputs and _inputs(client, run) == inputs:
            scores, others = np.array([ours]), theirs[None]
            sampling = sampling_stderr(scores, others, same_seeds=False)
            found = difference(scores.mean(1), others.mean(1), False, sampling, len(theirs))
            gaps[run.info.run_id] = with_interval(found)
    return gaps


def _inputs(client: MlflowClient, run: Run) -> Section | None:
    """What decided a run's inputs, if its config is within reach."""
    with suppress(OSError, MlflowException, InputError), tempfile.TemporaryDirectory() as scratch:
        config = read_config(client.download_artifacts(run.info.run_id, CONFIG, scratch))
        return Identity.of_stored(config).settled(run.data.params).inputs
    return None


def _telling_apart(runs: list[Run], shown: list[str]) -> list[str]:
    """The fewest further parameters, taken in turn, after which no two unlike runs read alike."""
    params = [_params(run) for run in runs]

    def distinct(keys: list[str]) -> int:
        return len({tuple(each.get(key) for key in keys) for each in params})

    # Where some weights are given and others trained, their rows always say which.
    added = [key for key in ("weights", "steps") if any("weights" in each for each in params)]
    added = [key for key in added if key not in shown and distinct([key]) > 1]
    for key in dict.fromkeys(key for each in params for key in each):
        if distinct([*shown, *added, key]) > distinct([*shown, *added]):
            added.append(key)
    return added


def _params(run: Run) -> dict[str, str]:
    tags = run.data.tags
    logged = upgraded_params(run.data.params)
    params = {key: tags.get(CHANGED + key, value) for key, value in logged.items()}
    return params | ({"version": tags[VERSION]} if VERSION in tags else {})


def _problem_of(run: Run) -> tuple[str, ...]:
    """The parameters that say what a run optimises. One that is not set is empty."""
    texts = [run.data.params.get(key, "") for key in _PROBLEM]
    return tuple("" if text == "()" else text for text in texts)


def _was_named(run: Run) -> bool:
    return not run.info.run_name.startswith(f"{run.data.params.get('method')} N=")
