"""The lines that close a run."""

import math
from collections.abc import Mapping
from pathlib import Path

from rich.console import Console
from rich.text import Text

from pagnn_lightning.runs.record.run import TrackedRun
from pagnn_lightning.tasks.base import Task


def with_error(value: float, stderr: float | None) -> str:
    """A value to the precision of its standard error, such as ``18.62 ± 0.05``."""
    if not stderr or not math.isfinite(stderr):
        return f"{value:#.4g}"
    decimals = max(2, -math.floor(math.log10(stderr / 2)))
    return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"


def shown(path: Path) -> str:
    """A path as short as the current folder allows."""
    path = path.resolve()
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def print_summary(
    run: TrackedRun, scores: Mapping[str, float], task: Task, files: Mapping[str, str]
) -> None:
    """Name the run, its scores and its checkpoints. Lines don't wrap, so paths can be copied."""
    rows = {"Run": f"{run.name} ({run.id})"}
    units = {name: quantity.unit for name, quantity in task.declared().items()}
    for key, value in scores.items():
        if not key.endswith("_stderr"):
            name = key.partition("/")[2].removeprefix("baseline_")
            score = with_error(value, scores.get(f"{key}_stderr"))
            rows[key] = f"{score} {units.get(name, '')}".strip()
    baseline = task.baseline
    if baseline and baseline.key in rows:
        rows[baseline.key] += f"  ({baseline.method})"
        if baseline.is_ahead:
            rows["Warning"] = baseline.verdict
    rows |= files
    rows["Store"] = str(run.store)
    if not run.store.is_server:
        rows["Store"] += "  (open it with `pagnn ui`)"
    console = Console(soft_wrap=True, highlight=False)
    width = max(map(len, rows))
    for label, text in rows.items():
        console.print(Text.assemble((f"{label:{width}}  ", "bold"), text))
