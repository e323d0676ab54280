"""A study's curves in MLflow, which overlays the runs that log the same key: one run a method.

MLflow forgets a saved view on a reload, and then draws each key against its step. So the step
itself is the swept value, and these runs log nothing else.
"""

import re
import time
from dataclasses import dataclass

from mlflow import MlflowClient
from mlflow.entities import Metric, Run

from pagnn_lightning.runs.record.client import search
from pagnn_lightning.runs.record.colours import RUN_COLOUR
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.record.colours import chart_colours
from pagnn_lightning.studies.record.versions import discard, study_key, versions_of
from pagnn_lightning.studies.reports.results import Row, curves_of
from pagnn_lightning.studies.reports.styles import prominence

CURVE_OF = "study.curve_of"  # A tag: the study's key. Release 0.1.0 gave its parent run's id.
DRAWN_AT_FIRST = 10  # Without a view, MLflow draws only so many of the newest runs.
Point = tuple[str, int, float]  # A metric's key, its step and its value.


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
        for factor in (10**power for power in range(16)):
            steps = [value * factor for value in self.study.values]
            is_whole = all(abs(step - round(step)) <= 1e-6 * abs(step) for step in steps)
            if is_whole and len({*map(round, steps)}) == len(steps):
                return factor if max(map(abs, steps)) < 2**53 else None
        return None

    @property
    def step_name(self) -> str:
        """What the step is, such as ``users`` or ``subframe_s x 10000``."""
        factor = self.step_factor
        return self.study.parameter if factor == 1 else f"{self.study.parameter} x {factor}"

    def key(self, text: str = "") -> str:
        """That of the lines, or of the bars at one swept value. A legend repeats it often."""
        words = [self.study.scoring.names[0]]
        if not self.step_factor and self.study.sweep:
            words += [f"- {self.study.texts.index(text) + 1}", text[:60]]
        elif self.step_factor and (self.step_factor > 1 or not self.is_alone):
            words += ["vs", self.step_name]
        if not self.is_alone:
            words += ["in", self.study.name]
        return re.sub(r"[^\w-]+", " ", " ".join(words)).strip()[:240]

    def points(self, rows: list[Row]) -> dict[str, set[Point]]:
        """Each curve's, by its label. A point is there once all its seeds are done."""
        study, factor = self.study, self.step_factor
        unfinished = {(row.curve, row.value) for row in rows if not row.metrics}
        whole = [row for row in rows if (row.curve, row.value) not in unfinished]
        return {
            label: {
                (self.key(text), round(value * factor) if factor else 0, score.mean)
                for value, text, score in zip(study.values, study.texts, scores, strict=True)
                if score
            }
            for label, scores in curves_of(study, whole).items()
        }


def log_curves(client: MlflowClient, parent: Run, chart: Chart, rows: list[Row]) -> None:
    """Leave exactly one run for each method, with its points as they are now.

    MLflow can't take a point back, so a curve that has lost or changed one gets a new run.
    """
    study, experiment, key = chart.study, parent.info.experiment_id, study_key(parent)
    owners = {key, *(version.info.run_id for version in versions_of(client, parent))}
    found = search(client, f"tags.`{CURVE_OF}` != ''", [experiment])
    others = [run for run in found if run.data.tags[CURVE_OF] in owners]
    points, colours = chart.points(rows), chart_colours(study.methods)
    for place, method in enumerate(_newest_first(study.methods)):
        name = study.figure.get("labels", {}).get(method.label, method.label)
        tags = {CURVE_OF: key, RUN_COLOUR: colours[method.label]}
        start = parent.info.start_time + len(study.methods) - place  # MLflow lists them by it.
        run = next((run for run in others if _is_curve(run, name, start, tags)), None)
        logged = _points_of(client, run) if run else set()
        if run and logged <= points[method.label]:
            others.remove(run)
        else:
            run = client.create_run(experiment, start_time=start, tags=tags, run_name=name)
            client.log_param(run.info.run_id, "curve", method.label, synchronous=True)
            client.set_terminated(run.info.run_id, end_time=start)
            logged = set()
        if new := sorted(points[method.label] - logged):
            now = int(1000 * time.time())
            metrics = [Metric(name, value, now, step) for name, step, value in new]
            client.log_batch(run.info.run_id, metrics, synchronous=True)
    for run in others:
        discard(client, run, parent)


def _newest_first(methods: list[Method]) -> list[Method]:
    if len(methods) <= DRAWN_AT_FIRST:
        return methods
    return sorted(methods, key=lambda method: prominence(method.name))


def _is_curve(run: Run, name: str, start: int, tags: dict[str, str]) -> bool:
    is_placed = (run.info.run_name, run.info.start_time) == (name, start)
    return is_placed and tags.items() <= run.data.tags.items()


def _points_of(client: MlflowClient, run: Run) -> set[Point]:
    histories = (client.get_metric_history(run.info.run_id, key) for key in run.data.metrics)
    return {(point.key, point.step, point.value) for history in histories for point in history}
