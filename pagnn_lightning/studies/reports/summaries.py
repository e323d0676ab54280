"""A study's tables."""

from collections import Counter

import numpy as np

from pagnn_lightning.runs.summary import with_error
from pagnn_lightning.studies.definition.scoring import Scoring
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.reports.costs import cost_table, with_parameter_count
from pagnn_lightning.studies.reports.differences import Difference, difference
from pagnn_lightning.studies.reports.results import (
    GIVEN_WEIGHTS,
    INDEPENDENT_SAMPLES,
    Curves,
    Point,
    Row,
    Score,
    compared_points,
    curves_of,
    have_same_runs,
    have_same_seeds,
    points_of,
    unpaired_stderr,
)
from pagnn_lightning.studies.reports.styles import is_bound
from pagnn_lightning.studies.reports.tables import MISSING, Table

# The notes on a difference. Each begins with its mark.
_OTHER_SAMPLES = "† is unpaired, since the two were tested on different numbers of samples."
_NOT_KEPT = "† is unpaired, since the scores of single samples were not kept for both."
_ONE_SEED = "‡ is on one seed, so another training may fall outside it."
_OTHER_INPUTS = "§ was given other inputs than the reference."


def study_tables(study: Study, rows: list[Row]) -> list[Table]:
    """The scores, and then each further table that the study asks for or has the figures for."""
    curves = curves_of(study, rows)
    tables = [_scores(study, curves, rows)]
    if study.relative_to:
        tables += [_percentages(study, curves), _differences(study, rows)]
    if study.targets:
        tables.append(_values_reaching(study, curves))
    if any(row.chosen for row in rows):
        tables.append(_choices(study, rows))
    if any(row.cost for row in rows):
        tables.append(_costs(study, rows))
    return tables


def _headings(study: Study) -> list[str]:
    if not study.sweep:
        return ["Method", study.scoring.heading]
    return [study.axis_label, *study.texts]


def _scores(study: Study, curves: Curves, rows: list[Row]) -> Table:
    """A line for each method. Without a sweep, a last column lists each seed's score."""
    bounds = {row.curve for row in rows if is_bound(row.params.get("method", row.curve))}
    lists_seeds = not study.sweep and len(_all_seeds(study)) > 1
    lines: list[list[str]] = []
    rivals = {}  # The scores that compete for bold type, by their line.
    for method in study.methods:
        scores = curves[method.label]
        if method.label not in bounds:
            rivals[len(lines)] = scores
        name = study.shown_name(method.label)
        line = [name, *map(_cell, scores)]
        quoted = _quoted(name, method.paper, unit="")
        if lists_seeds:
            line.append(_each_seed(scores[0]))
            quoted.append("")
        lines.append(line)
        if method.paper and study.relative_to in (None, method.label):
            lines.append(quoted)
    title, headings = study.heading, _headings(study)
    if study.sweep:
        title += f": {study.scoring.heading}"
    if lists_seeds:
        headings.append("Each seed")
    best = _best_cells(study.scoring, rivals)
    return Table(title, headings, lines, _caption(study, rows), best=best)


def _cell(score: Score | None) -> str:
    return with_error(score.mean, score.stderr) if score else MISSING


def _each_seed(score: Score | None) -> str:
    if not score or len(score.seeds) == 1:
        return ""
    return ", ".join(f"{value:#.4g}" for value in score.seeds)


def _quoted(label: str, figures: list[float], unit: str) -> list[str]:
    return [f"{label} (the paper)", *(f"{figure}{unit}" for figure in figures)]


def _best_cells(
    scoring: Scoring, rivals: dict[int, list[Score | None]]
) -> frozenset[tuple[int, int]]:
    """The line and the column of each column's best score, and of any that is printed alike."""
    cells = set()
    for column, scores in enumerate(zip(*rivals.values(), strict=True), start=1):
        by_line = {line: score for line, score in zip(rivals, scores, strict=True) if score}
        if not by_line:
            continue
        best = min(by_line.values(), key=lambda score: scoring.rank(score.mean))
        for line, score in by_line.items():
            if _printed_mean(score) == _printed_mean(best):
                cells.add((line, column))
    return frozenset(cells)


def _printed_mean(score: Score) -> str:
    return _cell(score).split()[0]


def _all_seeds(study: Study) -> list[int]:
    seeds = []
    for method in study.methods:
        seeds += method.seeds or study.seeds
    return list(dict.fromkeys(seeds))


def _caption(study: Study, rows: list[Row]) -> str:
    budgets = {row.params["budget"] for row in rows if "budget" in row.params}
    parts = [f"Budget: {budget}." for budget in sorted(budgets - {GIVEN_WEIGHTS})]
    seeds = list(map(str, _all_seeds(study)))
    parts.append(f"Seed {seeds[0]}." if len(seeds) == 1 else f"Seeds: {', '.join(seeds)}.")
    parts.append("± is one standard error.")
    unfinished = Counter(row.status for row in rows if not row.metrics)
    parts += [f"{count} of {len(rows)} runs {status}." for status, count in unfinished.items()]
    return " ".join(parts + _versions(study, rows))


def _versions(study: Study, rows: list[Row]) -> list[str]:
    """Sentences on the version that measured most rows, and on the rows from each other one."""
    finished = [row for row in rows if row.metrics and row.version]
    if not finished:
        return []
    usual, *others = (version for version, _ in Counter(r.version for r in finished).most_common())
    sentences = [f"Measured with pagnn-lightning {usual}."]
    for version in others:
        names = []
        for method in study.methods:
            curve = [row for row in finished if row.curve == method.label]
            theirs = [row.name(study) for row in curve if row.version == version]
            is_whole_curve = len(theirs) == len(curve) > 0
            names += [study.shown_name(method.label)] if is_whole_curve else theirs
        sentences.append(f"From version {version}: {'; '.join(names)}.")
    return sentences


