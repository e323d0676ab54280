"""What rows take from their runs' artifacts: paired differences, convergence and percentiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from mlflow import MlflowClient

from pagnn_lightning.runs.record.measurements import (
    CONVERGENCE,
    GROUP,
    TEST_SCORES,
    USER_SCORES,
    Columns,
    read_columns,
)
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.differences import sampling_stderr
from pagnn_lightning.studies.reports.results import Row, have_same_seeds, points_of

Read = Callable[[str, str], Columns]  # From a run's id and an artifact's name.


def reader_for(client: MlflowClient) -> Read:
    """A finished run's artifacts stay as they are, so each is fetched once."""
    return cache(partial(read_columns, client))


def independent_scores(columns: Columns, metric: str) -> np.ndarray:
    """A test's scores, with one for each group of alike samples, such as a track's windows.

    They have the test's mean, and their usual standard error is its cluster-robust one.
    """
    scores = columns.get(metric, np.empty(0))
    if GROUP not in columns or not len(scores):
        return scores
    groups = np.unique(columns[GROUP], return_inverse=True)[1]
    deviations = np.bincount(groups, scores - scores.mean())
    return scores.mean() + deviations * len(deviations) / len(scores)


def with_differences(study: Study, rows: list[Row], read: Read) -> list[Row]:
    """Pair each row with the study's reference, wherever all their runs keep their samples."""
    points, paired = points_of(rows), {}

    def samples(point: list[Row]) -> np.ndarray | None:
        found = [read(row.run_id, TEST_SCORES) if row.run_id else {} for row in point]
        scores = [independent_scores(columns, study.scoring.metric) for columns in found]
        lengths = set(map(len, scores))
        return np.array(scores) if len(lengths) == 1 and 0 not in lengths else None

    for (label, value), point in points.items():
        reference = points.get((str(study.relative_to), value))
        if not reference or label == study.relative_to:
            continue
        scores, others = samples(point), samples(reference)
        if scores is not None and others is not None and scores.shape[1] == others.shape[1] > 1:
            shared = sampling_stderr(scores, others, have_same_seeds(point, reference))
            errors = (scores - others.mean(0)).std(1, ddof=1) / np.sqrt(scores.shape[1])
            for row, error in zip(point, errors, strict=True):
                paired[row.key] = {"difference_stderr": float(error), "sampling_stderr": shared}
    return [replace(row, paired=paired.get(row.key, row.paired)) for row in rows]


def with_convergence(
    study: Study, rows: list[Row], trainings: dict[str, str], read: Read
) -> list[Row]:
    """Give the rows at one swept value their validations.

    Args:
        study: The study.
        rows: Its rows.
        trainings: The id of the run that trained each row's weights, by the row's fingerprint.
        read: Fetches an artifact.
    """
    keys = ["step", "seconds", f"val/{study.scoring.names[0]}"]

    def validations(row: Row) -> list[list[float]]:
        if row.value != study.middle or not row.metrics or row.fingerprint not in trainings:
            return []
        columns = read(trainings[row.fingerprint], CONVERGENCE)
        return (
            np.column_stack([columns[k] for k in keys]).tolist()
            if columns.keys() >= {*keys}
            else []
        )

    return [replace(row, convergence=validations(row)) for row in rows]


def with_percentiles(study: Study, rows: list[Row], read: Read) -> list[Row]:
    """Give the rows at that swept value the distribution that the study draws, if any."""
    name = study.figure.get("cdf")
    shown = [bool(name and row.run_id and row.value == study.middle) for row in rows]
    return [
        replace(row, percentiles=percentiles_of(read, str(row.run_id), str(name)))
        if is_shown
        else row
        for row, is_shown in zip(rows, shown, strict=True)
    ]


def percentiles_of(read: Read, run_id: str, name: str) -> list[float]:
    """Of a score of a run's single users, from 0 to 100, if it kept that score."""
    scores = read(run_id, USER_SCORES).get(name)
    return [] if scores is None else np.percentile(scores, range(101)).tolist()
