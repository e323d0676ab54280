"""Search each network's learning rate at the same short budget, on validation data.

python -m benchmarks.learning_rates [CONFIG ...]
"""

import math
import sys

from benchmarks.running import pagnn
from benchmarks.table import Table
from pagnn_lightning.cli.configs import read_config, shipped_configs

STEPS = 600
FIRST_RATES = (0.003, 0.01, 0.03)
METRICS = {"estimation": "val/mse", "precoding": "val/sum_rate"}
TABLE = Table("learning-rates", ["config", "learning_rate", "steps", "metric", "value", "stderr"])


def searched_configs() -> list[str]:
    """The configs that are trained by gradient descent at the CPU budget."""
    return [
        name
        for name in shipped_configs()
        if "learning_rate" in read_config(name).get("model", {}).get("init_args", {})
        and not any(word in name for word in ("-paper", "-shipped"))
    ]


def ranked(config: str) -> list[float]:
    """The rates that were tried for a config, best first."""
    sign = 1 if config.startswith("estimation") else -1
    rows = sorted(TABLE.rows(config=config), key=lambda row: sign * float(row["value"]))
    return [float(row["learning_rate"]) for row in rows]


def fourth_rate(best: float, second: float) -> float:
    """A step beyond the best rate if it is at an end, else halfway to the second best."""
    beyond = {FIRST_RATES[0]: 0.001, FIRST_RATES[-1]: 0.1}
    return beyond.get(best, float(f"{math.sqrt(best * second):.1g}"))


def trial(config: str, rate: float) -> None:
    budget = {"trainer.max_steps": STEPS, "trainer.val_check_interval": STEPS}
    run = pagnn("fit", {"config": config, "model.learning_rate": rate, **budget})
    task = config.partition("/")[0]
    metric = METRICS[task]
    value, stderr = (math.inf if task == "estimation" else -math.inf), math.nan  # If it diverges.
    if run:
        value, stderr = run.metrics[metric], run.metrics[f"{metric}_stderr"]
    TABLE.add(
        config=config, learning_rate=rate, steps=STEPS, metric=metric, value=value, stderr=stderr
    )


def main(configs: list[str]) -> None:
    for config in configs or searched_configs():
        for rate in FIRST_RATES:
            if rate not in ranked(config):
                trial(config, rate)
        if len(rates := ranked(config)) == len(FIRST_RATES):
            trial(config, fourth_rate(*rates[:2]))
        print(f"{config}: {ranked(config)[0]}")


if __name__ == "__main__":
    main(sys.argv[1:])
