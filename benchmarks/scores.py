"""Score the shipped weights where no study does, on 4,000 test samples a setting.

python -m benchmarks.scores [estimation] [precoding] [variance] [weights] [classical]
"""

import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.running import pagnn
from benchmarks.table import Table
from pagnn_lightning import estimate
from pagnn_lightning.checkpoints.shipped import SHIPPED, WEIGHTS
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.data import EstimationData
from pagnn_lightning.data.split import Split
from pagnn_lightning.radio.measures import squared_error

Case = tuple[str, dict[str, Any]]

PAPER = {
    "estimation": {
        "source": "SalehValenzuela",
        "array": "ula",
        "antennas": 128,
        "uplink_snr_db": 10,
    },
    "precoding": {
        "array": "ula",
        "antennas": 16,
        "users": 8,
        "subframes": 2,
        "uplink_snr_db": 10,
        "downlink_snr_db": 10,
        "speed_kmh": 30,
    },
}
METRICS = {"estimation": "mse", "precoding": "sum_rate"}


def few_samples(config: str) -> dict[str, Any]:
    """Enough to show a change in the code."""
    if read_config(config)["data"].get("init_args", {}).get("user_antennas", 1) == 1:
        return {"data.test_samples": 30}
    return {"data.test_samples": 1, "data.source.test_users": 12}


def estimation_cases() -> Iterator[Case]:
    settings: list[dict[str, Any]] = [{"array": "upa"}]
    settings += [{"uplink_snr_db": snr} for snr in (0, 20)]
    settings += [{"antennas": count} for count in (16, 32, 64)]
    yield from product(["genie-clusters"], settings)
    for antennas, snr, source, method in product(
        [8, 16, 32, 128, 1024],
        [-10, -5, 0, 10, 20, 30],
        ["SalehValenzuela", "Rayleigh"],
        ["lmmse", "adaptive"],
    ):
        if antennas < 1024 or snr not in (-5, 20):  # The largest array takes most of the time.
            yield method, {"antennas": antennas, "uplink_snr_db": snr, "source": source}


def precoding_cases() -> Iterator[Case]:
    yield "pagnn", {"array": "upa"}
    settings: list[dict[str, Any]] = [{"array": "upa"}]
    settings += [{"downlink_snr_db": snr, "uplink_snr_db": snr} for snr in (0, 20, 30)]
    settings += [{"speed_kmh": speed} for speed in (3, 15, 45, 60)]
    yield from product(["wiener", "adaptive"], settings)


def score(task: str, cases: Iterator[Case]) -> None:
    metric = METRICS[task]
    table = Table(task, ["method", *PAPER[task], metric, "stderr"])
    for method, changes in cases:
        setting = PAPER[task] | changes
        if not table.rows(method=method, **setting):
            flags = {f"data.{name}": value for name, value in setting.items()}
            weights = {"weights": method} if method in SHIPPED else {}
            if run := pagnn("test", {"config": f"{task}/{method}", **flags, **weights}):
                value, stderr = (run.metrics[f"test/{metric}{end}"] for end in ("", "_stderr"))
                table.add(method=method, **setting, **{metric: value}, stderr=stderr)


def score_variance() -> None:
    """The adaptive estimator's stated error variance beside its measured MSE."""
    table = Table("error-variance", ["uplink_snr_db", "stated", "measured"])
    for snr in (0, 10, 20):
        if table.rows(uplink_snr_db=snr):
            continue
        data, stated, measured = EstimationData(uplink_snr_db=snr), 0.0, 0.0
        for batch in data.fixed_set(Split.TEST):
            srs, noise_power = batch.observation.srs, batch.observation.noise_power
            mean, variance = estimate(srs, noise_power, channel_power=1, return_variance=True)
            stated += float(variance.mean(1).sum())
            measured += float(squared_error(batch.truth.channel, mean).sum())
        samples = data.samples(Split.TEST)
        table.add(uplink_snr_db=snr, stated=stated / samples, measured=measured / samples)


def flags_for(weights: Path) -> dict[str, Any]:
    """What tests a shipped file: at the paper's setting, or on its config's wideband link."""
    task, method, *variant, link = weights.stem.split("-")
    method += "-complex" * ("complex" in variant)
    if method == "spectral":
        return {"config": f"{task}/spectral", "weights": weights, "data.test_samples": 8}
    if link == "wideband":
        return {"config": f"{task}/wideband-{method}", "weights": weights}
    return {"config": f"{task}/{method}", "weights": weights, "data.array": link}


def score_weights() -> None:
    """Every shipped file's score, which a slow test holds it to."""
    table = Table("shipped-weights", ["file", "metric", "score", "stderr"])
    for path in sorted(WEIGHTS.iterdir()):
        task, flags = path.stem.partition("-")[0], flags_for(path)
        if not table.rows(file=path.stem) and (run := pagnn("test", flags)):
            score, stderr = (run.metrics[f"test/{METRICS[task]}{end}"] for end in ("", "_stderr"))
            table.add(file=path.stem, metric=METRICS[task], score=score, stderr=stderr)


def classical_configs() -> dict[str, bool]:
    """Each config that needs no training, and whether its task's ``-methods`` study has it."""
    names = (name.split("/") for name in shipped_configs() if "trainer" not in read_config(name))
    return {
        f"{task}/{method}": bool(Table(f"studies/{task}-methods", []).rows(method=method))
        for task, method in names
        if task in METRICS
    }


def score_classical() -> None:
    """The other classical methods on their configs' own links, which a slow test holds them to."""
    table = Table("classical-methods", ["config", "metric", "score"])
    for config, is_in_study in classical_configs().items():
        metric = METRICS[config.partition("/")[0]]
        if not (is_in_study or table.rows(config=config)) and (
            run := pagnn("test", few_samples(config) | {"config": config})
        ):
            table.add(config=config, metric=metric, score=run.metrics[f"test/{metric}"])


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*METRICS, "variance", "weights", "classical"]
    if "estimation" in wanted:
        score("estimation", estimation_cases())
    if "precoding" in wanted:
        score("precoding", precoding_cases())
    if "variance" in wanted:
        score_variance()
    if "weights" in wanted:
        score_weights()
    if "classical" in wanted:
        score_classical()
