"""Today's code against Sionna, NumPy, the GMM and the literal equations, in one process.

Each case takes the count of its timed rounds.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from benchmarks.sionna_lmmse import SionnaLMMSE
from benchmarks.speed.cases import nmse, rate
from benchmarks.speed.inputs import BAND, URBAN_USERS
from benchmarks.speed.races import Result, Side, race
from benchmarks.timing import every_time
from benchmarks.workloads import (
    MIXTURE,
    draw,
    in_onnx_runtime,
    inference,
    literal_step,
    numpy_wmmse,
    training_step,
)
from pagnn_lightning import load
from pagnn_lightning.checkpoints.shipped import WEIGHTS
from pagnn_lightning.config_files import read_config
from pagnn_lightning.data import EstimationData, PrecodingData, Urban
from pagnn_lightning.errors import import_extra
from pagnn_lightning.policies import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.solvers import rzf, wmmse
from tests import reference

FEEDING_STEPS, GPU_STEP_S = 100, 0.010
LATENCY_CALLS = 300


def scored_race(
    rounds: int, score: Callable[[Tensor], str], *works: Callable[[], Tensor]
) -> list[Side]:
    """:func:`race`, with the score of each side's last answer."""
    answers: dict[int, Tensor] = {}

    def keep_answer(number: int) -> None:
        answers[number] = works[number]()

    sides = race(rounds, 1, *(partial(keep_answer, number) for number in range(len(works))))
    return [replace(side, score=score(answers[number])) for number, side in enumerate(sides)]


