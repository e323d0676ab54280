"""Train shipped configs as they are, and test their best checkpoints.

python -m benchmarks.cpu_budget CONFIG [CONFIG ...]
"""

import sys

from benchmarks.running import pagnn
from benchmarks.scores import METRICS
from benchmarks.table import Table

TABLE = Table("cpu-budget", ["config", "steps", "parameters", "metric", "value", "stderr"])

if __name__ == "__main__":
    for config in sys.argv[1:]:
        if not TABLE.rows(config=config) and (
            run := pagnn("fit", {"config": config}, "--then_test")
        ):
            metric = f"test/{METRICS[config.partition('/')[0]]}"
            sizes = {key: run.params[key] for key in ("steps", "parameters")}
            value, stderr = run.metrics[metric], run.metrics[f"{metric}_stderr"]
            TABLE.add(config=config, **sizes, metric=metric, value=value, stderr=stderr)
