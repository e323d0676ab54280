"""Search each network's learning rate at the same short budget, on validation data.

python -m benchmarks.learning_rates [CONFIG ...]
"""

import math
import sys

from benchmarks.running import pagnn
from benchmarks.table import Table
from pagnn_lightning.cli.configs import read_config, shipped_configs

STEPS = 600
# The shortest runs favour rates that are too high for estimation at its full length. So each
# estimator's best rate and a third of it meet again in a longer run.
FINAL_STEPS = {"estimation": 1500}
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


def winner(config: str) -> float:
    """The best rate of the config's last round."""
    return ranked(config, FINAL_STEPS.get(config.partition("/")[0], STEPS))[0]


def ranked(config: str, steps: int = STEPS) -> list[float]:
    """The rates that were tried for a config at that length, best first."""
    sign = 1 if config.startswith("estimation") else -1
    rows = sorted(
        TABLE.rows(config=config, steps=steps), key=lambda row: sign * float(row["value"])
    )
    return [float(row["learning_rate"]) for row in rows]


def fourth_rate(best: float, second: float) -> float:
    """A step beyond the best rate if it is at an end, else halfway to the second best."""
    beyond = {FIRST_RATES[0]: 0.001, FIRST_RATES[-1]: 0.1}
    return beyond.get(best, float(f"{math.sqrt(best * second):.1g}"))


def trial(config: str, rate: float, steps: int = STEPS) -> None:
    if rate in ranked(config, steps):
        return
    budget = {"trainer.max_steps": steps, "trainer.val_check_interval": steps}
    run = pagnn("fit", {"config": config, "model.learning_rate": rate, **budget})
    task = config.partition("/")[0]
    metric = METRICS[task]
    value, stderr = (math.inf if task == "estimation" else -math.inf), math.nan  # If it diverges.
    if run:
        value, stderr = run.metrics[metric], run.metrics[f"{metric}_stderr"]
    TABLE.add(
        config=config, learning_rate=rate, steps=steps, metric=metric, value=value, stderr=stderr
    )


def main(configs: list[str]) -> None:
    for config in configs or searched_configs():
        for rate in FIRST_RATES:
            trial(config, rate)
        if len(rates := ranked(config)) == len(FIRST_RATES):
            trial(config, fourth_rate(*rates[:2]))
        if steps := FINAL_STEPS.get(config.partition("/")[0]):
            best = ranked(config)[0]
            for rate in (best, float(f"{best / 3:.1g}")):
                trial(config, rate, steps)
        print(f"{config}: {winner(config)}")


if __name__ == "__main__":
    main(sys.argv[1:])
