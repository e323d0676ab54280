"""How much longer ten times the size takes, when the other sizes stay.

python -m benchmarks.growth
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.timing import median_seconds
from benchmarks.workloads import draw
from pagnn_lightning import OutOfRangeWarning, estimate
from pagnn_lightning.data import EstimationData
from pagnn_lightning.solvers.wmmse import wmmse


def report(name: str, work: Callable[[Tensor], object], small: Tensor, large: Tensor) -> None:
    times = median_seconds({"small": partial(work, small), "large": partial(work, large)}, rounds=5)
    print(f"{name}: {times['large'] / times['small']:.1f} times as long")


def channels(users: int) -> Tensor:
    return torch.randn(1, 16, users, dtype=torch.cfloat)


def srs(ports: int) -> Tensor:
    return draw(EstimationData(antennas=ports, subcarriers=24), 1).observation.srs


def main() -> None:
    torch.manual_seed(0)
    warnings.simplefilter("ignore", OutOfRangeWarning)
    report("WMMSE, 40 to 400 users", lambda h: wmmse(h, 0.1), channels(40), channels(400))
    on_any_array = partial(estimate, noise_power=0.1, array="unknown")
    report("An estimate, 128 to 1,280 ports", on_any_array, srs(128), srs(1280))


if __name__ == "__main__":
    main()
