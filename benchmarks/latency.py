"""Time one sample through every method on one thread, and draw that beside its quality.

python -m benchmarks.latency

The quality is that of the `estimation-methods` and `precoding-methods` studies. A network's time
does not depend on its weights, so those that are not shipped are timed untrained.
"""

import csv
import statistics
from collections.abc import Iterator
from itertools import cycle

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.table import RESULTS, Table
from benchmarks.timing import Work, median_seconds, processor
from benchmarks.workloads import MIXTURE, draw
from pagnn_lightning.cli.lightning_cli import PagnnCLI
from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.studies.definition import Method, parse_study
from pagnn_lightning.studies.figures import label_scores, style
from pagnn_lightning.studies.quantities import SCORING

SAMPLES = 20  # The iterative methods take longer on some channels than on others.
TITLES = {"estimation": "Estimation, N = 128", "precoding": "Precoding, N = 16 and K = 8"}
# The adaptive estimator's iterations do depend on its weights, so the shipped ones stand for both.
LEFT_OUT = ("adaptive",)


def methods_of(task: str) -> Iterator[tuple[Method, float]]:
    """Each method of the task's study, with the mean score of its finished runs."""
    name = f"{task}-methods"
    with (RESULTS / "studies" / f"{name}.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["status"] == "finished"]
    for method in parse_study(read_config(str(shipped_studies()[name])), name).methods:
        scores = [float(row[SCORING[task].metric]) for row in rows if row["method"] == method.name]
        if method.name not in LEFT_OUT:
            yield method, statistics.mean(scores)


def one_sample(task: str, method: Method) -> Work:
    weights = MIXTURE if method.name == "gmm" else method.weights
    arguments = [f"--config={task}/{method.config}", *[f"--weights={weights}"] * bool(weights)]
    cli = PagnnCLI("test", arguments)
    if cli.saved:
        cli.saved.load_into(cli.model.policy)
    policy = cli.model.policy.eval()
    seen = cycle([cli.model.observe(draw(cli.datamodule, 1, first=i)) for i in range(SAMPLES)])
    return torch.inference_mode()(lambda: policy.decide(next(seen)))


def plot(axes: Axes, task: str, rows: list[dict[str, str]]) -> None:
    scoring = SCORING[task]
    for row in sorted(rows, key=lambda row: -float(row["score"])):
        look = style(row["method"])
        look["marker"] = look["marker"].replace("_", "d")
        point = float(row["milliseconds"]), float(row["score"])
        axes.plot(*point, linestyle="none", markersize=7, label=row["method"], **look)
    axes.set(xscale="log", xlabel="Latency of one sample (ms)", title=TITLES[task])
    axes.xaxis.set_major_formatter("{x:g}")
    label_scores(axes, "y", scoring)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)


if __name__ == "__main__":
    torch.set_num_threads(1)
    table = Table("latency", ["task", "method", "milliseconds", "score", "processor"])
    figure = Figure(figsize=(8, 8.5), layout="constrained")
    for task, axes in zip(TITLES, figure.subplots(2), strict=True):
        methods = list(methods_of(task))
        rivals = {method.name: one_sample(task, method) for method, _ in methods}
        seconds = median_seconds(rivals, rounds=3, repeats=SAMPLES)
        table.remove(task=task)
        for method, score in methods:
            figures = {"milliseconds": 1000 * seconds[method.name], "score": score}
            table.add(task=task, method=method.name, **figures, processor=processor())
            print(f"{task:12}{method.name:24}{figures['milliseconds']:9.3f} ms{score:10.4g}")
        plot(axes, task, table.rows(task=task))
    figure.savefig(RESULTS / "latency.png", dpi=130)
