"""Whether a test score holds further along a drive, with blocks and with a random split.

python -m benchmarks.drive

Each drive is a file of 3,000 frames of four users at 30 km/h, whose paths drift and fade. The
adaptive estimator is fine-tuned on it, and scored on the file's test part and on a stretch that
begins three seconds after the file ends. The drives are independent, so their scatter
also checks the standard errors that the tests state.
"""

import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.own_channels import FINE_TUNING
from benchmarks.running import pagnn
from benchmarks.table import Table
from pagnn_lightning.data import Draws, DriftingPaths, EstimationData

DRIVES, ANTENNAS, USERS = 10, 32, 4
STRETCHES = {"drive": range(3000), "later": range(6000, 9000)}  # In frames.
SPLITS = {
    "blocks": {"data.source.axes": "antenna,user,time"},
    "random": {"data.source.axes": "antenna,user,sample", "data.source.split": "random"},
}
SCORES = [
    f"{model}_{test_set}{kind}"
    for model in ("shipped", "tuned")
    for test_set in ("test", "later")
    for kind in ("", "_stderr")
]


def save_drive(number: int, folder: Path) -> None:
    setting = EstimationData(antennas=ANTENNAS, users=USERS).setting
    for name, frames in STRETCHES.items():
        times_s = setting.subframe_s * torch.tensor(frames, dtype=torch.float64)
        channel = DriftingPaths().channel_at(times_s, Draws((0,), [number]), setting)
        np.save(folder / f"{name}.npy", channel[0, ..., 0])


def scores_of(split: str, folder: Path) -> dict[str, float]:
    flags: dict[str, Any] = {"config": "estimation/adaptive", "data.users": 1}
    flags |= {"data.source": "ChannelFile", "data.source.path": folder / "drive.npy"}
    # Stated, so that the training part, and with it the scale, stays the same with a test file.
    flags |= SPLITS[split] | {"data.source.test_fraction": 0.2}
    pagnn("fit", flags | FINE_TUNING | {"weights": "adaptive", "run.dir": folder / split})
    weights = {"shipped": "adaptive", "tuned": folder / split / "best.ckpt"}
    test_sets = {"test": {}, "later": {"data.source.test_path": folder / "later.npy"}}
    scores = {}
    for model, test_set in product(weights, test_sets):
        run = pagnn("test", flags | test_sets[test_set] | {"weights": weights[model]})
        assert run is not None
        for kind in ("", "_stderr"):
            scores[f"{model}_{test_set}{kind}"] = run.metrics[f"test/mse{kind}"]
    return scores


def summary(table: Table) -> pd.DataFrame:
    """The means over the drives, and their standard errors."""
    rows = pd.read_csv(table.path)
    for test_set in ("test", "later"):
        remaining = rows[f"tuned_{test_set}"] / rows[f"shipped_{test_set}"]
        rows[f"gain_{test_set}_%"] = 100 * (1 - remaining)
    rows["gain_difference_%"] = rows["gain_test_%"] - rows["gain_later_%"]
    rows["tuned_difference"] = rows["tuned_test"] - rows["tuned_later"]
    stated = np.hypot(rows["tuned_test_stderr"], rows["tuned_later_stderr"])
    rows["agrees_within_2_stated_errors"] = rows["tuned_difference"].abs() < 2 * stated
    return rows.drop(columns="drive").groupby("split").agg(["mean", "sem"]).T


def main() -> None:
    table = Table("drive", ["drive", "split", *SCORES])
    for number in range(DRIVES):
        missing = [split for split in SPLITS if not table.rows(drive=number, split=split)]
        with tempfile.TemporaryDirectory() as directory:
            if missing:
                save_drive(number, Path(directory))
            for split in missing:
                table.add(drive=number, split=split, **scores_of(split, Path(directory)))
    print(summary(table))


if __name__ == "__main__":
    main()
