"""Which metrics a table shows, and how swept parameters read on an axis."""

from dataclasses import dataclass

from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from pagnn_lightning.tasks.quantity import RECORDING, Quantity

SHIPPED = {task.task: task.quantities for task in (EstimationTask, PrecodingTask)}
_USUAL = {"estimation": ("mse", "nmse_db"), "precoding": ("sum_rate",)}


@dataclass(frozen=True)
class Scoring:
    """The test metrics of a table, by their names. The first ranks the methods."""

    task: str
    quantities: dict[str, Quantity]

    @property
    def names(self) -> list[str]:
        return list(self.quantities)

    @property
    def headings(self) -> dict[str, str]:
        return {f"test/{name}": quantity.heading for name, quantity in self.quantities.items()}

    @property
    def leading(self) -> Quantity:
        return self.quantities[self.names[0]]

    @property
    def higher_is_better(self) -> bool:
        return self.leading.higher_is_better

    @property
    def metric(self) -> str:
        return next(iter(self.headings))

    @property
    def heading(self) -> str:
        return self.leading.heading

    @property
    def keys(self) -> list[str]:
        """Each metric, followed by its standard error."""
        return [metric + ending for metric in self.headings for ending in ("", "_stderr")]

    def rank(self, value: float) -> float:
        """A sort key that puts the best first."""
        return -value if self.higher_is_better else value


def scoring_of(
    task: str, first: str | None = None, declared: dict[str, Quantity] | None = None
) -> Scoring:
    """The task's usual metrics and then a user's own, or one for recordings alone.

    Args:
        task: ``estimation``, ``precoding`` or the name of a user's own.
        first: The metric that leads, if not the usual one.
        declared: What the runs' tasks declare, if they say.
    """
    shipped = SHIPPED.get(task, {})
    known = shipped | (declared or {})
    own = (name for name in known if name not in shipped and known[name].needs != RECORDING)
    names = [*_USUAL.get(task, ()), *own]
    if first:
        names = [first] if known[first].needs == RECORDING else [first, *names]
    return Scoring(task, {name: known[name] for name in names})


SCORING = {task: scoring_of(task) for task in SHIPPED}
_AXES = {
    "antennas": "Antennas N",
    "array": "Array",
    "carrier_hz": "Carrier (Hz)",
    "comb": "Comb",
    "downlink_snr_db": "Downlink SNR (dB)",
    "gain_spread_db": "Spread of the gains (dB)",
    "horizon": "Horizon (subframes)",
    "source.clusters": "Clusters",
    "source.scenario": "Cell",
    "source.user_sectors": "Each user has its own sector",
    "speed_kmh": "Speed (km/h)",
    "steps": "Training steps",
    "subcarriers": "Subcarriers",
    "subframe_s": "Time between soundings (s)",
    "subframes": "Sounded subframes",
    "train_samples": "Training samples",
    "uplink_snr_db": "Uplink SNR (dB)",
    "user_antennas": "Antennas of a user",
    "users": "Users K",
}


def axis_label(parameter: str) -> str:
    return _AXES.get(parameter, parameter)
