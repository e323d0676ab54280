"""What a hundred steps of fine-tuning do to each shipped model, on the link that it is scored on.

python -m benchmarks.fine_tuning
"""

import tempfile
from pathlib import Path

from benchmarks.running import pagnn
from benchmarks.scores import flags_for
from benchmarks.table import Table
from pagnn_lightning.checkpoints.shipped import WEIGHTS

STEPS = 100


def main() -> None:
    table = Table("fine-tuning", ["file", "learning_rate", "shipped", "stderr", "best", "last"])
    for path in sorted(WEIGHTS.iterdir()):
        if table.rows(file=path.stem):
            continue
        (shipped,) = Table("shipped-weights", []).rows(file=path.stem)
        metric = f"test/{shipped['metric']}"
        with tempfile.TemporaryDirectory() as folder:
            flags = flags_for(path) | {"trainer.max_steps": STEPS, "run.dir": folder}
            best = pagnn("fit", flags, "--then_test")
            last = pagnn("test", {"ckpt_path": Path(folder, "last.ckpt")})
        assert best
        assert last
        row = {"file": path.stem, "learning_rate": best.params["learning_rate"]}
        row |= {"shipped": shipped["score"], "stderr": shipped["stderr"]}
        table.add(**row, best=best.metrics[metric], last=last.metrics[metric])


if __name__ == "__main__":
    main()
