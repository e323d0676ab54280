"""The report on runs that belong to no study."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.checkpoints.migrations import upgraded_params
from pagnn_lightning.config_files import read_config
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import Identity, Section
from pagnn_lightning.runs.record.client import OUT_OF_REACH, downloaded
from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.runs.record.folder import CONFIG
from pagnn_lightning.runs.record.measurements import COST, VERSION, cost_of, quantities_of
from pagnn_lightning.runs.record.run import params_of
from pagnn_lightning.runs.summary import with_error
from pagnn_lightning.studies.definition.scoring import Scoring, scoring_of
from pagnn_lightning.studies.reports.costs import cost_table, measured_columns, with_parameter_count
from pagnn_lightning.studies.reports.details import percentiles_of, reader_for, sample_scores
from pagnn_lightning.studies.reports.differences import difference, sampling_stderr
from pagnn_lightning.studies.reports.figures import Dot, Draw, cdf_figure, ranking_figure
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.styles import is_bound
from pagnn_lightning.studies.reports.tables import MISSING, Table, to_csv
from pagnn_lightning.tasks.description import OPTIMIZATION, PROBLEM, RANKED_BY, run_name
from pagnn_lightning.tasks.presentation import (
    LINK_PARAMETERS,
    PROBLEM_PARAMETERS,
    TUNING_PARAMETERS,
    USUAL_USER_SCORE,
)
from pagnn_lightning.tasks.quantity import RECORDING
from pagnn_lightning.tasks.shipped import SHIPPED_QUANTITIES

MAX_CURVES = 10
# Runs share a table only if these parameters are the same.
_OF_THE_PROBLEM = ("task", RANKED_BY, *PROBLEM, *PROBLEM_PARAMETERS, "task_class")
# How the parameters begin that get a column only if nothing else tells two runs apart.
_OF_THE_METHOD = (
    *("task", "method", "parameters", "policy.", "range."),
    *("learning_rate", "warmup_fraction", *TUNING_PARAMETERS, *OPTIMIZATION),
    *("val_check_interval", "checkpoint_step"),
)
_SCORE_CAPTION = "A score's ± is one standard error."
_GAP_CAPTION = "That of the paired difference from the best is its 95% interval on the test set."


def comparisons(experiment: str, runs: list[Run], client: MlflowClient) -> Iterator[Report]:
    """One report for each problem among the runs, and one more for its recordings."""
    problems: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        problems.setdefault(_problem_of(run), []).append(run)
    for (task, ranked_by, *details), alike in sorted(problems.items()):
        for scoring in _scorings(task, ranked_by, alike):
            tested = [run for run in alike if scoring.metric in run.data.metrics]
            if tested:
                kind = "recordings" if scoring.leading.needs == RECORDING else scoring.task
                subject = ", ".join(word for word in (kind, *details) if word)
                yield _Ranking(client, scoring, tested).report(experiment, subject)


def _problem_of(run: Run) -> tuple[str, ...]:
    """The parameters that say what a run optimises. One that is not set is empty."""
    texts = [run.data.params.get(key, "") for key in _OF_THE_PROBLEM]
    return tuple("" if text == "()" else text for text in texts)


def _scorings(task: str, ranked_by: str, runs: list[Run]) -> Iterator[Scoring]:
    """The ways to rank these runs. Those that have logged no parameters may be of any task."""
    declared = {}
    for run in runs:
        for name, quantity in quantities_of(run).items():
            if f"test/{name}" in run.data.metrics:
                declared[name] = quantity
    for each_task in [task] if task else SHIPPED_QUANTITIES:
        shipped = SHIPPED_QUANTITIES.get(each_task, {})
        known = shipped | declared
        if ranked_by:
            leaders = [ranked_by, f"recorded_{ranked_by}"]
        else:
            usual = list(known)[:1]
            for_recordings = [name for name in shipped if known[name].needs == RECORDING]
            leaders = usual + for_recordings
        for name in leaders:
            if name in known:
                yield scoring_of(each_task, name, declared)


class _Ranking:
    """Runs of one problem, best first.

    Attributes:
        params: A line for each run, with NaN for a parameter that it lacks.
        best: The best run that is no bound.
    """

    def __init__(self, client: MlflowClient, scoring: Scoring, runs: list[Run]) -> None:
        self.client, self.scoring, self.read = client, scoring, reader_for(client)
        self.runs = sorted(runs, key=lambda run: scoring.rank(run.data.metrics[scoring.metric]))
        self.params = pd.DataFrame([_params_and_version(run) for run in self.runs], dtype=object)
        rivals = [run for run in self.runs if not is_bound(_method(run))]
        self.best = (rivals or self.runs)[0]

    def report(self, experiment: str, subject: str) -> Report:
        name = title = experiment
        if subject != experiment:
            name, title = f"{experiment}-{subject}", f"{experiment}: {subject}"
        settings = self._settings()
        costs = measured_columns([cost_of(run) for run in self.runs])
        tables = [self._scores(title, settings)]
        if costs:
            tables.append(self._costs(title))
        return Report(name, self._csv(settings, costs), tables, self._figures(title))

    def _settings(self) -> list[str]:
        """The parameters that get a column: those of the problem in which the runs differ."""
        varied = self.params.columns[self.params.nunique() > 1]
        shown = ["method", *sorted(key for key in varied if not key.startswith(_OF_THE_METHOD))]
        return [*shown, *self._telling_apart([*shown, "parameters"]), "parameters"]

    def _telling_apart(self, shown: list[str]) -> list[str]:
        """The parameters to show besides these, so that runs which differ get different lines."""

        def distinct(keys: list[str]) -> int:
            return len(self._texts(keys).drop_duplicates())

        added = []
        if "weights" in self.params:  # Where some are given and others trained, rows say which.
            added = [k for k in ("weights", "steps") if k not in shown and distinct([k]) > 1]
        for key in self.params:
            if distinct([*shown, *added, key]) > distinct([*shown, *added]):
                added.append(key)
        return added

    def _texts(self, keys: list[str]) -> pd.DataFrame:
        """These parameters of each run, with empty text where it has none."""
        return self.params.reindex(columns=keys).astype(object).fillna("")

    def _names(self) -> pd.DataFrame:
        return pd.DataFrame({"name": [run.info.run_name for run in self.runs]})

    def _scores(self, title: str, settings: list[str]) -> Table:
        parts = [self._texts(settings)]
        if any(_was_named(run) for run in self.runs):
            parts.insert(0, self._names())
        first_number = sum(len(part.columns) for part in parts)
        for key, heading in self.scoring.headings.items():
            parts.append(pd.DataFrame({heading: [_cell(run, key) for run in self.runs]}))
        shared = [
            f"{key} {self.params[key].dropna().iloc[0]}"
            for key in LINK_PARAMETERS
            if key in self.params and self.params[key].nunique() == 1
        ]
        sentences = [f"{', '.join(shared)}."] if shared else []
        sentences.append(_SCORE_CAPTION)
        gaps = self._gaps_to_the_best()
        if any(gaps):
            parts.append(pd.DataFrame({"From the best": gaps}))
            sentences.append(_GAP_CAPTION)
        parts.append(pd.DataFrame({"run": [run.info.run_id[:8] for run in self.runs]}))
        table = pd.concat(parts, axis="columns")
        best = frozenset([(self.runs.index(self.best), first_number)])
        lines = table.to_numpy().tolist()
        return Table(title, list(table.columns), lines, " ".join(sentences), first_number, best)

    def _gaps_to_the_best(self) -> list[str]:
        """Each run's paired difference from the best one, where both were given the same inputs."""
        # The scores are [seed, sample], with the one seed of a run.
        theirs = sample_scores(self.read, self.best.info.run_id, self.scoring.metric)[None]
        samples, inputs = theirs.shape[1], self._inputs(self.best)

        def gap(run: Run) -> str:
            if run is self.best or samples < 2 or not inputs:
                return ""
            ours = sample_scores(self.read, run.info.run_id, self.scoring.metric)[None]
            if ours.shape != theirs.shape or self._inputs(run) != inputs:
                return ""
            sampling = sampling_stderr(ours, theirs, same_seeds=False)
            found = difference(
                ours.mean(1), theirs.mean(1), same_seeds=False, sampling=sampling, samples=samples
            )
            return str(found)

        return [gap(run) for run in self.runs]

    def _inputs(self, run: Run) -> Section | None:
        """What decided a run's inputs, if its config is within reach."""
        try:
            with downloaded(self.client, run.info.run_id, CONFIG) as path:
                config = read_config(str(path))
            return Identity.of_stored(config).settled(run.data.params).inputs
        except (*OUT_OF_REACH, InputError):
            return None

    def _costs(self, title: str) -> Table:
        methods = [
            (_name_and_id(run), [with_parameter_count(cost_of(run), params_of(run))])
            for run in self.runs
        ]
        return cost_table(title, methods)

    def _csv(self, settings: list[str], costs: list[str]) -> str:
        always = [key for key in (*LINK_PARAMETERS, "seed") if key in self.params]
        results = []
        for run in self.runs:
            scores = [str(run.data.metrics.get(key, "")) for key in self.scoring.keys]
            measured = [run.data.tags.get(COST + name, "") for name in costs]
            results.append([*scores, run.info.run_id, *measured])
        parts = [
            self._names(),
            self._texts(settings + [key for key in always if key not in settings]),
            pd.DataFrame(results, columns=[*self.scoring.keys, "run_id", *costs]),
        ]
        return to_csv(pd.concat(parts, axis="columns"))

    def _figures(self, title: str) -> dict[str, Draw]:
        metric, dots, distributions = self.scoring.metric, [], {}
        for run in self.runs:
            score, stderr = run.data.metrics[metric], run.data.metrics.get(f"{metric}_stderr", 0)
            dots.append(Dot(run.info.run_name, style(_method(run)), score, stderr))
        for run in self.runs[:MAX_CURVES]:
            if percentiles := percentiles_of(self.read, run.info.run_id, USUAL_USER_SCORE):
                distributions[_name_and_id(run)] = style(_method(run)), percentiles
        figures: dict[str, Draw] = {
            "scores": partial(ranking_figure, title, self.scoring, dots, {})
        }
        if distributions:
            figures["cdf"] = partial(cdf_figure, title, USUAL_USER_SCORE, distributions, {})
        return figures


def _name_and_id(run: Run) -> str:
    """Runs may share a name, so the start of the id in the table of scores follows it."""
    return f"{run.info.run_name} {run.info.run_id[:4]}"


def _method(run: Run) -> str:
    return run.data.params.get("method", "")


def _params_and_version(run: Run) -> dict[str, str]:
    params = upgraded_params(params_of(run))
    if VERSION in run.data.tags:
        params["version"] = run.data.tags[VERSION]
    return params


def _cell(run: Run, key: str) -> str:
    scores = run.data.metrics
    return with_error(scores[key], scores.get(f"{key}_stderr")) if key in scores else MISSING


def _was_named(run: Run) -> bool:
    """Whether its name is another than the one that its parameters give."""
    try:
        return run.info.run_name != run_name(run.data.params)
    except KeyError:  # It has not logged them.
        return True
