"""How a tested model compares with a simple method that learns nothing, such as LS."""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from pagnn_lightning.tasks.metrics import stderr_of_alike

STANDARD_ERRORS = 2  # A model that is as good as the baseline is called behind in 2% of tests.


@dataclass(frozen=True)
class Baseline:
    """The baseline method's score on the same test samples as the model's.

    Attributes:
        method: The baseline method, in words.
        metric: The name of the score.
        value: The baseline's mean score.
        stderr: The standard error of that.
        is_ahead: Whether the baseline beats the model by more than two standard errors.
    """

    method: str
    metric: str
    value: float
    stderr: float
    is_ahead: bool

    @classmethod
    def of(
        cls, method: str, metric: str, scores: Tensor, lead: Tensor, labels: Tensor | None
    ) -> Self:
        """Summarise three tensors ``[sample]``.

        ``scores`` are the baseline's, and ``lead`` is how much better each is than the model's.
        Samples with the same one of any ``labels`` depend on each other.
        """
        rounding = 1e-5 * float(scores.abs().mean())  # The model may be the baseline itself.
        is_ahead = float(lead.mean()) > STANDARD_ERRORS * _stderr(lead, labels) + rounding
        return cls(method, metric, float(scores.mean()), _stderr(scores, labels), is_ahead)

    @property
    def key(self) -> str:
        """What it is logged as."""
        return f"test/baseline_{self.metric}"

    @property
    def verdict(self) -> str:
        return f"The model is behind {self.method}, which learns nothing."


def _stderr(values: Tensor, labels: Tensor | None) -> float:
    if labels is not None:
        return float(stderr_of_alike(values, labels))
    return float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else 0.0
