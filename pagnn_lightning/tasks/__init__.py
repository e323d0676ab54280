"""The Lightning modules: one shared step, and a loss and metrics for each task.

A task is built up in four classes, each the base of the next. ``PolicyModule`` (module.py) sizes
and saves the policy. ``TrainedModule`` (settings.py) gives the training settings their defaults.
``ScoredModule`` (scoring.py) averages the metrics. ``Task`` (base.py) has the steps and the
optimiser, and is the place to start reading.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.channels.estimation import EstimationTask
from pagnn_lightning.tasks.channels.precoding import PrecodingTask
from pagnn_lightning.tasks.optimization import WarmupDecay
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tasks.shipped import from_config

if TYPE_CHECKING:
    from pagnn_lightning.bridge import PipelineEstimator, PipelinePrecoder

__all__ = [
    "EstimationTask",
    "PipelineEstimator",
    "PipelinePrecoder",
    "PrecodingTask",
    "Quantity",
    "Task",
    "WarmupDecay",
    "from_config",
]


def __getattr__(name: str) -> Any:
    """The pipeline policies need the receiver, so they are imported only when asked for."""
    if name not in ("PipelineEstimator", "PipelinePrecoder"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("pagnn_lightning.bridge"), name)
