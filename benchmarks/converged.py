"""Spatial estimation against the training samples: ``python -m benchmarks.converged``.

It trains nothing, and draws the rows of two published studies as one figure.
"""

import csv
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.table import RESULTS
from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.studies.reports.differences import Difference, difference

STUDIES = ("estimation-converged", "estimation-converged-longer")
PAGNN, CNN = "pagnn-spatial", "cnn-attention"
LABELS = {"transformer": "Transformer", CNN: "CNN", PAGNN: "PA-GNN"}
FIGURE = RESULTS.parent / "figures" / "converged.png"

Seeds = list[dict[str, str]]  # A CSV row for each.
Curve = dict[int, Seeds]  # By the count of training samples.


def read_curves() -> dict[str, Curve]:
    curves: dict[str, Curve] = defaultdict(lambda: defaultdict(list))
    for study in STUDIES:
        with (RESULTS / "studies" / f"{study}.csv").open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                curves[row["method"]][int(row["train_samples"])].append(row)
    return curves


def errors_of(seeds: Seeds) -> np.ndarray:
    return np.array([float(row["test/mse"]) for row in seeds])


def paired_gap(pagnn: Seeds, cnn: Seeds) -> Difference:
    """As in the studies' tables: paired by test sample and by seed."""
    sampling, samples = float(pagnn[0]["sampling_stderr"]), int(pagnn[0]["test_samples"])
    return difference(errors_of(pagnn), errors_of(cnn), True, sampling, samples)


def draw_errors(axes: Axes, curves: dict[str, Curve]) -> None:
    for method, label in LABELS.items():
        curve, look = curves[method], style(method)
        means = [errors_of(seeds).mean() for seeds in curve.values()]
        axes.plot(list(curve), means, label=label, **look)
    axes.set_ylabel("MSE")
    axes.legend(frameon=False)


def draw_gaps(axes: Axes, curves: dict[str, Curve]) -> None:
    counts = list(curves[PAGNN])
    gaps = [paired_gap(curves[PAGNN][count], curves[CNN][count]) for count in counts]
    means, half_widths = [gap.mean for gap in gaps], [gap.half_width for gap in gaps]
    axes.errorbar(counts, means, half_widths, capsize=4, **style(PAGNN))
    axes.axhline(0, color=style(CNN)["color"])
    axes.set_ylabel("PA-GNN's MSE less the CNN's, with its 95% interval")


def main() -> None:
    curves = read_curves()
    figure = Figure((9, 4.4), layout="constrained")
    figure.suptitle("Spatial estimation at width 128 with Muon, N = 128 and 10 dB")
    left, right = figure.subplots(1, 2)
    draw_errors(left, curves)
    draw_gaps(right, curves)
    counts = list(curves[PAGNN])
    for axes in (left, right):
        axes.set(xscale="log", xlabel="Training samples (millions)")
        axes.set_xticks(counts, [f"{count / 1e6:.1f}" for count in counts])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.savefig(FIGURE, dpi=130)


if __name__ == "__main__":
    main()
