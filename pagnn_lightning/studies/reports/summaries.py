"""A study's tables."""

import math
import statistics
from collections import Counter

import numpy as np

from pagnn_lightning.runs.summary import with_error
from pagnn_lightning.studies.definition.flags import as_text
from pagnn_lightning.studies.definition.scoring import axis_label
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.differences import Difference, difference
from pagnn_lightning.studies.reports.results import (
    COST_COLUMNS,
    Curves,
    Row,
    Score,
    curves_of,
    have_same_seeds,
    points_of,
    sampling_variance,
)
from pagnn_lightning.studies.reports.styles import is_bound
from pagnn_lightning.studies.reports.tables import Table

MISSING = "–"
_OTHER_SAMPLES = "† is unpaired, since the two were tested on different numbers of samples."
_NOT_KEPT = "† is unpaired, since the scores of single samples were not kept for both."
_ONE_SEED = "‡ is on one seed, so without the spread of the seeds."
_OTHER_INPUTS = "§ was given other inputs than the reference."
_COST_HEADINGS = ["FLOPs", "Latency (ms)", "Training (s)", "Error: users", "Error: antennas"]
_COST_CAPTION = (
    "FLOPs and latency are for one sample, on one thread of a CPU. An error is how far permuting "
    "the input is from permuting the output, relative to the output."
)


def study_tables(study: Study, rows: list[Row]) -> list[Table]:
    """The scores, and then each further table that the study asks for or has the figures for."""
    curves = curves_of(study, rows)
    tables = [_scores(study, curves, rows)]
    tables += [_percentages(study, curves), _differences(study, rows)] if study.relative_to else []
    tables += [_reaching(study, curves)] if study.targets else []
    tables += [_choices(study, rows)] if any(row.chosen for row in rows) else []
    return tables + ([_costs(study, rows)] if any(row.cost for row in rows) else [])


def cost_table(title: str, named: list[tuple[str, list[Row]]]) -> Table:
    """One line for each name, with the mean of its rows."""
    lines = []
    for name, rows in named:
        costs = [row.cost | _parameters(row) for row in rows]
        cells = [
            [cost[key] for cost in costs if key in cost] for key in ("parameters", *COST_COLUMNS)
        ]
        forms = [",.0f", ",.0f", ".3g", ",.1f", ".1e", ".1e"]
        texts = (
            f"{statistics.mean(c):{f}}" if c else MISSING for c, f in zip(cells, forms, strict=True)
        )
        lines.append([name, *texts])
    return Table(
        f"{title}: cost and symmetry",
        ["Method", "Parameters", *_COST_HEADINGS],
        lines,
        _COST_CAPTION,
    )


def with_interval(found: Difference) -> str:
    """Such as ``+0.12 ± 0.06``."""
    text = with_error(found.mean, found.half_width) if found.half_width else f"{found.mean:.3g}"
    return "+" * (found.mean > 0) + text


def value_reaching(
    target: float, points: list[tuple[float, float]], sign: int, logarithmic: bool
) -> str:
    """The least swept value whose score reaches the target, interpolated between neighbours.

    Args:
        target: The score to reach.
        points: Swept values with their scores.
        sign: 1 if higher scores are better, else −1.
        logarithmic: Whether to interpolate the values' logarithms.
    """
    points = sorted(points)
    for index, (value, score) in enumerate(points):
        if sign * score >= sign * target:
            if not index:
                return f"≤ {value:,.10g}"
            low, low_score = points[index - 1]
            share = (target - low_score) / (score - low_score)
            if logarithmic:
                found = float(f"{low * (value / low) ** share:.2g}")
            else:
                found = float(f"{low + share * (value - low):.3g}")
            return f"{min(max(found, low), value):,.10g}"
    return "not reached" if points else MISSING


def _scores(study: Study, curves: Curves, runs: list[Row]) -> Table:
    scoring, title = study.scoring, study.title or study.name
    bounds = {run.curve for run in runs if is_bound(run.params.get("method", run.curve))}
    lists_seeds = not study.sweep and len(_all_seeds(study)) > 1
    rows: list[list[str]] = []
    rivals: dict[int, list[tuple[float, int]]] = {}  # Each column's ranks and rows.
    for method in study.methods:
        scores = curves[method.label]
        for column, score in enumerate(scores, start=1):
            if score and method.label not in bounds:
                rivals.setdefault(column, []).append((scoring.rank(score.mean), len(rows)))
        rows.append([method.label, *(_cell(score) for score in scores)])
        if lists_seeds:
            seeds = scores[0].seeds if scores[0] and len(scores[0].seeds) > 1 else []
            rows[-1].append(", ".join(f"{value:#.4g}" for value in seeds))
        if method.paper and study.relative_to in (None, method.label):
            rows.append(_quoted(method.label, method.paper, "") + [""] * lists_seeds)
    best = frozenset(
        (row, column)
        for column, entries in rivals.items()
        for _, row in entries
        if rows[row][column].split()[0] == rows[min(entries)[1]][column].split()[0]
    )
    title = f"{title}: {scoring.heading}" if study.sweep else title
    headings = _headings(study) + ["Each seed"] * lists_seeds
    return Table(title, headings, rows, _caption(study, runs), best=best)


