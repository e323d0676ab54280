"""Time the project's work against its rivals, on one thread. `make bench` runs it.

python -m benchmarks.speed [CASE ...]
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.inference_speed import (
    adaptive_estimation,
    adaptive_precoding,
    onnx,
    wideband,
    wideband_precoding,
)
from benchmarks.races import Result, Side, noted, race, slow_down, speed_up
from benchmarks.streaming_speed import checking, histories, large_cell, tracker, tracker_sizes
from benchmarks.table import Table
from benchmarks.timing import processor
from benchmarks.workloads import draw, literal_step, numpy_wmmse, training_step
from pagnn_lightning.config_files import read_config
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.errors import OutOfRangeWarning, import_extra
from pagnn_lightning.policies import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.radio.measures import sum_rate
from pagnn_lightning.solvers.wmmse import rzf, wmmse
from tests import reference

FEEDING_STEPS, GPU_STEP_S = 500, 0.010
MATMUL_SIZE = 2048


def cpu_step() -> Iterator[Result]:
    batch, build = draw(PrecodingData(), 32), partial(PAGNNPrecoder, 2, width=32)
    step = training_step(build(), [batch])
    ours, literal = race(12, 8, step, literal_step(build(), batch))
    yield speed_up("PA-GNN step, CPU budget", "literal", ours, literal, 2)


def paper_step() -> Iterator[Result]:
    batch, build = draw(PrecodingData(), 256), partial(PAGNNPrecoder, 2, width=128)
    step = training_step(build(), [batch])
    with FlopCounterMode(display=False) as counter:
        step()
    square = torch.randn(MATMUL_SIZE, MATMUL_SIZE)
    product = partial(torch.mm, square, square, out=torch.empty_like(square))
    ours, literal, matmul = race(5, 1, step, literal_step(build(), batch), product)
    yield speed_up("PA-GNN step, paper's size", "literal", ours, literal, 2)
    rate, peak = counter.get_total_flops() / ours.seconds, 2 * MATMUL_SIZE**3 / matmul.seconds
    sides = noted(ours, f"{rate / 1e9:.1f} GFLOP/s"), noted(matmul, f"{peak / 1e9:.1f} GFLOP/s")
    yield Result("PA-GNN step, paper's size", "matmul", *sides, "of its rate", rate / peak, 0.6)


def large_arrays() -> Iterator[Result]:
    build = partial(PAGNNEstimator, 1, domain="spatial", directions=128, batch_norm=True)
    batches = {size: draw(EstimationData(antennas=size), 32) for size in (128, 1024, 1280)}
    steps = {size: training_step(build(), [batch]) for size, batch in batches.items()}
    warnings.filterwarnings("ignore", "128 directions alias", OutOfRangeWarning)  # As the paper's.
    for step in steps.values():
        step()
    small, large = race(5, 5, steps[128], steps[1280])
    sides = "Estimation step, N = 1,280", "N = 128", large, small
    yield slow_down(*sides, at_most=15)
    yield Result(*sides, "times the memory", large.peak_mb / small.peak_mb, at_most=15)
    ours, literal = race(2, 2, steps[1024], literal_step(build(), batches[1024]))
    yield speed_up("Estimation step, N = 1,024", "literal", ours, literal, 50)


def feeding() -> Iterator[Result]:
    """A step that sleeps stands for a GPU's, during which the host is free."""
    options = read_config("hardware/gpu")["data"]["init_args"]

    def seconds_a_step(batches: Iterable[object]) -> Side:
        ends = []
        for _ in islice(batches, FEEDING_STEPS):
            time.sleep(GPU_STEP_S)
            ends.append(time.perf_counter())
        return Side(float(np.diff(ends[FEEDING_STEPS // 10 :]).mean()), math.nan)

    for kind in (EstimationData, PrecodingData):
        fed = seconds_a_step(kind(batch_size=256, **options).train_dataloader())
        work = f"A 10 ms step fed with 256 {kind.task} samples"
        yield slow_down(work, "the step alone", fed, seconds_a_step(count()), at_most=1.1)


@torch.inference_mode()
def solvers() -> Iterator[Result]:
    def rated(side: Side, precoder: torch.Tensor) -> Side:
        rate = sum_rate(channel, precoder.to(channel), 0.1).mean()
        return noted(side, f"{rate:.2f} bit/s/Hz")

    def one_by_one(solve: Callable[..., np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(
            np.stack([solve(h, 0.1, 100) for h in channel.numpy().astype(complex)])
        )

    channel = draw(PrecodingData(), 128).truth.channel.contiguous()
    works: list[Callable[[], torch.Tensor]] = [partial(wmmse, channel, 0.1, 100)]
    works += [partial(one_by_one, solve) for solve in (reference.wmmse, numpy_wmmse)]
    ours, textbook, lean = map(rated, race(3, 1, *works), (work() for work in works))
    yield speed_up("WMMSE, 128 samples", "NumPy, the tests' reference", ours, textbook, 10)
    yield speed_up("WMMSE, 128 samples", "NumPy, with no bisection", ours, lean)

    channel = draw(PrecodingData(), 4000).truth.channel.contiguous()
    sionna = import_extra("sionna.phy.mimo", "cdl").rzf_precoding_matrix
    works = [
        partial(rzf, channel, 0.1),
        partial(sionna, channel.mH.resolve_conj().contiguous(), 0.8),
    ]
    ours, rival = race(21, 1, *works)
    # Sionna gives each user unit power, so the rates differ.
    yield speed_up("RZF, 4,000 samples", "Sionna", ours, rival, 1)


# Feeding comes first: it forks its workers, and has been slower in a process that has grown.
CASES = [feeding, cpu_step, paper_step, large_arrays]
CASES += [adaptive_estimation, adaptive_precoding, onnx, solvers, wideband, wideband_precoding]
CASES += [checking, histories, tracker, tracker_sizes, large_cell]
COLUMNS = ["case", "work", "against", "ratio", "measure", "target", "met"]
COLUMNS += [f"{side}_{key}" for side in ("our", "rival") for key in ("ms", "peak_mb", "note")]


def record(table: Table, case: str, result: Result) -> None:
    target = f">= {result.at_least}" if result.at_least else ""
    target = f"<= {result.at_most}" if math.isfinite(result.at_most) else target
    met = result.at_least <= result.ratio <= result.at_most
    row = {key: getattr(result, key) for key in ("work", "against", "ratio", "measure")}
    row |= {"target": target, "met": ("yes" if met else "no") if target else ""}
    verdict = f" (target {target}: {'met' if met else 'MISSED'})" if target else ""
    against = f" against {result.against}" if result.against else ""
    print(f"{result.work}{against}: {result.ratio:.2f} {result.measure}{verdict}")
    for name, side in (("our", result.ours), ("rival", result.rival)):
        milliseconds = 1000 * side.seconds
        row |= {f"{name}_ms": milliseconds, f"{name}_peak_mb": side.peak_mb}
        row[f"{name}_note"] = side.note
        if not math.isnan(milliseconds):
            memory = "" if math.isnan(side.peak_mb) else f"{side.peak_mb:8.0f} MB"
            print(f"  {name:6}{milliseconds:10.1f} ms{memory}  {side.note}", flush=True)
    table.add(case=case, **row, processor=processor())


if __name__ == "__main__":
    cases = {case.__name__: case for case in CASES}
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"There is no case {min(unknown)}; choose from {', '.join(cases)}.")
    torch.set_num_threads(1)
    table = Table("speed", [*COLUMNS, "processor"])
    for name in sys.argv[1:] or cases:
        torch.manual_seed(0)
        results = list(cases[name]())
        table.remove(case=name)
        for result in results:
            record(table, name, result)
