"""Scoring and fine-tuning on noisy recordings, checked against the truth that they hide.

python -m benchmarks.without_truth [FOLDER_WITH_THE_FILES]
"""

import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pagnn_lightning
from benchmarks.own_channels import FILES, FINE_TUNING, TRAINED
from benchmarks.running import pagnn
from benchmarks.table import Table
from benchmarks.workloads import draw
from pagnn_lightning.checkpoints.shipped import SHIPPED
from pagnn_lightning.data import ChannelFile, EstimationData, Split
from pagnn_lightning.radio import squared_error
from pagnn_lightning.radio.draws import Draws

VECTORS, FILE_NOISE_POWER = 4000, 0.1
METHODS = ("ls", "omp", "pagnn", "adaptive-small", "adaptive")
TOLD = {"exactly": 1.0, "1 dB high": 10**0.1, "1 dB low": 10**-0.1, "measured": None}


def estimated_against_true(scratch: Path) -> None:
    """A simulated file of SRS, all of which is tested, with its noise power told in four ways."""
    columns = ["snr_db", "noise_power", "method"]
    table = Table("estimated-mse", [*columns, "estimated", "stderr", "true"])
    for snr_db in (0, 10):
        batch = draw(EstimationData(uplink_snr_db=snr_db), VECTORS)
        srs, path = batch.observation.srs, scratch / "srs.npy"
        np.save(path, srs)
        for told, method in product(TOLD, METHODS):
            row = dict(zip(columns, (snr_db, told, method), strict=True))
            is_wanted = told == "exactly" or (
                snr_db == 10 and method in ("ls", "pagnn", "adaptive")
            )
            if not is_wanted or table.rows(**row):
                continue
            noise_power = (factor := TOLD[told]) and factor * batch.observation.noise_power
            source = {"path": path, "val_fraction": 0, "test_fraction": 1}
            source |= {"noise_power": noise_power} if noise_power else {}
            flags = _flags(method, "SRSFile", source) | {"data.test_samples": VECTORS}
            if run := pagnn("test", flags):
                estimate = pagnn_lightning.estimate(srs, noise_power, method)
                # A recording is scored in units of the channel power that it seems to have.
                noise_share = 10 ** (-float(run.params["uplink_snr_db"]) / 10)
                unit = float(srs.abs().square().mean()) / (1 + noise_share)
                value, stderr = (
                    unit * run.metrics[f"test/estimated_mse{e}"] for e in ("", "_stderr")
                )
                true = float(squared_error(batch.truth.channel, estimate).mean())
                table.add(**row, estimated=value, stderr=stderr, true=true)


def _flags(method: str, source: str, options: dict[str, Any]) -> dict[str, Any]:
    flags = {"config": f"estimation/{method.removesuffix('-small')}", "data.source": source}
    flags |= {f"data.source.{name}": value for name, value in options.items()}
    return flags | ({"weights": method} if method in SHIPPED else {})


def fine_tuning(folder: Path, scratch: Path) -> None:
    """Noise is added once to each file's training and validation parts. Its test part scores."""
    table = Table("without-truth", ["channels", "method", "recorded_vectors", "mse", "stderr"])
    for (name, (axes, array)), method in product(FILES.items(), TRAINED):
        if table.rows(channels=name, method=method):
            continue
        link = {"data.array": array, "data.users": 1}
        data = EstimationData(source=(source := ChannelFile(str(folder / name), axes)), array=array)
        pools = [source.pool(split, data.setting) for split in (Split.TRAIN, Split.VAL)]
        clean = torch.cat([pool.users[pool.usable] for pool in pools])[..., 0, 0]
        noise = Draws((0,), range(len(clean))).complex_normal(clean.shape[1])
        np.save(path := scratch / "srs.npy", clean + FILE_NOISE_POWER**0.5 * noise)

        recording = {"path": path, "axes": "sample,antenna", "noise_power": FILE_NOISE_POWER}
        recording |= {"val_fraction": 0.125, "test_fraction": 0}
        flags = _flags(method, "SRSFile", recording) | link | FINE_TUNING
        pagnn("fit", flags | {"run.dir": (run_dir := scratch / f"{method} on {name}")})
        flags = _flags(method, "ChannelFile", {"path": folder / name, "axes": axes}) | link
        flags |= {"weights": run_dir / "best.ckpt", "data.test_samples": 10_000}
        if run := pagnn("test", flags):
            scores = {"mse": run.metrics["test/mse"], "stderr": run.metrics["test/mse_stderr"]}
            table.add(channels=name, method=method, recorded_vectors=len(clean), **scores)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        if sys.argv[1:]:
            fine_tuning(Path(sys.argv[1]), Path(directory))
        estimated_against_true(Path(directory))
