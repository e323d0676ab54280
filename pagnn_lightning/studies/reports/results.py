"""A study's results: one row a run, as a CSV file and as curves."""

import csv
import io
import json
import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from pagnn_lightning.checkpoints.migrations import FIRST_VERSION
from pagnn_lightning.errors import InputError
from pagnn_lightning.files.tables import decode_text
from pagnn_lightning.studies.definition.flags import as_text, parameter_of
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.tables import to_csv

BUDGET_COLUMNS = ("budget", "steps", "batch_size", "train_samples", "parameters", "test_samples")
COST_COLUMNS = ("flops", "latency_ms", "training_s", "user_error", "antenna_error")
# The error of one run's difference, and the test set's share in that of its seeds' mean.
PAIRED_COLUMNS = ("difference_stderr", "sampling_stderr")


@dataclass(frozen=True)
class Row:
    """A method at a swept value, with a seed if it is trained. It has metrics once finished.

    Attributes:
        run_id: That of the run which has its artifacts, if the store has one.
        cost: What that run has measured, by the names in ``COST_COLUMNS``.
        chosen: The flags that its search has chosen.
        paired: Its ``PAIRED_COLUMNS``, if it could be paired with the study's reference.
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
        words = [self.curve, *[f"{study.parameter}={self.value}"] * bool(study.sweep)]
        return " ".join(words + [f"seed={self.seed}"] * (self.seed is not None))[:200]


@dataclass(frozen=True)
class Score:
    """A mean over seeds. Its standard error covers the test samples and the seeds' spread."""

    mean: float
    stderr: float
    seeds: list[float]


Curves = dict[str, list[Score | None]]


def points_of(rows: list[Row]) -> dict[tuple[str, str], list[Row]]:
    """The finished seeds of each method at each swept value."""
    points: dict[tuple[str, str], list[Row]] = {}
    for row in (row for row in rows if row.metrics):
        points.setdefault((row.curve, row.value), []).append(row)
    return points


def have_same_seeds(point: list[Row], other: list[Row]) -> bool:
    """Such trainings meet the same samples, so they are compared seed by seed."""
    return [row.seed for row in point] == [row.seed for row in other]


def sampling_variance(point: list[Row], metric: str) -> float:
    """All seeds meet the same test samples, so more of them don't shrink this."""
    return statistics.mean(row.metrics[f"{metric}_stderr"] ** 2 for row in point)


def curves_of(study: Study, rows: list[Row]) -> Curves:
    """Each method's score at each swept value, or None where no run has finished."""
    metric, points = study.scoring.metric, points_of(rows)

    def score(point: list[Row] | None) -> Score | None:
        if not point:
            return None
        seeds = [row.metrics[metric] for row in point]
        variance = statistics.variance(seeds) / len(seeds) if len(seeds) > 1 else 0
        stderr = math.sqrt(variance + sampling_variance(point, metric))
        return Score(statistics.mean(seeds), stderr, seeds)

    return {m.label: [score(points.get((m.label, v))) for v in study.texts] for m in study.methods}


def rows_as_csv(study: Study, rows: list[Row]) -> str:
    """The columns up to ``fingerprint`` are always there, and the rest only where they apply."""
    swept, points = list(map(parameter_of, study.sweep)), points_of(rows)
    keys = study.scoring.keys
    params = [name for name in ("seed", *BUDGET_COLUMNS) if name not in swept]
    paired = ["difference", *PAIRED_COLUMNS] * bool(study.relative_to)
    costs = [name for name in COST_COLUMNS if any(name in row.cost for row in rows)]
    chosen = ["chosen"] * any(method.search for method in study.methods)
    header = ["method", *swept, *keys, *params, "status", "fingerprint", *paired, *costs, *chosen]
    lines = [[*header, "version"]]
    for row in rows:
        point = study.point(study.values[study.texts.index(row.value)])
        gap = _difference(row, points.get((str(study.relative_to), row.value)), study)
        line = [row.curve, *map(as_text, point.values()), *_cells(row.metrics, keys, 6)]
        line += [*(row.params.get(name, "") for name in params), row.status, row.fingerprint]
        line += [*_cells(gap, paired, 6), *_cells(row.cost, costs, 15)]
        if chosen:
            line.append(row.chosen)
        lines.append([*line, row.version if row.metrics else ""])
    return to_csv(lines)


def _cells(values: dict[str, float], keys: list[str], digits: int) -> list[str]:
    return [f"{values[key]:.{digits}g}" if key in values else "" for key in keys]


def _difference(row: Row, reference: list[Row] | None, study: Study) -> dict[str, float]:
    if not (row.metrics and reference) or row.curve == study.relative_to:
        return {}
    metric = study.scoring.metric
    # Of the figures as they are written, so that a CSV which is read back gives the same.
    ours, *theirs = (float(f"{each.metrics[metric]:.6g}") for each in (row, *reference))
    unpaired = math.sqrt(sum(sampling_variance(point, metric) for point in ([row], reference)))
    is_the_reference = [row.fingerprint] == [each.fingerprint for each in reference]
    found = {"difference": ours - statistics.mean(theirs)}
    return found | {"difference_stderr": 0 if is_the_reference else unpaired} | row.paired


def read_rows(path: Path, keys: list[str]) -> list[Row]:
    """What a CSV file says of its finished runs. A file without these columns has none."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from error
    text = decode_text(content)
    # A spreadsheet may have saved it with another separator, and with decimal commas.
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.DictReader(io.StringIO(text, newline=""), delimiter=separator, restval="")
    try:
        if not {*keys, "status", "fingerprint"} <= set(reader.fieldnames or ()):
            return []
        return [_row_in(line, keys) for line in reader if line["status"] == "finished"]
    except (ValueError, csv.Error) as error:
        raise InputError(f"Line {reader.line_num} of {path} is damaged: {error}.") from error


def _row_in(line: dict[str, str], keys: list[str]) -> Row:
    def numbers(names: Iterable[str]) -> dict[str, float]:
        return {name: _number(line[name]) for name in names if line.get(name)}

    metrics = {key: _number(line[key]) for key in keys[:2]} | numbers(keys)
    paired = numbers(PAIRED_COLUMNS) if line.get("sampling_stderr") else {}
    params = {name: line[name] for name in BUDGET_COLUMNS if line.get(name)}
    row = Row(
        line.get("method", ""), "", "finished", line["fingerprint"], params, metrics, paired=paired
    )
    # A spreadsheet may have put decimal commas into it.
    version = (line.get("version") or FIRST_VERSION).replace(",", ".")
    return replace(row, cost=numbers(COST_COLUMNS), chosen=line.get("chosen", ""), version=version)


def _number(text: str) -> float:
    if not math.isfinite(number := float(text.replace(",", "."))):
        raise ValueError(f"{text} is not finite")
    return number
