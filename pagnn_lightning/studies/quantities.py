"""What the tasks are scored by, and how swept parameters read on an axis."""

from collections.abc import Collection
from dataclasses import dataclass

RECORDING = "recording"


@dataclass(frozen=True)
class Quantity:
    """A metric, and the parameter that a run needs in order to have it, if any."""

    task: str
    name: str
    unit: str = ""
    higher_is_better: bool = False
    needs: str | None = None

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def obstacle(self, params: Collection[str]) -> str | None:
        """Why a run with these parameters would not have the metric."""
        if (RECORDING in params) != (self.needs == RECORDING):
            return f"needs {'true channels' if RECORDING in params else 'a recording'}"
        return f"needs data.{self.needs}" if self.needs and self.needs not in params else None


METRICS = {
    "mse": Quantity("estimation", "MSE"),
    "nmse_db": Quantity("estimation", "NMSE", "dB"),
    "sgcs": Quantity("estimation", "Squared cosine similarity", "", True, "horizon"),
    "estimated_mse": Quantity("estimation", "Estimated MSE", needs=RECORDING),
    "recorded_sum_rate": Quantity(
        "precoding", "Rate on the recording", "bit/s/Hz", True, RECORDING
    ),
    "sum_rate": Quantity("precoding", "Sum rate", "bit/s/Hz", True),
    "throughput": Quantity("precoding", "Throughput", "bit/s/Hz", True, "link_adaptation"),
    "block_error_rate": Quantity("precoding", "Block error rate", needs="link_adaptation"),
}


@dataclass(frozen=True)
class Scoring:
    """The test metrics of a table, by their names in ``METRICS``. The first ranks the methods."""

    names: tuple[str, ...]

    def led_by(self, name: str | None) -> "Scoring":
        """With another metric first. One that is for recordings stands alone."""
        if name is None:
            return self
        others = () if METRICS[name].needs == RECORDING else self.names
        return Scoring(tuple(dict.fromkeys([name, *others])))

    @property
    def headings(self) -> dict[str, str]:
        return {f"test/{name}": METRICS[name].heading for name in self.names}

    @property
    def task(self) -> str:
        return METRICS[self.names[0]].task

    @property
    def higher_is_better(self) -> bool:
        return METRICS[self.names[0]].higher_is_better

    @property
    def metric(self) -> str:
        return next(iter(self.headings))

    @property
    def heading(self) -> str:
        return self.headings[self.metric]

    @property
    def keys(self) -> list[str]:
        """Each metric, followed by its standard error."""
        return [metric + ending for metric in self.headings for ending in ("", "_stderr")]

    def rank(self, value: float) -> float:
        """A sort key that puts the best first."""
        return -value if self.higher_is_better else value


SCORING = {"estimation": Scoring(("mse", "nmse_db")), "precoding": Scoring(("sum_rate",))}
RECORDED = [Scoring((name,)) for name, metric in METRICS.items() if metric.needs == RECORDING]
_AXES = {
    "antennas": "Antennas N",
    "array": "Array",
    "carrier_hz": "Carrier (Hz)",
    "comb": "Comb",
    "downlink_snr_db": "Downlink SNR (dB)",
    "horizon": "Horizon (subframes)",
    "source.clusters": "Clusters",
    "source.scenario": "Cell",
    "speed_kmh": "Speed (km/h)",
    "steps": "Training steps",
    "subcarriers": "Subcarriers",
    "subframe_s": "Time between soundings (s)",
    "subframes": "Sounded subframes",
    "train_samples": "Training samples",
    "uplink_snr_db": "Uplink SNR (dB)",
    "users": "Users K",
}


def axis_label(parameter: str) -> str:
    return _AXES.get(parameter, parameter)
