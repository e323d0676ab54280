"""Time one sample through every method on one thread, and draw that beside its quality.

python -m benchmarks.latency

The quality is that of the `-methods` and `precoding-widths` studies. A network's time
does not depend on its weights, so those that are not shipped are timed untrained.
"""

import csv
import gc
import statistics
from collections.abc import Iterator
from itertools import cycle

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.table import RESULTS, Table
from benchmarks.timing import Work, median_seconds, processor
from benchmarks.workloads import MIXTURE, draw, in_onnx_runtime
from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.configurable import as_config
from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.policies import Policy
from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.studies.definition.flags import as_flags
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.definition.scoring import scoring_of
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.studies.reports.figures import label_scores

SAMPLES = 20  # The iterative methods take longer on some channels than on others.
TITLES = {"estimation": "Estimation, N = 128", "precoding": "Precoding, N = 16 and K = 8"}
# The adaptive estimator's iterations do depend on its weights, so the shipped ones stand for both.
# Width 6 lies close to width 4, and its export is slow.
LEFT_OUT = ("adaptive", "pipeline", "pagnn-complex, 6")
# By their configs.
EXPORTED = ("pagnn", "pagnn-complex", "pagnn-complex-adam", "dual-cnn", "transformer", "gnn-2d")
# The exports take most of the time, so methods that differ only in their weights share one.
_IN_ONNX_RUNTIME: dict[str, Work] = {}


def methods_of(task: str, name: str) -> Iterator[tuple[Method, float]]:
    """Each method of a study, with the mean score of its finished runs."""
    with (RESULTS / "studies" / f"{name}.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["status"] == "finished"]
    for method in parse_study(read_config(str(shipped_studies()[name])), name).methods:
        scores = [
            float(row[scoring_of(task).metric]) for row in rows if row["method"] == method.name
        ]
        if method.name not in LEFT_OUT:
            yield method, statistics.mean(scores)


def one_sample(task: str, method: Method) -> dict[str, Work]:
    """Its work in PyTorch, and for the networks of ``EXPORTED`` in ONNX Runtime too."""
    weights = MIXTURE if method.name == "gmm" else method.weights
    arguments = [f"--config={task}/{method.config}"]
    if weights:
        arguments.append(f"--weights={weights}")
    cli = PagnnCLI("test", [*arguments, *as_flags(method.settings)])
    if cli.saved:
        cli.saved.load_into(cli.model.policy)
    policy, data = cli.model.policy.eval(), cli.datamodule
    assert isinstance(policy, Policy)
    assert isinstance(data, ChannelData)
    samples = [cli.model.observe(draw(data, 1, first=i)) for i in range(SAMPLES)]
    seen = cycle(samples)
    works: dict[str, Work] = {"PyTorch": torch.inference_mode()(lambda: policy.decide(next(seen)))}
    if method.config in EXPORTED:
        network = repr([as_config(policy), data.setting])
        if network not in _IN_ONNX_RUNTIME:
            _IN_ONNX_RUNTIME[network] = in_onnx_runtime(policy, data.setting)(samples[0].srs)
        works["ONNX Runtime"] = _IN_ONNX_RUNTIME[network]
    return works


def plot(axes: Axes, task: str, rows: list[dict[str, str]]) -> None:
    scoring = scoring_of(task)
    for row in sorted(rows, key=lambda row: -float(row["score"])):
        look = style(row["method"])
        look["marker"] = look["marker"].replace("_", "d")
        point = float(row["milliseconds"]), float(row["score"])
        if row["engine"] == "PyTorch":
            axes.plot(*point, linestyle="none", markersize=7, label=row["method"], **look)
        else:
            axes.plot(*point, linestyle="none", markersize=7, markerfacecolor="none", **look)
    axes.plot([], "ko", markerfacecolor="none", label="hollow: ONNX Runtime")
    axes.axvline(1, color="black", linestyle=":", linewidth=1, label="one subframe")
    axes.set(xscale="log", xlabel="Latency of one sample (ms)", title=TITLES[task])
    axes.xaxis.set_major_formatter("{x:g}")
    label_scores(axes, "y", scoring)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)


def plot_widths(axes: Axes, rows: list[dict[str, str]]) -> None:
    for family in ("pagnn", "pagnn-complex"):
        own = [row for row in rows if row["method"].partition(",")[0] == family]
        points = [(float(row["milliseconds"]), float(row["score"])) for row in own]
        axes.plot(*zip(*points, strict=True), label=family, **style(family))
        for row, point in zip(own, points, strict=True):
            width = row["method"].partition(", ")[2]
            axes.annotate(width, point, (5, -11), textcoords="offset points", fontsize=9)
    axes.set(
        xlabel="Latency of one sample in ONNX Runtime (ms)", title="By width, N = 16 and K = 8"
    )
    label_scores(axes, "y", scoring_of("precoding"))
    axes.legend(frameon=False)


def measure(table: Table, task: str, study: str, engines: tuple[str, ...]) -> None:
    rows, rivals = {}, {}
    for method, score in methods_of(task, study):
        for engine, work in one_sample(task, method).items():
            if engine in engines:
                rivals[name := f"{method.name} in {engine}"] = work
                rows[name] = {"task": task, "method": method.name, "engine": engine, "score": score}
        gc.collect(0)
    table.remove(task=task)
    for name, seconds in median_seconds(rivals, rounds=3, repeats=SAMPLES).items():
        table.add(**rows[name], milliseconds=1000 * seconds, processor=processor())
        print(f"{task:12}{name:40}{1000 * seconds:9.3f} ms")


if __name__ == "__main__":
    torch.set_num_threads(1)
    gc.disable()  # It would take a seventh of an export's time. Each method ends with one pass.
    columns = ["task", "method", "engine", "milliseconds", "score", "processor"]
    table, figure = Table("latency", columns), Figure(figsize=(8, 9.5), layout="constrained")
    for task, axes in zip(TITLES, figure.subplots(2), strict=True):
        measure(table, task, f"{task}-methods", ("PyTorch", "ONNX Runtime"))
        plot(axes, task, table.rows(task=task))
    figure.savefig(RESULTS / "latency.png", dpi=130)

    table, figure = Table("latency-widths", columns), Figure(figsize=(7, 4), layout="constrained")
    measure(table, "precoding", "precoding-widths", ("ONNX Runtime",))
    plot_widths(figure.subplots(), table.rows())
    figure.savefig(RESULTS / "latency-widths.png", dpi=130)
