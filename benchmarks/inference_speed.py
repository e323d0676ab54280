"""The cases of ``benchmarks.speed`` that time the shipped weights."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.races import Result, Side, noted, race, slow_down, speed_up
from benchmarks.sionna_lmmse import SionnaLMMSE
from benchmarks.table import Table
from benchmarks.timing import every_time
from benchmarks.wideband import REFERENCE, reference_batch
from benchmarks.workloads import MIXTURE, draw, in_onnx_runtime, inference
from pagnn_lightning import estimate, load, precode
from pagnn_lightning.checkpoints.shipped import WEIGHTS
from pagnn_lightning.data import EstimationData, PrecodingData, Urban
from pagnn_lightning.radio.measures import squared_error
from pagnn_lightning.solvers.wmmse import wmmse

NOTHING = Side(math.nan, math.nan)


def rate_of(file: str) -> str:
    (row,) = Table("shipped-weights", []).rows(file=file)
    return f"{float(row['score']):.2f} bit/s/Hz"


def adaptive_estimation() -> Iterator[Result]:
    batch, targets = draw(EstimationData(), 1024), {"adaptive-small": 5, "adaptive": 0}
    rivals = [inference(load(name, "estimation"), batch) for name in (*targets, MIXTURE)]
    errors = [float(squared_error(batch.truth.channel, work()).mean()) for work in rivals]
    sides = (noted(s, f"MSE {e:.4f}") for s, e in zip(race(5, 1, *rivals), errors, strict=True))
    *ours, rival = sides
    for (name, target), side in zip(targets.items(), ours, strict=True):
        yield speed_up(f"Estimation by {name}, 1,024 samples", "gmm-estimator", side, rival, target)


def adaptive_precoding() -> Iterator[Result]:
    for samples, rounds in ((128, 11), (1, 101)):
        batch = draw(PrecodingData(), samples)
        solver = torch.inference_mode()(partial(wmmse, batch.truth.channel, 0.1, 100))
        limits = {"adaptive-small": 2 if samples > 1 else math.inf, "adaptive": math.inf}
        works = [inference(load(name, "precoding"), batch) for name in limits]
        *ours, rival = race(rounds, 1, *works, solver)
        for (name, limit), side in zip(limits.items(), ours, strict=True):
            side = noted(side, rate_of(f"precoding-{name}-ula"))
            yield slow_down(f"Precoding by {name}, batch of {samples}", "WMMSE", side, rival, limit)


def onnx() -> Iterator[Result]:
    """One sample, from its SRS to its precoder."""
    data = PrecodingData()
    batch = draw(data, 1)
    for file, target in (("precoding-pagnn-width64-ula", 2.5), ("precoding-pagnn-ula", 0)):
        policy = load(WEIGHTS / f"{file}.safetensors")
        exported = in_onnx_runtime(policy, data.setting)(batch.observation.srs)
        times = every_time({"ours": exported, "rival": inference(policy, batch)}, 30, 100).values()
        ours, rival = (
            Side(
                np.median(each),
                math.nan,
                f"99th percentile {1000 * np.quantile(each, 0.99):.2f} ms",
            )
            for each in times
        )
        yield speed_up(f"{file} ({rate_of(file)}) in ONNX Runtime", "PyTorch", ours, rival, target)


def wideband() -> Iterator[Result]:
    """On the reference link's panel, at 10 dB."""
    policy = load("adaptive", "estimation", wideband=True)
    batches = {count: reference_batch(8, subcarriers=count) for count in (288, 2880)}
    ours, longer = (inference(policy, batch) for batch in batches.values())
    ours_side, theirs = race(5, 1, ours, inference(SionnaLMMSE(), batches[288]))
    yield speed_up("Wideband estimation, 8 users, 288 subcarriers", "Sionna", ours_side, theirs, 20)
    short, long = race(5, 1, ours, longer)
    sides = "Wideband estimation, 2,880 subcarriers", "288 subcarriers", long, short
    yield slow_down(*sides, at_most=12)
    yield Result(*sides, "times the memory", long.peak_mb / short.peak_mb, at_most=12)
    large: dict[str, Any] = {"array": "upa:4x8x2", "users": 16, "subcarriers": 3264}
    srs = draw(EstimationData(**large), 1).observation.srs
    (whole,) = race(1, 1, lambda: estimate(srs, array=large["array"]))
    work = "estimate, 64 ports, 16 users, 3,264 subcarriers"
    yield Result(work, "", whole, NOTHING, "GB", whole.peak_mb / 1024, at_most=2)


def wideband_precoding() -> Iterator[Result]:
    """One drop of the reference link."""
    link = REFERENCE | {"source": Urban(), "srs_repetitions": 1, "subcarrier_group": 12}
    drop, longer = (draw(PrecodingData(**link | {"subcarriers": n}), 1) for n in (96, 960))
    policy, narrowband = (
        load("adaptive", "precoding", array="upa", wideband=w) for w in (True, False)
    )
    one_by_one = replace(drop, observation=replace(drop.observation, subcarrier_group=1))
    ours, rival = race(9, 1, inference(policy, drop), inference(narrowband, one_by_one))
    yield speed_up("Wideband precoding, one drop", "the narrowband weights", ours, rival, 5)
    short, long = race(5, 1, inference(policy, drop), inference(policy, longer))
    sides = "Wideband precoding, 960 subcarriers", "96 subcarriers", long, short
    yield slow_down(*sides, at_most=12)
    yield Result(*sides, "times the memory", long.peak_mb / short.peak_mb, at_most=12)
    large: dict[str, Any] = {"array": "upa:4x8x2", "subcarrier_group": 12}
    srs = draw(PrecodingData(**large, users=16, subcarriers=816), 1).observation.srs
    (whole,) = race(1, 1, lambda: precode(srs, None, 10, **large))
    work = "precode, 64 ports, 16 users, 816 subcarriers"
    yield Result(work, "", whole, NOTHING, "GB", whole.peak_mb / 1024, at_most=4)
