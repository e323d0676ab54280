"""The Lightning modules: one shared step, and a loss and metrics for each task."""

from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.estimation import EstimationTask
from pagnn_lightning.tasks.optimization import WarmupDecay
from pagnn_lightning.tasks.pipeline import PipelineEstimator, PipelinePrecoder
from pagnn_lightning.tasks.precoding import PrecodingTask
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tasks.shipped import from_config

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
