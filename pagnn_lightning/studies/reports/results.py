"""A study's results: one row a run, and each method's curve over the swept values."""

import json
import math
import statistics
from dataclasses import dataclass, field

import pandas as pd

from pagnn_lightning.studies.definition.study import Study

MAX_RUN_NAME = 200
GIVEN_WEIGHTS = "given weights"  # The budget of a row whose weights the study has not trained.
INDEPENDENT_SAMPLES = "independent_samples"


@dataclass(frozen=True)
class Row:
    """A method at a swept value, with a seed if it is trained. It has metrics once finished.

    Attributes:
        curve: Its method's label.
        value: The swept value as text, which is empty without a sweep.
        status: ``pending``, ``finished``, ``failed`` or ``withdrawn``.
        fingerprint: That of its job.
        params: Its run's parameters.
        metrics: Its test scores and their standard errors, by their keys.
        run_id: That of the run which has its artifacts, if the store has one.
        cost: What that run has measured, such as ``flops``.
        chosen: The flags that its search has chosen.
        paired: If it could be paired with the study's reference, ``difference_stderr`` and
            ``sampling_stderr``. If some samples are alike, also ``independent_samples``.
        convergence: The step, the seconds and the score of each validation, if they are drawn.
        percentiles: Those from 0 to 100 of a score of its single users, if that is drawn.
        version: That of the package which measured it.
        has_other_inputs: Whether its policy is given other inputs than the study's reference.
    """

    curve: str
    value: str
    status: str
    fingerprint: str
    params: dict[str, str]
    metrics: dict[str, float]
    seed: int | None = None
    run_id: str | None = None
    cost: dict[str, float] = field(default_factory=dict)
    chosen: str = ""
    paired: dict[str, float] = field(default_factory=dict)
    convergence: list[list[float]] = field(default_factory=list)
    percentiles: list[float] = field(default_factory=list)
    version: str = ""
    has_other_inputs: bool = False

    @property
    def key(self) -> str:
        """What tells it from the study's other rows."""
        return json.dumps([self.curve, self.value, self.seed])

    def name(self, study: Study) -> str:
        """Such as ``pagnn users=4 seed=0``."""
        name = self.curve
        if study.sweep:
            name += f" {study.parameter}={self.value}"
        if self.seed is not None:
            name += f" seed={self.seed}"
        return name[:MAX_RUN_NAME]


@dataclass(frozen=True)
class Score:
    """A mean over seeds. Its standard error covers the test samples and the seeds' spread."""

    mean: float
    stderr: float
    seeds: list[float]


Point = list[Row]  # The finished seeds of one method at one swept value.
Curves = dict[str, list[Score | None]]


def points_of(rows: list[Row]) -> dict[tuple[str, str], Point]:
    """The points that have any finished row, by their method's label and their swept value."""
    points: dict[tuple[str, str], Point] = {}
    for row in rows:
        if row.metrics:
            points.setdefault((row.curve, row.value), []).append(row)
    return points


def compared_points(study: Study, rows: list[Row]) -> list[tuple[Point, Point]]:
    """Each point of the other methods, with that of the study's reference at the same value."""
    if study.relative_to is None:
        return []
    points = points_of(rows)
    return [
        (point, points[study.relative_to, value])
        for (label, value), point in points.items()
        if label != study.relative_to and (study.relative_to, value) in points
    ]


def have_same_seeds(point: Point, other: Point) -> bool:
    """Trainings with one seed meet the same samples, so they are compared seed by seed."""
    return [row.seed for row in point] == [row.seed for row in other]


def have_same_runs(point: Point, other: Point) -> bool:
    return [row.fingerprint for row in point] == [row.fingerprint for row in other]


def unpaired_stderr(point: Point, other: Point, metric: str) -> float:
    """The test samples' share in the error of a difference, if the two tests are independent."""
    variances = [
        statistics.mean(row.metrics[f"{metric}_stderr"] ** 2 for row in each)
        for each in (point, other)
    ]
    return math.sqrt(sum(variances))


def curves_of(study: Study, rows: list[Row]) -> Curves:
    """Each method's score at each swept value, or None where no run has finished."""
    metric = study.scoring.metric
    finished = pd.DataFrame(
        [
            (row.curve, row.value, row.metrics[metric], row.metrics[f"{metric}_stderr"] ** 2)
            for row in rows
            if row.metrics
        ],
        columns=["curve", "value", "score", "sampling_variance"],
    )
    scores = {}
    for point, seeds in finished.groupby(["curve", "value"]):
        # All seeds meet the same test samples, so more of them don't shrink this part.
        variance = seeds["sampling_variance"].mean()
        if len(seeds) > 1:
            variance += seeds["score"].sem() ** 2
        mean = float(seeds["score"].mean())
        scores[point] = Score(mean, math.sqrt(variance), seeds["score"].tolist())
    return {
        method.label: [scores.get((method.label, value)) for value in study.texts]
        for method in study.methods
    }
