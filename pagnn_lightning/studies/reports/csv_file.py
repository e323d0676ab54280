"""A study's CSV file, with one line a run: writing it, and reading its finished runs back."""

import csv
import io
import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from pagnn_lightning.checkpoints.migrations import FIRST_VERSION
from pagnn_lightning.errors import InputError
from pagnn_lightning.files.tables import decode_text
from pagnn_lightning.studies.definition.flags import as_text, parameter_of
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.costs import COST_COLUMNS, measured_columns
from pagnn_lightning.studies.reports.results import (
    INDEPENDENT_SAMPLES,
    Row,
    compared_points,
    have_same_runs,
    unpaired_stderr,
)
from pagnn_lightning.studies.reports.tables import to_csv

BUDGET_COLUMNS = ("budget", "steps", "batch_size", "train_samples", "parameters", "test_samples")
# The error of one run's difference, and the test set's share in that of its seeds' mean.
PAIRED_COLUMNS = ("difference_stderr", "sampling_stderr")
TEXT_COLUMNS = ("method", "budget", "status", "fingerprint", "chosen", "version")
_SCORE_FORMAT, _COST_FORMAT = "{:.6g}", "{:.15g}"


def rows_as_csv(study: Study, rows: list[Row]) -> str:
    """The columns up to ``fingerprint`` are always there, and the rest only where they apply."""
    swept = [parameter_of(flag) for flag in study.sweep]
    params = [name for name in ("seed", *BUDGET_COLUMNS) if name not in swept]
    costs = [row.cost for row in rows]
    parts = [
        pd.DataFrame(
            [[row.curve, *_swept_texts(study, row)] for row in rows], columns=["method", *swept]
        ),
        _formatted([row.metrics for row in rows], study.scoring.keys, _SCORE_FORMAT),
        pd.DataFrame([row.params for row in rows], columns=params),
        pd.DataFrame([vars(row) for row in rows], columns=["status", "fingerprint"]),
    ]
    if study.relative_to:
        columns = ["difference", *PAIRED_COLUMNS]
        if any(INDEPENDENT_SAMPLES in row.paired for row in rows):
            columns.append(INDEPENDENT_SAMPLES)
        parts.append(_formatted(_differences(study, rows), columns, _SCORE_FORMAT))
    parts.append(_formatted(costs, measured_columns(costs), _COST_FORMAT))
    if any(method.search for method in study.methods):
        parts.append(pd.DataFrame({"chosen": [row.chosen for row in rows]}))
    parts.append(pd.DataFrame({"version": [row.version if row.metrics else "" for row in rows]}))
    return to_csv(pd.concat(parts, axis="columns"))


def _swept_texts(study: Study, row: Row) -> list[str]:
    place = study.texts.index(row.value)
    return [as_text(values[place]) for values in study.sweep.values()]


def _formatted(lines: list[dict[str, float]], columns: Sequence[str], form: str) -> pd.DataFrame:
    table = pd.DataFrame(lines, index=range(len(lines)), columns=columns, dtype=float)
    return table.map(form.format, na_action="ignore")


def _differences(study: Study, rows: list[Row]) -> list[dict[str, float]]:
    """For each row, its difference from the mean of the reference's seeds, and the errors of it."""
    metric = study.scoring.metric

    def as_written(row: Row) -> float:
        """Rounded, so that a CSV which is read back gives the same difference."""
        return float(_SCORE_FORMAT.format(row.metrics[metric]))

    found = {}
    for point, reference in compared_points(study, rows):
        theirs = statistics.mean(map(as_written, reference))
        for row in point:
            is_the_reference = have_same_runs([row], reference)
            stderr = 0 if is_the_reference else unpaired_stderr([row], reference, metric)
            unpaired = {"difference": as_written(row) - theirs, "difference_stderr": stderr}
            found[row.key] = unpaired | row.paired
    return [found.get(row.key, {}) for row in rows]


def read_rows(path: Path, keys: list[str]) -> list[Row]:
    """What a CSV file says of its finished runs. A file without the metrics ``keys`` has none."""
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from error
    if not {*keys, "status", "fingerprint"} <= _headings_in(text):
        return []
    try:
        table = _as_table(text)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    rows = []
    for number, line in enumerate(table.to_dict("records"), start=2):
        try:
            if line["status"] == "finished":
                rows.append(_row_in(line, keys))
        except ValueError as error:
            raise InputError(f"Line {number} of {path} is damaged: {error}.") from error
    return rows


def _as_table(text: str) -> pd.DataFrame:
    """Each cell as text. pandas finds the separator, which a spreadsheet may have changed."""
    table = pd.read_csv(
        io.StringIO(text, newline=""),
        sep=None,
        engine="python",
        dtype=str,
        keep_default_na=False,
        index_col=False,
        skip_blank_lines=False,
    )
    return table.fillna("")


def _headings_in(text: str) -> set[str]:
    """Only the first line is read, since the folder may hold any other CSV file too."""
    try:
        return set(_as_table(text.partition("\n")[0]).columns)
    except (ValueError, csv.Error):
        return set()


def _row_in(line: dict[str, str], keys: list[str]) -> Row:
    def numbers(columns: Iterable[str]) -> dict[str, float]:
        return {name: _number(line[name]) for name in columns if line.get(name)}

    required = {key: _number(line[key]) for key in keys[:2]}  # The leading score and its error.
    paired = numbers([*PAIRED_COLUMNS, INDEPENDENT_SAMPLES])
    return Row(
        curve=line.get("method", ""),
        value="",
        status="finished",
        fingerprint=line["fingerprint"],
        params={name: line[name] for name in BUDGET_COLUMNS if line.get(name)},
        metrics=required | numbers(keys),
        cost=numbers(COST_COLUMNS),
        chosen=line.get("chosen", ""),
        paired=paired if "sampling_stderr" in paired else {},
        version=_with_decimal_points(line.get("version") or FIRST_VERSION),
    )


def _number(text: str) -> float:
    number = float(_with_decimal_points(text))
    if not math.isfinite(number):
        raise ValueError(f"{text} is not finite")
    return number


def _with_decimal_points(text: str) -> str:
    """The text with points for commas, since a spreadsheet may have saved decimal commas."""
    return text.replace(",", ".")