def _differences(study: Study, runs: list[Row]) -> Table:
    points, metric, cells = points_of(runs), study.scoring.metric, {}
    has_pairs, caveats = False, set()
    for (label, value), point in points.items():
        if label == study.relative_to or not (other := points.get((str(study.relative_to), value))):
            continue
        is_same = [row.fingerprint for row in point] == [row.fingerprint for row in other]
        is_paired = is_same or all(row.paired for row in point)
        has_pairs |= is_paired and not is_same
        sampling = point[0].paired.get("sampling_stderr", 0)
        if not is_paired:
            sampling = math.sqrt(sum(sampling_variance(each, metric) for each in (point, other)))
        means = (np.array([row.metrics[metric] for row in each]) for each in (point, other))
        samples = int(point[0].params.get("test_samples", 1))
        found = difference(
            next(means), next(means), have_same_seeds(point, other), sampling, samples
        )
        has_one_seed = any(len(each) == 1 and each[0].seed is not None for each in (point, other))
        notes = [] if is_paired else [_why_unpaired(point[0], other[0])]
        if has_one_seed and not is_same:
            notes.append(_ONE_SEED)
        if point[0].has_other_inputs:
            notes.append(_OTHER_INPUTS)
        caveats.update(notes)
        marks = "".join(note[0] for note in notes)
        cells[label, value] = f"{with_interval(found)} {marks}".strip()
    labels = [method.label for method in study.methods if method.label != study.relative_to]
    rows = [[label, *(cells.get((label, v), MISSING) for v in study.texts)] for label in labels]
    pairing = " paired sample by sample, and" * has_pairs
    caption = f"± is the 95% interval,{pairing} with the spread of the seeds."
    caption = " ".join([caption, *sorted(caveats)])
    title = f"{study.title or study.name}: difference from {study.relative_to}"
    return Table(title, _headings(study), rows, caption)


def _why_unpaired(row: Row, other: Row) -> str:
    counts = ("test_samples", "limit_test_batches")
    is_alike = all(row.params.get(key) == other.params.get(key) for key in counts)
    return _NOT_KEPT if is_alike else _OTHER_SAMPLES


def _choices(study: Study, rows: list[Row]) -> Table:
    lines = [[row.name(study), row.chosen] for row in rows if row.chosen]
    title = f"{study.title or study.name}: chosen on the validation set"
    return Table(title, ["Run", "Settings"], lines, first_number=2)


def _costs(study: Study, rows: list[Row]) -> Table:
    """At the swept value of the convergence figure. The CSV has every run's."""
    named = [
        (label, point) for (label, value), point in points_of(rows).items() if value == study.middle
    ]
    place = f" at {study.parameter} = {study.middle}" * bool(study.sweep)
    return cost_table(f"{study.title or study.name}{place}", named)


def _parameters(row: Row) -> dict[str, float]:
    return {"parameters": float(row.params["parameters"])} if "parameters" in row.params else {}


def _percentages(study: Study, curves: Curves) -> Table:
    rows = []
    for method in study.methods:
        if method.label != study.relative_to:
            pairs = zip(curves[method.label], curves[str(study.relative_to)], strict=True)
            cells = (f"{a.mean / b.mean:.1%}" if a and b and b.mean else MISSING for a, b in pairs)
            rows.append([method.label, *cells])
            rows += [_quoted(method.label, method.paper, "%")] if method.paper else []
    title = f"{study.title or study.name}: percent of {study.relative_to}"
    return Table(title, _headings(study), rows)


def _reaching(study: Study, curves: Curves) -> Table:
    scoring, rows = study.scoring, []
    logarithmic = study.is_logarithmic
    sign = 1 if scoring.higher_is_better else -1
    for label, scores in curves.items():
        points = [(x, score.mean) for x, score in zip(study.values, scores, strict=True) if score]
        rows.append(
            [
                label,
                *(value_reaching(target, points, sign, logarithmic) for target in study.targets),
            ]
        )
    title = f"{axis_label(study.parameter)} to reach a given score"
    columns = [scoring.heading, *(f"{target:g}" for target in study.targets)]
    return Table(title, columns, rows, "Interpolated between the measured points.")


def _all_seeds(study: Study) -> list[int]:
    return list(dict.fromkeys(seed for m in study.methods for seed in m.seeds or study.seeds))


def _headings(study: Study) -> list[str]:
    if not study.sweep:
        return ["Method", study.scoring.heading]
    return [axis_label(study.parameter), *map(as_text, study.values)]


def _cell(score: Score | None) -> str:
    return with_error(score.mean, score.stderr) if score else MISSING


def _quoted(label: str, figures: list[float], unit: str) -> list[str]:
    return [f"{label} (the paper)", *(f"{figure}{unit}" for figure in figures)]


def _caption(study: Study, rows: list[Row]) -> str:
    budgets = {row.params["budget"] for row in rows if "budget" in row.params}
    parts = [f"Budget: {budget}." for budget in sorted(budgets - {"given weights"})]
    parts.append(f"Seeds: {', '.join(map(str, _all_seeds(study)))}. ± is one standard error.")
    unfinished = Counter(row.status for row in rows if not row.metrics)
    parts += [f"{count} of {len(rows)} runs {status}." for status, count in unfinished.items()]
    return " ".join(parts + _versions(study, rows))


def _versions(study: Study, rows: list[Row]) -> list[str]:
    """The version that measured most rows, and then which rows are from each other one."""
    finished = [row for row in rows if row.metrics and row.version]
    sentences = []
    for place, (version, _) in enumerate(Counter(row.version for row in finished).most_common()):
        if place == 0:
            sentences.append(f"Measured with pagnn-lightning {version}.")
            continue
        names = []
        for label in (method.label for method in study.methods):
            curve = [row for row in finished if row.curve == label]
            theirs = [row.name(study) for row in curve if row.version == version]
            names += [label] if theirs and len(theirs) == len(curve) else theirs
        sentences.append(f"From version {version}: {'; '.join(names)}.")
    return sentences
