"""What the tasks are scored by, and how swept parameters read on an axis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scoring:
    """A task's test metrics with their headings. The first one ranks the methods."""

    headings: dict[str, str]
    higher_is_better: bool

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


SCORING = {
    "estimation": Scoring({"test/mse": "MSE", "test/nmse_db": "NMSE (dB)"}, False),
    "precoding": Scoring({"test/sum_rate": "Sum rate (bit/s/Hz)"}, True),
}
_AXES = {
    "antennas": "Antennas N",
    "array": "Array",
    "carrier_hz": "Carrier (Hz)",
    "comb": "Comb",
    "downlink_snr_db": "Downlink SNR (dB)",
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
