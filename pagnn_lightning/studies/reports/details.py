"""What rows take from their runs' artifacts: paired differences, convergence and percentiles."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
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
from pagnn_lightning.studies.reports.results import (
    INDEPENDENT_SAMPLES,
    Point,
    Row,
    compared_points,
    have_same_seeds,
)
from pagnn_lightning.tasks.metrics import independent_scores

Read = Callable[[str, str], Columns]  # From a run's id and an artifact's name.


def reader_for(client: MlflowClient) -> Read:
    """A finished run's artifacts stay as they are, so each is fetched once."""
    return cache(partial(read_columns, client))


def sample_scores(read: Read, run_id: str, metric: str) -> np.ndarray:
    """A test's scores ``[sample]``, or none if the run has not kept them.

    Samples that are alike, such as a track's windows, are joined into one.
    """
    columns = read(run_id, TEST_SCORES)
    scores = columns.get(metric, np.empty(0))
    if GROUP not in columns or not len(scores):
        return scores
    return independent_scores(torch.from_numpy(scores), torch.from_numpy(columns[GROUP])).numpy()


def with_differences(study: Study, rows: list[Row], read: Read) -> list[Row]:
    """Pair each row with the study's reference, wherever all their runs keep their samples."""
    paired = {}
    for point, reference in compared_points(study, rows):
        ours = _scores_of_seeds(read, point, study.scoring.metric)
        theirs = _scores_of_seeds(read, reference, study.scoring.metric)
        if ours is None or theirs is None or ours.shape[1] != theirs.shape[1]:
            continue
        shared = sampling_stderr(ours, theirs, have_same_seeds(point, reference))
        errors = (ours - theirs.mean(0)).std(1, ddof=1) / np.sqrt(ours.shape[1])
        for row, error in zip(point, errors, strict=True):
            paired[row.key] = {"difference_stderr": float(error), "sampling_stderr": shared}
            if ours.shape[1] < int(row.params.get("test_samples", 0)):
                paired[row.key][INDEPENDENT_SAMPLES] = ours.shape[1]
    return [replace(row, paired=paired.get(row.key, row.paired)) for row in rows]


def _scores_of_seeds(read: Read, point: Point, metric: str) -> np.ndarray | None:
    """``[seed, sample]``, if each of the point's runs has kept equally many, and at least two."""
    scores = [
        sample_scores(read, row.run_id, metric) if row.run_id else np.empty(0) for row in point
    ]
    counts = {len(each) for each in scores}
    return np.array(scores) if len(counts) == 1 and min(counts) > 1 else None


def with_convergence(
    study: Study, rows: list[Row], trainings: dict[str, str], read: Read
) -> list[Row]:
    """Give the rows at the study's ``detailed_value`` their validations.

    Args:
        study: The study.
        rows: Its rows.
        trainings: The id of the run that trained each row's weights, by the row's fingerprint.
        read: Fetches an artifact.
    """
    keys = ["step", "seconds", f"val/{study.scoring.name}"]

    def validations(row: Row) -> list[list[float]]:
        if row.value != study.detailed_value or not row.metrics or row.fingerprint not in trainings:
            return []
        columns = read(trainings[row.fingerprint], CONVERGENCE)
        if not all(key in columns for key in keys):
            return []
        return np.column_stack([columns[key] for key in keys]).tolist()

    return [replace(row, convergence=validations(row)) for row in rows]


def with_percentiles(study: Study, rows: list[Row], read: Read) -> list[Row]:
    """Give the rows at the study's ``detailed_value`` the distribution that it draws, if any."""
    name = study.figure.get("cdf")
    if not name:
        return rows
    detailed = []
    for row in rows:
        if row.run_id and row.value == study.detailed_value:
            kept = read(row.run_id, USER_SCORES)
            if kept and name not in kept:
                warning = f"figure.cdf is {name}, but {USER_SCORES} has only {', '.join(kept)}."
                warnings.warn(warning, stacklevel=1)
            row = replace(row, percentiles=percentiles_of(read, row.run_id, name))
        detailed.append(row)
    return detailed


def percentiles_of(read: Read, run_id: str, name: str) -> list[float]:
    """The percentiles 0 to 100 of a score of a run's single users, if it kept that score."""
    scores = read(run_id, USER_SCORES).get(name)
    return [] if scores is None else np.percentile(scores, range(101)).tolist()
