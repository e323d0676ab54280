"""A study's curves in MLflow, which overlays the runs that log the same key: one run a method.

MLflow forgets a saved view on a reload, and then draws each key against its step. So the step
itself is the swept value, and these runs log nothing else.
"""

import re
from dataclasses import dataclass

from mlflow import MlflowClient
from mlflow.entities import Metric, Run

from pagnn_lightning.runs.record.client import log_metrics, metric_history, now_ms, search
from pagnn_lightning.runs.record.colours import RUN_COLOUR
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.record.colours import chart_colours
from pagnn_lightning.studies.record.versions import discard, study_key
from pagnn_lightning.studies.reports.results import Row, curves_of
from pagnn_lightning.studies.reports.styles import prominence

CURVE_OF = "study.curve_of"  # A tag: the study's key. Release 0.1.0 gave its parent run's id.
DRAWN_AT_FIRST = 10  # Without a view, MLflow draws only so many of the newest runs.
MAX_STEP = 2**53  # A browser holds no larger whole number exactly.
MAX_KEY = 240
ChartPoint = tuple[str, int, float]  # A metric's key, its step and its value.


@dataclass(frozen=True)
class Chart:
    """How a study's scores are logged.

    Attributes:
        study: The study.
        is_alone: Whether its experiment is its own. Otherwise its keys have to name it.
    """

    study: Study
    is_alone: bool

    @property
    def step_factor(self) -> int | None:
        """The power of ten that makes every swept value a whole step, or None for bars."""
        if not self.study.is_numeric:
            return None
        for power in range(16):
            steps = [value * 10**power for value in self.study.values]
            are_whole = all(abs(step - round(step)) <= 1e-6 * abs(step) for step in steps)
            are_distinct = len({round(step) for step in steps}) == len(steps)
            if are_whole and are_distinct:
                return 10**power if max(map(abs, steps)) < MAX_STEP else None
        return None

    @property
    def step_name(self) -> str:
        """What the step is, such as ``users`` or ``subframe_s x 10000``."""
        factor = self.step_factor
        return self.study.parameter if factor == 1 else f"{self.study.parameter} x {factor}"

    def key(self, text: str = "") -> str:
        """The metric's key for the lines, or for the bars at one swept value.

        It is as short as it can be, since a legend repeats it for each curve.
        """
        words = [self.study.scoring.name]
        if not self.step_factor and self.study.sweep:
            words += [f"- {self.study.texts.index(text) + 1}", text[:60]]
        elif self.step_factor and (self.step_factor > 1 or not self.is_alone):
            words += ["vs", self.step_name]
        if not self.is_alone:
            words += ["in", self.study.name]
        return re.sub(r"[^\w-]+", " ", " ".join(words)).strip()[:MAX_KEY]

    def points(self, rows: list[Row]) -> dict[str, set[ChartPoint]]:
        """Each curve's points, by its label. A point is there once all its seeds are done."""
        study, factor = self.study, self.step_factor
        unfinished = {(row.curve, row.value) for row in rows if not row.metrics}
        whole = [row for row in rows if (row.curve, row.value) not in unfinished]
        points: dict[str, set[ChartPoint]] = {}
        for label, scores in curves_of(study, whole).items():
            points[label] = set()
            for value, text, score in zip(study.values, study.texts, scores, strict=True):
                if score:
                    step = round(value * factor) if factor else 0
                    points[label].add((self.key(text), step, score.mean))
        return points


def log_curves(
    client: MlflowClient, parent: Run, versions: list[Run], chart: Chart, rows: list[Row]
) -> None:
    """Leave exactly one run for each method, with its points as they are now.

    MLflow can't take a point back, so a curve that has lost or changed one gets a new run.
    """
    study, experiment = chart.study, parent.info.experiment_id
    owners = {study_key(parent), *(version.info.run_id for version in versions)}
    all_curves = search(client, f"tags.`{CURVE_OF}` != ''", [experiment])
    unclaimed = [run for run in all_curves if run.data.tags[CURVE_OF] in owners]
    points, colours = chart.points(rows), chart_colours(study.methods)
    for place, method in enumerate(_newest_first(study.methods)):
        name, wanted = study.shown_name(method.label), points[method.label]
        tags = {CURVE_OF: study_key(parent), RUN_COLOUR: colours[method.label]}
        start = parent.info.start_time + len(study.methods) - place  # MLflow lists them by it.
        run = next((run for run in unclaimed if _is_curve(run, name, start, tags)), None)
        logged = _points_of(client, run) if run else set()
        if run and logged <= wanted:
            unclaimed.remove(run)
        else:
            run = client.create_run(experiment, start_time=start, tags=tags, run_name=name)
            client.log_param(run.info.run_id, "curve", method.label, synchronous=True)
            client.set_terminated(run.info.run_id, end_time=start)
            logged = set()
        new = [Metric(key, value, now_ms(), step) for key, step, value in sorted(wanted - logged)]
        log_metrics(client, run.info.run_id, new)
    for run in unclaimed:
        discard(client, run, parent)


def _newest_first(methods: list[Method]) -> list[Method]:
    """The order in which MLflow is to list the curves."""
    if len(methods) <= DRAWN_AT_FIRST:
        return methods
    return sorted(methods, key=lambda method: prominence(method.name))


def _is_curve(run: Run, name: str, start: int, tags: dict[str, str]) -> bool:
    is_placed = (run.info.run_name, run.info.start_time) == (name, start)
    return is_placed and tags.items() <= run.data.tags.items()


def _points_of(client: MlflowClient, run: Run) -> set[ChartPoint]:
    return {(point.key, point.step, point.value) for point in metric_history(client, run)}
