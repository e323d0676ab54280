"""Search each network's learning rate at the same short budget, on validation data.

    python benchmarks/learning_rates.py docs/results/learning-rates.csv [CONFIG ...]

Trials that the CSV holds already are skipped.
"""

import csv
import math
import sys
import tempfile
from pathlib import Path

from pagnn_lightning.cli.configs import read_config, shipped_configs
from pagnn_lightning.cli.main import main as pagnn
from pagnn_lightning.tracking.run import run_id_in
from pagnn_lightning.tracking.store import Store

STEPS = 600
FIRST_RATES = (0.003, 0.01, 0.03)
METRICS = {"estimation": "val/mse", "precoding": "val/sum_rate"}
COLUMNS = ("config", "learning_rate", "steps", "metric", "value", "stderr")


def searched_configs() -> list[str]:
    """The configs that are trained by gradient descent at the CPU budget."""
    return [
        name
        for name in shipped_configs()
        if "learning_rate" in read_config(name).get("model", {}).get("init_args", {})
        and not any(word in name for word in ("-paper", "-shipped"))
    ]


def ranked(config: str, table: Path) -> list[float]:
    """The rates that were tried for a config, best first."""
    with table.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["config"] == config]
    sign = 1 if config.startswith("estimation") else -1
    rows.sort(key=lambda row: sign * float(row["value"]))
    return [float(row["learning_rate"]) for row in rows]


def fourth_rate(best: float, second: float) -> float:
    """A step beyond the best rate if it is at an end, else halfway to the second best."""
    beyond = {FIRST_RATES[0]: 0.001, FIRST_RATES[-1]: 0.1}
    return beyond.get(best, float(f"{math.sqrt(best * second):.1g}"))


def trial(config: str, rate: float, table: Path, scratch: Path) -> None:
    """Train once, and append the validation score to the table."""
    task, folder = config.partition("/")[0], scratch / f"{config}-{rate}"
    flags = {
        "config": config,
        "model.learning_rate": rate,
        "trainer.max_steps": STEPS,
        "trainer.val_check_interval": STEPS,
        "trainer.enable_progress_bar": "false",
        "run.tracking_uri": scratch,
        "run.dir": folder,
    }
    metric = METRICS[task]
    value, stderr = (math.inf if task == "estimation" else -math.inf), math.nan  # If it diverges.
    if pagnn(["fit", *(f"--{name}={flag}" for name, flag in flags.items())]) == 0:
        scores = Store.locate(str(scratch)).connect().get_run(str(run_id_in(folder))).data.metrics
        value, stderr = scores[metric], scores[f"{metric}_stderr"]
    with table.open("a", newline="") as file:
        row = [config, rate, STEPS, metric, f"{value:.5g}", f"{stderr:.2g}"]
        csv.writer(file, lineterminator="\n").writerow(row)


def main(table: Path, configs: list[str]) -> None:
    if not table.exists():
        table.write_text(",".join(COLUMNS) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        for config in configs or searched_configs():
            for rate in FIRST_RATES:
                if rate not in ranked(config, table):
                    trial(config, rate, table, Path(scratch))
            if len(rates := ranked(config, table)) == len(FIRST_RATES):
                trial(config, fourth_rate(*rates[:2]), table, Path(scratch))
            print(f"{config}: {ranked(config, table)[0]}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
