"""Prediction on the urban link at 10 dB, one sounding ahead, with no speed or noise given to ours.

python -m benchmarks.prediction

The classical rivals are given the noise, and the Wiener predictor the speed and the covariances.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import pagnn_lightning as pagnn
from benchmarks.table import Table
from benchmarks.tracking import TRACKERS
from benchmarks.workloads import draw
from pagnn_lightning import policies
from pagnn_lightning.data import PrecodingData, Urban
from pagnn_lightning.radio import wideband_sum_rate
from pagnn_lightning.radio.measures import power

ARRAY, DROPS, GROUP = "upa:2x8x2", 16, 12
Answers = Iterator[tuple[str, Tensor, Tensor]]  # A method, its prediction and beams.


def urban(speed_kmh: float, period_ms: float, soundings: int, **others: Any) -> PrecodingData:
    return PrecodingData(
        source=Urban(train_users=300, test_users=8 * DROPS),
        array=ARRAY,
        subcarriers=96,
        subcarrier_spacing_hz=120e3,
        srs_repetitions=1,
        subcarrier_group=GROUP,
        downlink_subframe=1,
        subframes=soundings,
        subframe_s=period_ms / 1000,
        speed_kmh=speed_kmh,
        **others,
    )


def ours(seen: policies.Observation) -> Answers:
    link: Any = {"array": ARRAY, "horizon": 1, "subframe_s": seen.subframe_s, "channel_power": 1.0}
    link["sounded"] = seen.sounded
    later = pagnn.estimate(seen.srs, **link)[:, :, :, 0]
    yield "adaptive", later, pagnn.precode(seen.srs, None, 10, subcarrier_group=GROUP, **link)


def with_rivals(seen: policies.Observation) -> Answers:
    yield from ours(seen)
    for name, policy in (
        ("autoregressive", policies.AutoregressivePrecoder()),
        ("autoregressive, order 4", policies.AutoregressivePrecoder(4)),
        ("wiener", policies.WidebandWienerPrecoder()),
    ):
        yield name, policy.posterior(seen).mean, policy.decide(seen)
    held = pagnn.estimate(seen.srs[:, :, :, -1:], seen.noise_power, array=ARRAY)[:, :, :, 0]
    yield "holding", held, policies.OutdatedRZFPrecoder(3).decide(seen)


def with_joining(seen: policies.Observation) -> Answers:
    """The rival estimates each part of the band from its last sounding."""
    yield from ours(seen)
    joined, mask = torch.zeros_like(seen.srs[:, :, :, 0]), seen.mask()[0, 0]
    for user, subframe in np.ndindex(len(mask), 4):
        part = mask[user, subframe - 4]
        srs = seen.srs[:, :, user : user + 1, [subframe - 4]][..., part]
        joined[:, :, user, part] = pagnn.estimate(srs, seen.noise_power, array=ARRAY)[:, :, 0, 0]
    beams = pagnn.precode(joined[:, :, :, None], 0, 10, "group-wmmse", subcarrier_group=GROUP)
    yield "joining", joined, beams


def with_tracker(seen: policies.Observation) -> Answers:
    yield from ours(seen)
    for name, options in TRACKERS.items():
        laters, beams = [], []
        for drop in seen.srs:
            tracker = pagnn.ChannelTracker(ARRAY, seen.subframe_s, channel_power=1.0, **options)
            for sounding in drop.unbind(2):
                tracker.update(sounding)
            laters.append(tracker.predict(1))
            beams.append(tracker.precode(10, 1, GROUP))
        yield name, torch.stack(laters), torch.stack(beams)


@torch.no_grad()
def score(table: Table, data: PrecodingData, methods: Callable[..., Answers], **case: Any) -> None:
    if table.rows(**case):
        return
    batch = draw(data, drops := DROPS // (2 if case["part"] == "periods" else 1))
    channel, seen = batch.truth.channel, batch.observation
    best = policies.PerfectGroupBound().decide(replace(seen, truth=batch.truth))
    last = slice(-case["soundings"], None)
    sounded = seen.sounded if case["hops"] > 1 else None
    for method, later, beams in methods(
        replace(seen, srs=seen.srs[:, :, :, last], sounded=sounded)
    ):
        rates = wideband_sum_rate(channel, beams, 0.1)
        table.add(
            **case,
            method=method,
            nmse_db=float(10 * (power(later - channel).sum() / power(channel).sum()).log10()),
            sum_rate=float(rates.mean()),
            sum_rate_stderr=float(rates.std()) / drops**0.5,
            share=float(rates.mean() / wideband_sum_rate(channel, best, 0.1).mean()),
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pagnn.OutOfRangeWarning)
    columns = ["part", "speed_kmh", "period_ms", "soundings", "hops", "method", "nmse_db"]
    results = Table("prediction", [*columns, "sum_rate", "sum_rate_stderr", "share"])
    for speed in (3, 30):
        case = {"speed_kmh": speed, "period_ms": 1, "soundings": 12, "hops": 4}
        score(results, urban(**case), with_joining, part="hopping", **case)
    long = urban(30, 5, 64)  # Every history ends at the same sounding.
    for count in (2, 4, 8, 16, 32, 64):
        case = {"speed_kmh": 30, "period_ms": 5, "soundings": count, "hops": 1}
        score(results, long, with_tracker if count == 32 else ours, part="history", **case)
    for speed in (3, 30, 60):
        for period in (1, 5, 10, 20):
            case = {"speed_kmh": speed, "period_ms": period, "soundings": 8, "hops": 1}
            score(results, urban(**case), with_rivals, part="periods", **case)
