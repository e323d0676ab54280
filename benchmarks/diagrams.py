"""Draw the diagrams of docs/tutorials/problem.md.

python -m benchmarks.diagrams
"""

from itertools import pairwise, product

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.table import RESULTS

FIGURES = RESULTS.parent / "figures"
RED, BLUE, GREEN, GREY = "#d62728", "#0b3c9d", "#2ca02c", "#cccccc"


def canvas(width: float, height: float) -> tuple[Figure, Axes]:
    """A figure with no axes, whose units are inches."""
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return figure, axes


def label(axes: Axes, x: float, y: float, text: str, box: str = "", fill: str = "white") -> None:
    frame = {"boxstyle": f"{box},pad=0.45", "facecolor": fill} if box else None
    axes.text(x, y, text, ha="center", va="center", bbox=frame)


def arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->"})


def frame() -> Figure:
    figure, axes = canvas(8, 1.7)
    parts = ["Uplink\nSRS 1", "Uplink\nSRS 2", "Downlink\nsubframe 1", "Downlink\nsubframe 2"]
    fills = ["#dbe7fb", "#dbe7fb", "white", "#fbdcdc"]
    for place, (text, fill) in enumerate(zip(parts, fills, strict=True)):
        axes.broken_barh([(0.4 + 1.8 * place, 1.8)], (0.8, 0.7), facecolor=fill, edgecolor="black")
        label(axes, 1.3 + 1.8 * place, 1.15, text)
    arrow(axes, (3.1, 0.55), (6.7, 0.55))
    label(axes, 4.9, 0.3, "a horizon of 2 subframes, in which the channel changes")
    return figure


def graph() -> Figure:
    figure, axes = canvas(8, 3.2)
    antennas, users = [0.7, 1.7, 2.7, 3.7], [1.0, 2.2, 3.4]
    for (n, top), (k, bottom) in product(enumerate(antennas), enumerate(users)):
        colour = {(True, True): RED, (False, True): BLUE, (True, False): GREEN}.get(
            (n == 1, k == 1), GREY
        )
        axes.plot([top, bottom], [2.5, 0.7], color=colour, linewidth=1 if colour == GREY else 2.5)
    for number, x in enumerate(antennas, start=1):
        label(axes, x, 2.5, str(number), "square")
    for number, x in enumerate(users, start=1):
        label(axes, x, 0.7, str(number), "circle")
    label(axes, 2.2, 3.0, "antennas n, which have an order")
    label(axes, 2.2, 0.2, "users k, who have none")
    notes = {
        RED: "The edge (n, k) that is updated",
        BLUE: "The same user's other antennas,\nweighted by their distance from n",
        GREEN: "The same antenna's other users,\nweighted by how alike they are",
    }
    for place, (colour, text) in enumerate(notes.items()):
        axes.plot([4.6, 5.0], [2.3 - 0.7 * place] * 2, color=colour, linewidth=2.5)
        axes.text(5.15, 2.3 - 0.7 * place, text, va="center")
    return figure


def flow() -> Figure:
    figure, axes = canvas(9, 2.1)
    steps = {
        "Source\ndata/": "channel",
        "Sounding\nradio/": "SRS",
        "Policy\npolicies/": "decision",
        "Task\ntasks/": "scores",
        "MLflow\ntracking/": "",
    }
    places = [0.7 + 1.9 * step for step in range(len(steps))]
    for x, text in zip(places, steps, strict=True):
        label(axes, x, 1.45, text, "round", "#fbdcdc" if "Policy" in text else "#dbe7fb")
    for (left, right), passed in zip(pairwise(places), steps.values(), strict=False):
        arrow(axes, (left + 0.48, 1.45), (right - 0.48, 1.45))
        label(axes, (left + right) / 2, 1.62, passed)
    axes.plot([places[0], places[0], places[3]], [1.15, 0.55, 0.55], color="black", linewidth=1)
    arrow(axes, (places[3], 0.53), (places[3], 1.17))
    label(axes, 3.55, 0.35, "the true channel, which the policy never sees")
    return figure


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    for draw in (frame, graph, flow):
        draw().savefig(FIGURES / f"{draw.__name__}.png", dpi=110)
