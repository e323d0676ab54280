"""How a task declares a metric."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from torchmetrics import Metric

from pagnn_lightning.tasks.metrics import Mean

RECORDING = "recording"


@dataclass(frozen=True)
class Quantity:
    """A metric of a task, as runs, tables and figures present it.

    Args:
        label: Its name in words.
        unit: Its unit, if it has one.
        higher_is_better: Whether a higher value ranks a method better.
        needs: The name of the data's argument that must be set for the metric to apply, if any.
        average: Builds the torchmetrics metric that combines the samples' values. By default that
            takes their mean.
    """

    label: str
    unit: str = ""
    higher_is_better: bool = False
    needs: str | None = None
    average: Callable[[], Metric] = field(default=Mean, compare=False, repr=False)

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def obstacle(self, params: Collection[str]) -> str | None:
        """Why a run with these parameters would not have the metric, or None if it has it.

        :meta private:
        """
        if self.needs == RECORDING:
            return None if RECORDING in params else "needs a recording"
        if RECORDING in params:
            return "needs true channels"
        if self.needs and self.needs not in params:
            return f"needs data.{self.needs}"
        return None

    def as_stored(self) -> dict[str, Any]:
        """Plain data, from which ``Quantity(**data)`` rebuilds all but ``average``.

        :meta private:
        """
        return {name: value for name, value in vars(self).items() if name != "average"}