def feeding(rounds: int) -> Iterator[Result]:
    """A step that sleeps stands for a GPU's, during which the host is free."""
    options = read_config("hardware/gpu")["data"]["init_args"]

    def seconds_a_step(batches: Iterable[object]) -> Side:
        ends = []
        for _ in islice(batches, rounds * FEEDING_STEPS):
            time.sleep(GPU_STEP_S)
            ends.append(time.perf_counter())
        return Side(float(np.diff(ends[len(ends) // 10 :]).mean()))

    alone = seconds_a_step(count())
    for kind in (EstimationData, PrecodingData):
        fed = seconds_a_step(kind(batch_size=256, **options).train_dataloader())
        work = f"A 10 ms step fed with 256 {kind.task} samples"
        yield Result(work, "the step alone", fed, alone, 0.9)


def literal(rounds: int) -> Iterator[Result]:
    for size, width, batch_size, repeats in (
        ("CPU budget", 32, 32, 8),
        ("paper's size", 128, 256, 1),
    ):
        batch, build = draw(PrecodingData(), batch_size), partial(PAGNNPrecoder, 2, width=width)
        steps = training_step(build(), [batch]), literal_step(build(), batch)
        ours, rival = race(rounds, repeats, *steps)
        yield Result(f"PA-GNN step, {size}", "literal", ours, rival, 2)


def large_arrays(rounds: int) -> Iterator[Result]:
    build = partial(PAGNNEstimator, 1, domain="spatial", directions=128, batch_norm=True)
    batches = {size: draw(EstimationData(antennas=size), 32) for size in (128, 1024, 1280)}
    steps = {size: training_step(build(), [batch]) for size, batch in batches.items()}
    for step in steps.values():
        step()
    small, large = race(rounds, 3, steps[128], steps[1280])
    yield Result("Estimation step, N = 1,280", "N = 128", large, small, 1 / 15)
    ours, rival = race(1, 1, steps[1024], literal_step(build(), batches[1024]))
    yield Result("Estimation step, N = 1,024", "literal", ours, rival, 50)


def gmm(rounds: int) -> Iterator[Result]:
    batch, targets = draw(EstimationData(), 1024), {"adaptive-small": 5, "adaptive": 0}
    works = [inference(load(name, "estimation"), batch) for name in (*targets, MIXTURE)]
    *ours, rival = scored_race(rounds, partial(nmse, batch.truth.channel), *works)
    for (name, target), side in zip(targets.items(), ours, strict=True):
        yield Result(f"Estimation by {name}, 1,024 samples", "gmm-estimator", side, rival, target)


def onnx(rounds: int) -> Iterator[Result]:
    """One sample, from its SRS to its precoder."""

    def with_percentile(times: list[float]) -> Side:
        median, slowest = np.quantile(times, [0.5, 0.99])
        return Side(median, score=f"99th percentile {1000 * slowest:.2f} ms")

    data = PrecodingData()
    batch = draw(data, 1)
    for file, target in (("precoding-pagnn-width64-ula", 2.5), ("precoding-pagnn-ula", 0)):
        policy = load(WEIGHTS / f"{file}.safetensors")
        exported = in_onnx_runtime(policy, data.setting)(batch.observation.srs)
        works = {"ours": exported, "rival": inference(policy, batch)}
        ours, rival = map(with_percentile, every_time(works, rounds, LATENCY_CALLS).values())
        yield Result(f"{file} in ONNX Runtime", "PyTorch", ours, rival, target)


def numpy(rounds: int) -> Iterator[Result]:
    def one_by_one(solve: Callable[..., np.ndarray]) -> Tensor:
        precoders = [solve(each, 0.1, 100) for each in channel.numpy()]
        return torch.from_numpy(np.stack(precoders))

    channel = draw(PrecodingData(), 128).truth.channel.contiguous().to(torch.complex128)
    theirs = [partial(one_by_one, solve) for solve in (reference.wmmse, numpy_wmmse)]
    ours, textbook, lean = scored_race(
        rounds, partial(rate, channel), partial(wmmse, channel, 0.1), *theirs
    )
    yield Result("WMMSE, 128 samples", "NumPy, the tests' reference", ours, textbook, 10)
    yield Result("WMMSE, 128 samples", "NumPy, with no bisection", ours, lean)


def sionna(rounds: int) -> Iterator[Result]:
    channel = draw(PrecodingData(), 4000).truth.channel.contiguous()
    their_rzf = import_extra("sionna.phy.mimo", "cdl").rzf_precoding_matrix
    rows = channel.mH.resolve_conj().contiguous()
    # Sionna gives each user unit power, so the rates would differ.
    ours, rival = race(rounds, 5, partial(rzf, channel, 0.1), partial(their_rzf, rows, 0.8))
    yield Result("RZF, 4,000 samples", "Sionna", ours, rival, 1)

    source = Urban(train_users=400, test_users=URBAN_USERS)
    batch = draw(EstimationData(source=source, **BAND | {"subcarriers": 288}), 8)
    policies = load("adaptive", "estimation", wideband=True), SionnaLMMSE()
    works = [inference(policy, batch) for policy in policies]
    ours, rival = scored_race(1, partial(nmse, batch.truth.channel), *works)
    yield Result("Wideband estimation, 8 users, 288 subcarriers", "Sionna", ours, rival, 20)


def narrowband_weights(rounds: int) -> Iterator[Result]:
    """One drop of the urban link, against the narrowband weights on each subcarrier."""
    source = Urban(test_users=URBAN_USERS)
    drop = draw(PrecodingData(source=source, **BAND, srs_repetitions=1, subcarrier_group=12), 1)
    one_by_one = replace(drop, observation=replace(drop.observation, subcarrier_group=1))
    wideband = inference(load("adaptive", "precoding", array="upa", wideband=True), drop)
    narrowband = inference(load("adaptive", "precoding", array="upa"), one_by_one)
    ours, rival = scored_race(rounds, partial(rate, drop.truth.channel), wideband, narrowband)
    yield Result("Wideband precoding, one drop", "the narrowband weights", ours, rival, 5)


# Feeding comes first: it forks its workers, and is slower in a process that has grown.
_IN_ORDER = [feeding, literal, large_arrays, gmm, onnx, numpy, sionna, narrowband_weights]
RIVALS = {case.__name__.replace("_", "-"): case for case in _IN_ORDER}
