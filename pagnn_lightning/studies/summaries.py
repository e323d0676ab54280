"""A study's tables."""

from collections import Counter

from pagnn_lightning.studies.definition import Study, as_text
from pagnn_lightning.studies.quantities import axis_label
from pagnn_lightning.studies.results import Curves, Row, Score, curves_of
from pagnn_lightning.studies.tables import Table, with_error

MISSING = "–"


def study_tables(study: Study, rows: list[Row]) -> list[Table]:
    """The scores, then the percentages and the values that reach a target, if it asks for them."""
    curves = curves_of(study, rows)
    tables = [_scores(study, curves, _caption(study, rows))]
    tables += [_percentages(study, curves)] if study.relative_to else []
    return tables + ([_reaching(study, curves)] if study.targets else [])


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


def _scores(study: Study, curves: Curves, caption: str) -> Table:
    scoring, title = study.scoring, study.title or study.name
    rows, lists_seeds = [], not study.sweep and len(_all_seeds(study)) > 1
    for method in study.methods:
        scores = curves[method.label]
        rows.append([method.label, *(_cell(score) for score in scores)])
        if lists_seeds:
            seeds = scores[0].seeds if scores[0] and len(scores[0].seeds) > 1 else []
            rows[-1].append(", ".join(f"{value:#.4g}" for value in seeds))
        if method.paper and study.relative_to in (None, method.label):
            rows.append(_quoted(method.label, method.paper, "") + [""] * lists_seeds)
    if not study.sweep:
        return Table(title, _headings(study) + ["Each seed"] * lists_seeds, rows, caption)
    return Table(f"{title}: {scoring.heading}", _headings(study), rows, caption)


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
    return " ".join(parts)
