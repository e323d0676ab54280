"""What the tasks are scored by, and how swept parameters read on an axis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A metric, and the setting of the data that a run needs in order to have it, if any."""

    task: str
    name: str
    unit: str = ""
    higher_is_better: bool = False
    needs: str | None = None

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


METRICS = {
    "mse": Quantity("estimation", "MSE"),
    "nmse_db": Quantity("estimation", "NMSE", "dB"),
    "sgcs": Quantity("estimation", "Squared cosine similarity", "", True, "horizon"),
    "sum_rate": Quantity("precoding", "Sum rate", "bit/s/Hz", True),
    "throughput": Quantity("precoding", "Throughput", "bit/s/Hz", True, "link_adaptation"),
    "block_error_rate": Quantity("precoding", "Block error rate", needs="link_adaptation"),
}


@dataclass(frozen=True)
class Scoring:
    """The test metrics of a table, by their names in ``METRICS``. The first ranks the methods."""

    names: tuple[str, ...]

    def led_by(self, name: str | None) -> "Scoring":
        return Scoring(tuple(dict.fromkeys([name, *self.names]))) if name else self

    @property
    def headings(self) -> dict[str, str]:
        return {f"test/{name}": METRICS[name].heading for name in self.names}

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
_AXES = {
    "antennas": "Antennas N",
    "array": "Array",
    "carrier_hz": "Carrier (Hz)",
    "comb": "Comb",
    "downlink_snr_db": "Downlink SNR (dB)",
    "horizon": "Horizon (subframes)",
    "source.clusters": "Clusters",
    "speed_kmh": "Speed (km/h)",
    "subcarriers": "Subcarriers",
    "subframes": "Sounded subframes",
    "train_samples": "Training samples",
    "uplink_snr_db": "Uplink SNR (dB)",
    "users": "Users K",
}


def axis_label(parameter: str) -> str:
    return _AXES.get(parameter, parameter)
