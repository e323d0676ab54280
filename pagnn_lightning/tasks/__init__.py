"""The Lightning modules, each of which trains and scores a policy.

:class:`EstimationTask` and :class:`PrecodingTask` are the paper's two tasks. For another problem,
subclass :class:`Task`, define its ``loss`` and ``scores``, and set these class attributes:

- ``quantities`` is a dict with a :class:`Quantity` for each metric that ``scores`` may return, by
  its name. Each is logged as ``val/NAME`` and ``test/NAME``, with its standard error.
- ``monitor``, such as ``"val/mse"``, is the metric that chooses the best checkpoint and ranks the
  runs. By default it is the first quantity.
- ``default_steps`` is the length of a training whose trainer sets none.

After a test, a task's ``test_scores`` has each sample's scores ``[sample]`` by keys such as
``"test/mse"``, and its ``user_scores`` has what ``scores_of_users`` gave. The class method
``load_from_checkpoint(path)`` rebuilds a task with its policy. It builds classes from outside this
package only with ``trust=True``.

The optimiser ``muon`` updates each linear map that has at least 16 rows and columns with Muon, at a
weight decay of 0.1. All other weights keep Adam, and so does the positional attention. In a complex
PA-GNN that has no map so wide, Muon takes the smaller matrices, at a decay of 0.03.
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
