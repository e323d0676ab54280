"""Figures with error bars, for a screen or for a journal's page."""

import math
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

from pagnn_lightning.studies.definition.scoring import Scoring
from pagnn_lightning.studies.definition.study import FigureOptions, Study
from pagnn_lightning.studies.reports.results import Curves, Row
from pagnn_lightning.studies.reports.styles import lines_of, look_of
from pagnn_lightning.tasks.presentation import BOUND_MARKER, USER_SCORE_HEADINGS

MAX_DOTS = 60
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
Draw = Callable[[bool], Figure]  # Draws a figure for a screen, or if told so for a paper.


@dataclass(frozen=True)
class Dot:
    """One line of a ranking."""

    label: str
    look: dict[str, Any]
    value: float
    stderr: float


def save(draw: Draw, kind: str, path: Path) -> None:
    """Write a ``png`` for a screen, or a ``pdf`` that goes into a paper as it is."""
    for_paper = kind == "pdf"
    with mpl.rc_context(_FOR_A_PAPER if for_paper else {}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        metadata = {"CreationDate": None} if for_paper else {}
        draw(for_paper).savefig(path, format=kind, dpi=130, metadata=metadata)


def drawn(draw: Draw, for_paper: bool) -> Figure:
    """The figure as :func:`save` would write it."""
    with mpl.rc_context(_FOR_A_PAPER if for_paper else {}):
        figure = draw(for_paper)
        figure.draw_without_rendering()  # Ticks take their font when they are first drawn.
    return figure


def study_figure(study: Study, curves: Curves, for_paper: bool = False) -> Figure:
    """Curves over a numeric sweep, and otherwise a ranking."""
    if not study.is_numeric:
        dots = _dots(study, curves)
        return ranking_figure(study.heading, study.scoring, dots, study.figure, for_paper)

    figure = _blank(study.heading, study.figure, for_paper, on_screen=4.6, on_paper=2.4)
    axes, lines = figure.subplots(), {}
    sizes = {"markersize": 3.5, "capsize": 1} if for_paper else {"markersize": 5, "capsize": 2}
    for label, look in lines_of(study.methods, for_paper).items():
        pairs = zip(study.values, curves[label], strict=True)
        points = sorted((value, score.mean, score.stderr) for value, score in pairs if score)
        if points:
            values, means, stderrs = zip(*points, strict=True)
            lines[study.shown_name(label)] = axes.errorbar(values, means, stderrs, **sizes | look)
    if study.is_logarithmic:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    most_ticks = 7 if for_paper else 12
    if len(study.values) <= most_ticks:
        axes.set_xticks(study.values, [f"{value:,.10g}" for value in study.values])
    axes.set_xlabel(study.axis_label, **_PLAIN)
    label_scores(axes, "y", study.scoring, score_scale(study, curves))
    _apply(study.figure, axes)
    _add_legend(figure, lines, for_paper)
    return figure


def _dots(study: Study, curves: Curves) -> list[Dot]:
    """One for each method at each swept value."""
    dots = []
    for method in study.methods:
        name = study.shown_name(method.label)
        for value, score in zip(study.texts, curves[method.label], strict=True):
            if score:
                label = f"{name}, {value}" if study.sweep else name
                dots.append(Dot(label, look_of(method), score.mean, score.stderr))
    return dots


def convergence_figure(study: Study, rows: list[Row], for_paper: bool = False) -> Figure:
    """The validation score against the steps and against the time, as the mean over the seeds."""
    title = f"{study.heading}: validation{study.at_detailed_value}"
    figure = _blank(title, study.figure, for_paper, on_screen=4, on_paper=2)
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    lines = {}
    for label, look in lines_of(study.methods, for_paper).items():
        seeds = [row.convergence for row in rows if row.curve == label and row.convergence]
        if seeds:
            shortest = min(map(len, seeds))
            steps, seconds, scores = np.mean([seed[:shortest] for seed in seeds], 0).T
            look = look | {"markersize": 3.5, "markevery": max(1, shortest // 8)}
            (lines[study.shown_name(label)],) = by_step.plot(steps, scores, **look)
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
    figure = _blank(title, options, for_paper, on_screen=4.6, on_paper=2.4)
    axes, lines = figure.subplots(), {}
    for label, (look, values) in curves.items():
        shares = np.linspace(0, 1, len(values))
        (lines[label],) = axes.plot(values, shares, markersize=3.5, markevery=(5, 10), **look)
    axes.set_xlabel(USER_SCORE_HEADINGS.get(score, score), **_PLAIN)
    axes.set(ylabel="Share of the users below it", ylim=(0, 1))
    axes.grid(alpha=0.3)
    _add_legend(figure, lines, for_paper)
    return figure


def study_cdf_figure(study: Study, rows: list[Row], for_paper: bool = False) -> Figure:
    """At one swept value, with the mean percentiles of the seeds."""
    curves = {}
    for label, look in lines_of(study.methods, for_paper).items():
        seeds = [row.percentiles for row in rows if row.curve == label and row.percentiles]
        if seeds:
            curves[study.shown_name(label)] = look, np.mean(seeds, 0)
    title = study.heading + study.at_detailed_value
    return cdf_figure(title, study.figure["cdf"], curves, study.figure, for_paper)


def ranking_figure(
    title: str, scoring: Scoring, dots: list[Dot], options: FigureOptions, for_paper: bool = False
) -> Figure:
    """One line for each dot, with the best at the top."""
    if len(dots) > MAX_DOTS:
        title += f" (the best {MAX_DOTS} of {len(dots)})"
    dots = sorted(dots, key=lambda dot: scoring.rank(dot.value), reverse=True)[-MAX_DOTS:]
    on_screen, on_paper = 1.3 + 0.25 * len(dots), 0.6 + 0.15 * len(dots)
    figure = _blank(title, options, for_paper, on_screen, on_paper)
    axes = figure.subplots()
    for place, dot in enumerate(dots):
        look = dot.look | {"marker": dot.look["marker"].replace(BOUND_MARKER, "d")}
        axes.errorbar(dot.value, place, xerr=dot.stderr, capsize=3, markersize=5, **look)
    labels = [" ".join(dot.label.split())[:60] for dot in dots]
    axes.set_yticks(range(len(dots)), labels, **_PLAIN)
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
        ticks_in_a_decade = (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def score_scale(study: Study, curves: Curves) -> str:
    """``linear`` or ``log``, for the scores of a study's curves."""
    scores = [score for curve in curves.values() for score in curve if score]
    low = min((score.mean - score.stderr for score in scores), default=0)
    high = max((score.mean + score.stderr for score in scores), default=0)
    return study.figure.get("yscale") or _usual_scale(study.scoring, low, high)


def _usual_scale(scoring: Scoring, low: float, high: float) -> str:
    """An error that spans more than a factor of four is drawn logarithmically."""
    is_wide = 0 < 4 * low < high
    return "log" if is_wide and not scoring.higher_is_better else "linear"


def _blank(
    title: str, options: FigureOptions, for_paper: bool, on_screen: float, on_paper: float
) -> Figure:
    """A figure of one of those heights in inches. A paper's has its title in its caption."""
    if for_paper:
        return Figure((WIDTHS_INCH[options.get("width", "column")], on_paper), layout="constrained")
    figure = Figure((8, on_screen), layout="constrained")
    figure.suptitle(textwrap.fill(title, TITLE_WIDTH), **_PLAIN)
    return figure


def _apply(options: FigureOptions, axes: Axes) -> None:
    """Set the labels and the limits that the study's file gives."""
    axes.set_xlabel(options.get("xlabel", axes.get_xlabel()), **_PLAIN)
    axes.set_ylabel(options.get("ylabel", axes.get_ylabel()), **_PLAIN)
    axes.set(**{key: limits for key, limits in options.items() if key in ("xlim", "ylim")})


def _add_legend(figure: Figure, lines: dict[str, Any], for_paper: bool) -> None:
    """On paper it goes underneath, and the figure grows by as much."""
    place: dict[str, Any] = {"loc": "outside right center"}
    if for_paper:
        longest = max(map(len, lines), default=1)
        entry_inch = 0.5 + 0.047 * longest  # The line, and the letters of its label.
        columns = max(1, int(figure.get_figwidth() / entry_inch))
        place = {
            "loc": "outside lower center",
            "ncols": columns,
            "handlelength": 3,
            "columnspacing": 1,
        }
        legend_inch = 0.17 * math.ceil(len(lines) / columns)
        figure.set_figheight(figure.get_figheight() + legend_inch)
    legend = figure.legend(list(lines.values()), list(lines), frameon=False, **place)
    for text in legend.get_texts():
        text.update(_PLAIN)
