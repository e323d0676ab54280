"""Which metrics a table shows."""

from dataclasses import dataclass

from pagnn_lightning.tasks.presentation import USUAL_METRICS
from pagnn_lightning.tasks.quantity import RECORDING, Quantity
from pagnn_lightning.tasks.shipped import SHIPPED_QUANTITIES


@dataclass(frozen=True)
class Scoring:
    """The test metrics of a table, by their names. The first leads: it ranks the methods."""

    task: str
    quantities: dict[str, Quantity]

    @property
    def name(self) -> str:
        """The leading metric's name, such as ``sum_rate``."""
        return next(iter(self.quantities))

    @property
    def metric(self) -> str:
        """The key that it is logged under, such as ``test/sum_rate``."""
        return f"test/{self.name}"

    @property
    def leading(self) -> Quantity:
        return self.quantities[self.name]

    @property
    def higher_is_better(self) -> bool:
        return self.leading.higher_is_better

    @property
    def heading(self) -> str:
        return self.leading.heading

    @property
    def headings(self) -> dict[str, str]:
        """Each metric's heading, by its key."""
        return {f"test/{name}": quantity.heading for name, quantity in self.quantities.items()}

    @property
    def keys(self) -> list[str]:
        """Each metric's key, followed by that of its standard error."""
        return [key + ending for key in self.headings for ending in ("", "_stderr")]

    def rank(self, value: float) -> float:
        """A sort key that puts the best first."""
        return -value if self.higher_is_better else value


def scoring_of(
    task: str, first: str | None = None, declared: dict[str, Quantity] | None = None
) -> Scoring:
    """A shipped task's usual metrics and then a user's own. A metric for recordings stands alone.

    Args:
        task: The task's name.
        first: The metric that leads, if not the usual one.
        declared: What the runs' tasks declare, if they say.
    """
    shipped = SHIPPED_QUANTITIES.get(task, {})
    known = shipped | (declared or {})
    if first and known[first].needs == RECORDING:
        return Scoring(task, {first: known[first]})
    names = [first] if first else []
    names += USUAL_METRICS.get(task, ())
    names += [name for name in known if name not in shipped and known[name].needs != RECORDING]
    return Scoring(task, {name: known[name] for name in names})
