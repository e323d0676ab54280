"""The table of what methods cost, and of how far they are from a symmetry."""

from collections.abc import Iterable, Sequence

import pandas as pd

from pagnn_lightning.studies.reports.tables import MISSING, Table
from pagnn_lightning.tasks.presentation import SYMMETRY_HEADINGS

USUAL_COSTS = ("flops", "latency_ms", "training_s")  # Those that a run of any task measures.
COST_COLUMNS = (*USUAL_COSTS, *SYMMETRY_HEADINGS)
# Each column's heading and its format.
_COLUMNS = {
    "parameters": ("Parameters", ",.0f"),
    "flops": ("FLOPs", ",.0f"),
    "latency_ms": ("Latency (ms)", ".3g"),
    "training_s": ("Training (s)", ",.1f"),
}
_SYMMETRY_COLUMNS = {name: (heading, ".1e") for name, heading in SYMMETRY_HEADINGS.items()}
_CAPTION = "FLOPs and latency are for one sample, on one thread of a CPU."
_SYMMETRY_CAPTION = (
    "An asymmetry is how far permuting the input is from permuting the output, relative to the "
    "output."
)
Costs = dict[str, float]


def measured_columns(costs: Sequence[Costs]) -> list[str]:
    """Those of ``COST_COLUMNS`` that any of the runs has."""
    return [name for name in COST_COLUMNS if any(name in cost for cost in costs)]


def with_parameter_count(cost: Costs, params: dict[str, str]) -> Costs:
    if "parameters" not in params:
        return cost
    return cost | {"parameters": float(params["parameters"])}


def cost_table(title: str, methods: Iterable[tuple[str, list[Costs]]]) -> Table:
    """One line for each method's name, with the means over its runs.

    The columns on symmetry are there only if some run has measured one.
    """
    means = [(name, pd.DataFrame(runs, dtype=float).mean()) for name, runs in methods]
    title, columns, caption = f"{title}: cost", _COLUMNS, _CAPTION
    if any(key in mean for _, mean in means for key in _SYMMETRY_COLUMNS):
        title += " and symmetry"
        columns = columns | _SYMMETRY_COLUMNS
        caption += f" {_SYMMETRY_CAPTION}"
    lines = []
    for name, mean in means:
        cells = [
            format(mean[key], form) if key in mean else MISSING
            for key, (_, form) in columns.items()
        ]
        lines.append([name, *cells])
    headings = [heading for heading, _ in columns.values()]
    return Table(title, ["Method", *headings], lines, caption)
