"""Tune each network by the same short trials, on validation data.

python -m benchmarks.learning_rates [--width 128 --batch_size 8] [CONFIG ...]
"""

import argparse
import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from benchmarks.running import pagnn
from benchmarks.table import Table
from pagnn_lightning.config_files import read_config, shipped_configs

STEPS = 600
# The shortest runs favour rates that are too high for estimation at its full length. So each
# estimator's best rate and a third of it meet again in a longer run.
FINAL_STEPS = 1500
RATES = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1)
FIRST_GAIN = 1 / 16
# The noise of batch norm or of a high gain shows only at small errors, after a whole training.
AT_HIGH_SNR: dict[str, Any] = {"uplink_snr_db": 20, "steps": 4500}
METRICS = {"estimation": "val/mse", "precoding": "val/sum_rate"}
FLAGS = {
    "width": "model.policy.width",
    "batch_size": "data.batch_size",
    "batch_norm": "model.policy.batch_norm",
    "gain": "model.policy.gain",
    "uplink_snr_db": "data.uplink_snr_db",
    "learning_rate": "model.learning_rate",
    "steps": "trainer.max_steps",
}


@dataclass(frozen=True)
class Trial:
    """One short training. A setting that is None stays as the config has it."""

    config: str
    width: int | None = None
    batch_size: int | None = None
    batch_norm: bool | None = None
    gain: float | None = None
    uplink_snr_db: int | None = None
    learning_rate: float | None = None
    steps: int = STEPS

    @property
    def task(self) -> str:
        return self.config.partition("/")[0]

    @property
    def is_resized(self) -> bool:
        return bool(self.width or self.batch_size)

    def flags(self) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        flags = {flag: given[name] for name, flag in FLAGS.items() if name in given}
        return flags | ({"data.source": "Urban"} if "wideband" in self.config else {})

    def loss(self) -> float:
        """The validation score, signed so that less is better. It is measured only once."""
        if not TABLE.rows(**asdict(self)):
            self._measure()
        (row,) = TABLE.rows(**asdict(self))
        return float(row["value"]) * (1 if self.task == "estimation" else -1)

    def _measure(self) -> None:
        metric, once = METRICS[self.task], {"trainer.val_check_interval": self.steps}
        value, stderr = (math.inf if self.task == "estimation" else -math.inf), math.nan
        if run := pagnn("fit", {"config": self.config, **self.flags(), **once}):  # Or it diverged.
            value, stderr = run.metrics[metric], run.metrics[f"{metric}_stderr"]
        TABLE.add(**asdict(self), metric=metric, value=value, stderr=stderr)


TABLE = Table("learning-rates", [*(f.name for f in fields(Trial)), "metric", "value", "stderr"])


def searched_configs() -> list[str]:
    """The configs that are trained by gradient descent at the CPU budget."""
    return [
        name
        for name in shipped_configs()
        if "learning_rate" in read_config(name).get("model", {}).get("init_args", {})
        and not any(
            word in name
            for word in (
                "-m128",
                "-paper",
                "-shipped",
                "wideband-adaptive",
                "-predictor",
                "-complex",
                "spectral",
            )
        )
    ]


def winner(start: Trial) -> Trial:
    """The best settings of a config. At another size or on subcarriers, only its rate."""
    policy = read_config(start.config)["model"]["init_args"]["policy"].get("init_args", {})
    if start.is_resized or "wideband" in start.config or "batch_norm" not in policy:
        return best_rate(start)
    start = replace(start, gain=FIRST_GAIN if "gain" in policy else None)
    finalists = [best_rate(replace(start, batch_norm=norm)) for norm in (True, False)]
    return best_gain(min(finalists, key=at_both_snrs))


def best_rate(start: Trial) -> Trial:
    """Three rates; a fourth beyond or beside the best; and for estimation a longer final."""

    def ranked(rates: list[float], steps: int = STEPS) -> list[float]:
        return sorted(rates, key=lambda r: replace(start, learning_rate=r, steps=steps).loss())

    # Wider networks and smaller batches want lower rates.
    below, *first, above = RATES[:-1] if start.is_resized else RATES[1:]
    best, second, _ = ranked(first)
    beyond = {first[0]: below, first[-1]: above}
    best, _ = ranked([best, beyond.get(best, _rounded(math.sqrt(best * second)))])
    if start.task != "estimation":
        return replace(start, learning_rate=best)
    best, _ = ranked([best, _rounded(best / 3)], FINAL_STEPS)
    return replace(start, learning_rate=best, steps=FINAL_STEPS)


def best_gain(best: Trial) -> Trial:
    """Halve f_A's gain for as long as that helps. Then go on, doubling the rate as well."""
    for faster in (1, 2):
        while best.gain and best.learning_rate:
            near = replace(best, gain=best.gain / 2, learning_rate=best.learning_rate * faster)
            if at_both_snrs(near) >= at_both_snrs(best):
                break
            best = near
    return best


def at_both_snrs(trial: Trial) -> float:
    """The product of an estimator's MSEs at 10 and at 20 dB."""
    return trial.loss() * replace(trial, **AT_HIGH_SNR).loss()


def _rounded(rate: float) -> float:
    return float(f"{rate:.1g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=searched_configs())
    parser.add_argument("--width", type=int, help="default: each config's own")
    parser.add_argument("--batch_size", type=int, help="default: each config's own")
    options = parser.parse_args()
    for name in options.configs:
        print(winner(Trial(name, options.width, options.batch_size)), flush=True)