def _percentages(study: Study, curves: Curves) -> Table:
    reference = curves[str(study.relative_to)]
    is_in_db = study.scoring.leading.unit.startswith("dB")
    lines = []
    for method in study.methods:
        if method.label == study.relative_to:
            continue
        name = study.shown_name(method.label)
        pairs = zip(curves[method.label], reference, strict=True)
        lines.append([name, *(_percentage(ours, theirs, is_in_db) for ours, theirs in pairs)])
        if method.paper:
            lines.append(_quoted(name, method.paper, unit="%"))
    title = f"{study.heading}: percent of {study.shown_name(str(study.relative_to))}"
    caption = "These are ratios of powers, and not of their values in dB." if is_in_db else ""
    return Table(title, _headings(study), lines, caption)


def _percentage(score: Score | None, reference: Score | None, is_in_db: bool) -> str:
    if not (score and reference):
        return MISSING
    if is_in_db:
        return f"{10 ** ((score.mean - reference.mean) / 10):.1%}"
    # Beside a negative reference, a higher score would have a lower percentage.
    return f"{score.mean / reference.mean:.1%}" if reference.mean > 0 else MISSING


def _differences(study: Study, rows: list[Row]) -> Table:
    """Each method's difference from the reference, with a mark for each note on it."""
    cells, all_notes, has_pairs = {}, set(), False
    for point, reference in compared_points(study, rows):
        is_same = have_same_runs(point, reference)
        is_paired = is_same or all(row.paired for row in point)
        has_pairs |= is_paired and not is_same
        found = _difference(point, reference, study.scoring.metric, is_paired)
        notes = _notes(point, reference, is_paired)
        all_notes.update(notes)
        marks = "".join(note[0] for note in notes)
        cells[point[0].curve, point[0].value] = f"{found} {marks}".strip()
    labels = [method.label for method in study.methods if method.label != study.relative_to]
    lines = [
        [study.shown_name(label), *(cells.get((label, value), MISSING) for value in study.texts)]
        for label in labels
    ]
    pairing = ", paired sample by sample" if has_pairs else ""
    caption = f"± is the 95% interval{pairing}. A difference beyond it is significant."
    title = f"{study.heading}: difference from {study.shown_name(str(study.relative_to))}"
    return Table(title, _headings(study), lines, " ".join([caption, *sorted(all_notes)]))


def _difference(point: Point, reference: Point, metric: str, is_paired: bool) -> Difference:
    if is_paired:
        sampling = point[0].paired.get("sampling_stderr", 0)
    else:
        sampling = unpaired_stderr(point, reference, metric)
    ours = np.array([row.metrics[metric] for row in point])
    theirs = np.array([row.metrics[metric] for row in reference])
    samples = int(point[0].paired.get(INDEPENDENT_SAMPLES, point[0].params.get("test_samples", 1)))
    return difference(ours, theirs, have_same_seeds(point, reference), sampling, samples)


def _notes(point: Point, reference: Point, is_paired: bool) -> list[str]:
    notes = []
    if not is_paired:
        counts = ("test_samples", "limit_test_batches")
        ours, theirs = point[0].params, reference[0].params
        has_same_count = all(ours.get(key) == theirs.get(key) for key in counts)
        notes.append(_NOT_KEPT if has_same_count else _OTHER_SAMPLES)
    has_one_seed = any(len(each) == 1 and each[0].seed is not None for each in (point, reference))
    if has_one_seed and not have_same_runs(point, reference):
        notes.append(_ONE_SEED)
    if point[0].has_other_inputs:
        notes.append(_OTHER_INPUTS)
    return notes


def _values_reaching(study: Study, curves: Curves) -> Table:
    sign = 1 if study.scoring.higher_is_better else -1
    lines = []
    for label, scores in curves.items():
        pairs = zip(study.values, scores, strict=True)
        points = [(value, score.mean) for value, score in pairs if score]
        cells = [
            value_reaching(target, points, sign, study.is_logarithmic) for target in study.targets
        ]
        lines.append([study.shown_name(label), *cells])
    title = f"{study.axis_label} to reach a given score"
    columns = [study.scoring.heading, *(f"{target:g}" for target in study.targets)]
    return Table(title, columns, lines, "Interpolated between the measured points.")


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
        if sign * score < sign * target:
            continue
        if index == 0:
            return f"≤ {value:,.10g}"
        low, low_score = points[index - 1]
        share = (target - low_score) / (score - low_score)
        if logarithmic:
            rounded = float(f"{low * (value / low) ** share:.2g}")
        else:
            rounded = float(f"{low + share * (value - low):.3g}")
        between_the_points = min(max(rounded, low), value)
        return f"{between_the_points:,.10g}"
    return "not reached" if points else MISSING


def _choices(study: Study, rows: list[Row]) -> Table:
    lines = [[row.name(study), row.chosen] for row in rows if row.chosen]
    title = f"{study.heading}: chosen on the validation set"
    return Table(title, ["Run", "Settings"], lines, first_number=2)


def _costs(study: Study, rows: list[Row]) -> Table:
    """At the swept value of the convergence figure. The CSV has every run's."""
    methods = [
        (study.shown_name(label), [with_parameter_count(row.cost, row.params) for row in point])
        for (label, value), point in points_of(rows).items()
        if value == study.detailed_value
    ]
    return cost_table(study.heading + study.at_detailed_value, methods)
