"""Figures with error bars, in which a method always has the same colour."""

import colorsys
import textwrap
import zlib
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pagnn_lightning.studies.definition import Study, as_text
from pagnn_lightning.studies.quantities import Scoring, axis_label
from pagnn_lightning.studies.results import Curves

# A family shares a hue and a marker.
_FAMILIES = {
    "o": {
        "pagnn": "#d62728",
        "pagnn-spatial": "#ff8c82",
        "pagnn-window": "#ff9500",
        "pagnn-shipped": "#7f0000",
    },
    "*": {"pagnn-recorded": "#e8663c", "adaptive-recorded": "#2b6fd6"},
    "D": {
        "adaptive": "#4fa8ff",
        "adaptive-shipped": "#0b3c9d",
        "adaptive-small": "#7b68ee",
        "adaptive-held": "#9ecae1",
    },
    "s": {
        "gnn-2d": "#2ca02c",
        "gnn-2d-positions": "#93d36e",
        "vanilla-gnn": "#14652f",
        "vanilla-gnn-positions": "#66c2a5",
        "vanilla-gnn-angular": "#3c8d5a",
    },
    "x": {"gnn-1d2d": "#00b5b5"},  # It often ties with gnn-2d, which a solid marker would hide.
    "^": {
        "transformer": "#9467bd",
        "transformer-angular": "#54278f",
        "transformer-no-pe": "#f08ad2",
    },
    "v": {"cnn-attention": "#c9c21a", "cnn-attention-angular": "#7d7a00", "dual-cnn": "#d6189b"},
    "P": {"omp": "#d2a06b", "omp-oversampled": "#8c510a", "gmm": "#00798c", "wiener": "#8c564b"},
    "p": {"threshold": "#c49a6c", "autoregressive": "#00a08c"},
    "X": {
        "ls": "#c2c2c2",
        "lmmse": "#7f7f7f",
        "sample-lmmse": "#4d4d4d",
        "wmmse-outdated": "#999999",
        "cell-lmmse": "#858585",
        "user-lmmse": "#474747",
        "rzf-outdated": "#9e9e9e",
    },
    "_": {
        "wmmse-perfect": "#000000",
        "rzf-perfect": "#556677",
        "robust-perfect": "#101010",
        "genie-rays": "#1a1a1a",
        "genie-clusters": "#667788",
    },
}
MAX_DOTS = 60
TITLE_WIDTH = 80  # Characters that fit across a figure.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True)
class Dot:
    """One line of a ranking."""

    label: str
    method: str
    value: float
    stderr: float


def style(method: str) -> dict[str, Any]:
    """A method's colour and marker. Those of a user's own method come from its name alone."""
    narrowband = method.removeprefix("wideband-")
    for marker, colours in _FAMILIES.items():
        if narrowband in colours:
            return {"color": colours[narrowband], "marker": marker}
    number = zlib.crc32(method.encode())
    colour = colorsys.hsv_to_rgb(number % 360 / 360, 0.8, 0.55 + number // 360 % 4 / 10)
    return {"color": to_hex(colour), "marker": "<>ph*d"[number // 1440 % 6]}


def study_figure(study: Study, curves: Curves) -> Figure:
    """Curves over a numeric sweep, and otherwise a ranking."""
    scoring, title = study.scoring, study.title or study.name
    if not study.is_numeric:
        dots = []
        for method in study.methods:
            for value, score in zip(study.values, curves[method.label], strict=True):
                label = f"{method.label}, {as_text(value)}" if study.sweep else method.label
                dots += [Dot(label, method.name, score.mean, score.stderr)] if score else []
        return ranking_figure(title, scoring, dots)

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes, lines = figure.subplots(), {}
    moved = {method.name: cycle(["--", "-.", ":"]) for method in study.methods}
    for method in study.methods:
        pairs = zip(study.values, curves[method.label], strict=True)
        if points := sorted((x, score.mean, score.stderr) for x, score in pairs if score):
            look = style(method.name)
            dashes = ":" if look["marker"] == "_" else "-"
            if method.train_at is not None:
                dashes = next(moved[method.name])
            x, y, stderr = zip(*points, strict=True)
            lines[method.label] = axes.errorbar(
                x, y, stderr, linestyle=dashes, markersize=5, capsize=2, **look
            )
    if study.is_logarithmic:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    if len(study.values) <= 12:
        axes.set_xticks(study.values, [f"{value:,.10g}" for value in study.values])
    axes.set_xlabel(axis_label(study.parameter), **_PLAIN)
    label_scores(axes, "y", scoring)
    figure.suptitle(textwrap.fill(title, TITLE_WIDTH), **_PLAIN)
    handles: list[Any] = list(lines.values())
    legend = figure.legend(handles, list(lines), loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.update(_PLAIN)
    return figure


def ranking_figure(title: str, scoring: Scoring, dots: list[Dot]) -> Figure:
    """One line for each dot, with the best at the top."""
    title += f" (the best {MAX_DOTS} of {len(dots)})" * (len(dots) > MAX_DOTS)
    dots = sorted(dots, key=lambda dot: scoring.rank(dot.value), reverse=True)[-MAX_DOTS:]
    figure = Figure(figsize=(8, 1.3 + 0.25 * len(dots)), layout="constrained")
    axes = figure.subplots()
    for place, dot in enumerate(dots):
        look = style(dot.method)
        look["marker"] = look["marker"].replace("_", "d")
        axes.errorbar(dot.value, place, xerr=dot.stderr, capsize=3, markersize=5, **look)
    axes.set_yticks(range(len(dots)), [" ".join(dot.label.split())[:60] for dot in dots], **_PLAIN)
    label_scores(axes, "x", scoring)
    figure.suptitle(textwrap.fill(title, TITLE_WIDTH), **_PLAIN)
    return figure


def label_scores(axes: Axes, side: str, scoring: Scoring) -> None:
    """Make ``x`` or ``y`` the axis of a task's score. An error's scale is logarithmic."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(scoring.heading)
    axes.grid(alpha=0.3)
    low, high = axis.get_data_interval()
    if not scoring.higher_is_better and 0 < 4 * low < high:
        axes.set(**{f"{side}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
