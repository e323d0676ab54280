"""Figures with error bars, for a screen or for a journal's page."""

import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pagnn_lightning.studies.definition.scoring import Scoring, axis_label
from pagnn_lightning.studies.definition.study import FigureOptions, Study
from pagnn_lightning.studies.reports.results import Curves, Row
from pagnn_lightning.studies.reports.styles import lines_of, look_of
from pagnn_lightning.tasks.presentation import BOUND_MARKER

MAX_DOTS = 60
USER_HEADINGS = {"rate": "A user's rate (bit/s/Hz)", "sinr_db": "A user's SINR (dB)"}
TITLE_WIDTH = 80  # Characters that fit across a figure on a screen.
WIDTHS_INCH = {"column": 3.5, "page": 7.16}  # Of an IEEE journal.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# Type 42 embeds the TrueType font, where the default would draw it as Type 3. STIX is like Times.
_FOR_A_PAPER: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 8,
    "lines.linewidth": 1,
    "axes.linewidth": 0.6,
}


@dataclass(frozen=True)
class Dot:
    """One line of a ranking."""

    label: str
    look: dict[str, Any]
    value: float
    stderr: float


def save(draw: Callable[[bool], Figure], kind: str, path: Path) -> None:
    """Write a ``png`` for a screen, or a ``pdf`` that goes into a paper as it is."""
    for_paper = kind == "pdf"
    with mpl.rc_context(_FOR_A_PAPER if for_paper else {}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        metadata = {"CreationDate": None} if for_paper else {}
        draw(for_paper).savefig(path, format=kind, dpi=130, metadata=metadata)


def drawn(draw: Callable[[bool], Figure], for_paper: bool) -> Figure:
    """The figure as :func:`save` would write it."""
    with mpl.rc_context(_FOR_A_PAPER if for_paper else {}):
        figure = draw(for_paper)
        figure.draw_without_rendering()  # Ticks take their font when they are first drawn.
    return figure


def study_figure(study: Study, curves: Curves, for_paper: bool = False) -> Figure:
    """Curves over a numeric sweep, and otherwise a ranking."""
    scoring, title, options = study.scoring, study.title or study.name, study.figure
    if not study.is_numeric:
        dots = []
        for method in study.methods:
            for value, score in zip(study.texts, curves[method.label], strict=True):
                label = _named(study, method.label) + f", {value}" * bool(study.sweep)
                dots += [Dot(label, look_of(method), score.mean, score.stderr)] if score else []
        return ranking_figure(title, scoring, dots, options, for_paper)

    figure = _blank(title, options, for_paper, 4.6, 2.4)
    axes, lines = figure.subplots(), {}
    for label, look in lines_of(study.methods, for_paper).items():
        pairs = zip(study.values, curves[label], strict=True)
        if points := sorted((x, score.mean, score.stderr) for x, score in pairs if score):
            x, y, stderr = zip(*points, strict=True)
            sizes = (
                {"markersize": 3.5, "capsize": 1} if for_paper else {"markersize": 5, "capsize": 2}
            )
            lines[_named(study, label)] = axes.errorbar(x, y, stderr, **sizes | look)
    if study.is_logarithmic:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    if len(study.values) <= (7 if for_paper else 12):
        axes.set_xticks(study.values, [f"{value:,.10g}" for value in study.values])
    axes.set_xlabel(axis_label(study.parameter), **_PLAIN)
    label_scores(axes, "y", scoring, score_scale(study, curves))
    _apply(options, axes)
    _add_legend(figure, lines, for_paper)
    return figure


def convergence_figure(study: Study, rows: list[Row], for_paper: bool = False) -> Figure:
    """The validation score against the steps and against the time, as the mean over the seeds."""
    place = f" at {study.parameter} = {study.middle}" * bool(study.sweep)
    figure = _blank(
        f"{study.title or study.name}: validation{place}", study.figure, for_paper, 4, 2
    )
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    lines = {}
    for label, look in lines_of(study.methods, for_paper).items():
        if seeds := [row.convergence for row in rows if row.curve == label and row.convergence]:
            shortest = min(map(len, seeds))
            steps, seconds, scores = np.mean([seed[:shortest] for seed in seeds], 0).T
            look = look | {"markersize": 3.5, "markevery": max(1, shortest // 8)}
            (lines[_named(study, label)],) = by_step.plot(steps, scores, **look)
            by_time.plot(seconds, scores, **look)
    by_step.set_xlabel("Training steps")
    by_time.set_xlabel("Training time (s)")
    by_time.grid(alpha=0.3)
    label_scores(by_step, "y", study.scoring, study.figure.get("yscale"))
    _add_legend(figure, lines, for_paper)
    return figure


def cdf_figure(
    title: str,
    score: str,
    curves: dict[str, tuple[dict[str, Any], Any]],
    options: FigureOptions,
    for_paper: bool = False,
) -> Figure:
    """The cumulative distribution over all users, from each method's look and its percentiles."""
    figure = _blank(title, options, for_paper, 4.6, 2.4)
    axes, lines = figure.subplots(), {}
    for label, (look, values) in curves.items():
        shares = np.linspace(0, 1, len(values))
        (lines[label],) = axes.plot(values, shares, markersize=3.5, markevery=(5, 10), **look)
    axes.set(xlabel=USER_HEADINGS[score], ylabel="Share of the users below it", ylim=(0, 1))
    axes.grid(alpha=0.3)
    _add_legend(figure, lines, for_paper)
    return figure


def study_cdf_figure(study: Study, rows: list[Row], for_paper: bool = False) -> Figure:
    """At one swept value, with the mean percentiles of the seeds."""
    curves = {}
    for label, look in lines_of(study.methods, for_paper).items():
        if seeds := [row.percentiles for row in rows if row.curve == label and row.percentiles]:
            curves[_named(study, label)] = look, np.mean(seeds, 0)
    title = (study.title or study.name) + f" at {study.parameter} = {study.middle}" * bool(
        study.sweep
    )
    return cdf_figure(title, study.figure["cdf"], curves, study.figure, for_paper)


def ranking_figure(
    title: str, scoring: Scoring, dots: list[Dot], options: FigureOptions, for_paper: bool = False
) -> Figure:
    """One line for each dot, with the best at the top."""
    title += f" (the best {MAX_DOTS} of {len(dots)})" * (len(dots) > MAX_DOTS)
    dots = sorted(dots, key=lambda dot: scoring.rank(dot.value), reverse=True)[-MAX_DOTS:]
    figure = _blank(title, options, for_paper, 1.3 + 0.25 * len(dots), 0.6 + 0.15 * len(dots))
    axes = figure.subplots()
    for place, dot in enumerate(dots):
        look = dot.look | {"marker": dot.look["marker"].replace(BOUND_MARKER, "d")}
        axes.errorbar(dot.value, place, xerr=dot.stderr, capsize=3, markersize=5, **look)
    axes.set_yticks(range(len(dots)), [" ".join(dot.label.split())[:60] for dot in dots], **_PLAIN)
    label_scores(axes, "x", scoring, options.get("xscale"))
    _apply(options, axes)
    return figure


def label_scores(axes: Axes, side: str, scoring: Scoring, scale: str | None = None) -> None:
    """Make ``x`` or ``y`` the axis of a task's score. By default an error's is logarithmic."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(scoring.heading, **_PLAIN)
    axes.grid(alpha=0.3)
    low, high = axis.get_data_interval()
    if (scale or _usual_scale(scoring, low, high)) == "log":
        axes.set(**{f"{side}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def score_scale(study: Study, curves: Curves) -> str:
    """``linear`` or ``log``, for the scores of a study's curves."""
    scores = [score for curve in curves.values() for score in curve if score]
    low = min((score.mean - score.stderr for score in scores), default=0)
    high = max((score.mean + score.stderr for score in scores), default=0)
    return study.figure.get("yscale") or _usual_scale(study.scoring, low, high)


def _usual_scale(scoring: Scoring, low: float, high: float) -> str:
    return "log" if not scoring.higher_is_better and 0 < 4 * low < high else "linear"


def _blank(
    title: str, options: FigureOptions, for_paper: bool, on_screen: float, on_paper: float
) -> Figure:
    """Of that height in inches. A paper's has no title, since that goes in its caption."""
    if for_paper:
        return Figure((WIDTHS_INCH[options.get("width", "column")], on_paper), layout="constrained")
    figure = Figure((8, on_screen), layout="constrained")
    figure.suptitle(textwrap.fill(title, TITLE_WIDTH), **_PLAIN)
    return figure


def _named(study: Study, label: str) -> str:
    return study.figure.get("labels", {}).get(label, label)


def _apply(options: FigureOptions, axes: Axes) -> None:
    axes.set_xlabel(options.get("xlabel", axes.get_xlabel()), **_PLAIN)
    axes.set_ylabel(options.get("ylabel", axes.get_ylabel()), **_PLAIN)
    axes.set(**{key: limits for key, limits in options.items() if key in ("xlim", "ylim")})


def _add_legend(figure: Figure, lines: dict[str, Any], for_paper: bool) -> None:
    """On paper it goes underneath, and the figure grows by as much."""
    place: dict[str, Any] = {"loc": "outside right center"}
    if for_paper:
        longest = max(map(len, lines), default=1)
        columns = max(1, int(figure.get_figwidth() / (0.5 + 0.047 * longest)))
        place = {
            "loc": "outside lower center",
            "ncols": columns,
            "handlelength": 3,
            "columnspacing": 1,
        }
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(lines) // columns))
    legend = figure.legend(list(lines.values()), list(lines), frameon=False, **place)
    for text in legend.get_texts():
        text.update(_PLAIN)
