"""A study's results: one row a run, as a CSV file and as curves."""

import csv
import io
import json
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from pagnn_lightning.config_files import decode_text
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition import Study, as_text
from pagnn_lightning.studies.tables import to_csv

BUDGET_COLUMNS = ("budget", "steps", "batch_size", "train_samples", "parameters", "test_samples")


@dataclass(frozen=True)
class Row:
    """A method at a swept value, with a seed if it is trained. It has metrics once finished."""

    curve: str
    value: str
    status: str
    fingerprint: str
    params: dict[str, str]
    metrics: dict[str, float]
    seed: int | None = None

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


def curves_of(study: Study, rows: list[Row]) -> Curves:
    """Each method's score at each swept value, or None where no run has finished."""
    metric = study.scoring.metric

    def score(label: str, value: str) -> Score | None:
        runs = [r.metrics for r in rows if (r.curve, r.value) == (label, value) and r.metrics]
        if not runs:
            return None
        seeds = [run[metric] for run in runs]
        # All seeds meet the same test samples, so more of them don't shrink that part.
        variance = statistics.mean(run[f"{metric}_stderr"] ** 2 for run in runs)
        variance += statistics.variance(seeds) / len(seeds) if len(seeds) > 1 else 0
        return Score(statistics.mean(seeds), math.sqrt(variance), seeds)

    values = [as_text(value) for value in study.values] if study.sweep else [""]
    return {m.label: [score(m.label, value) for value in values] for m in study.methods}


def rows_as_csv(study: Study, rows: list[Row]) -> str:
    keys = study.scoring.keys
    swept = [study.parameter] if study.sweep else []
    params = [name for name in ("seed", *BUDGET_COLUMNS) if name not in swept]
    lines = [["method", *swept, *keys, *params, "status", "fingerprint"]]
    for row in rows:
        line = [row.curve, *[row.value] * len(swept)]
        line += [f"{row.metrics[key]:.6g}" if row.metrics else "" for key in keys]
        line += [row.params.get(name, "") for name in params]
        lines.append([*line, row.status, row.fingerprint])
    return to_csv(lines)


def read_scores(path: Path, keys: list[str]) -> dict[str, dict[str, float]]:
    """The finished runs' metrics by fingerprint. A CSV file without these keys has none."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from error
    text = decode_text(content, errors="replace")
    # A spreadsheet may have saved it with another separator, and with decimal commas.
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.DictReader(io.StringIO(text, newline=""), delimiter=separator, restval="")
    scores = {}
    try:
        if {*keys, "status", "fingerprint"} <= set(reader.fieldnames or ()):
            for row in reader:
                if row["status"] == "finished":
                    scores[row["fingerprint"]] = {key: _number(row[key]) for key in keys}
    except (ValueError, csv.Error) as error:
        raise InputError(f"Line {reader.line_num} of {path} is damaged: {error}.") from error
    return scores


def _number(text: str) -> float:
    if not math.isfinite(number := float(text.replace(",", "."))):
        raise ValueError(f"{text} is not finite")
    return number
