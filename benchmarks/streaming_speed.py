"""The cases of ``benchmarks.speed`` that time long histories, the tracker and the check."""

import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.inference_speed import NOTHING
from benchmarks.races import Result, Side, race, slow_down, speed_up
from benchmarks.timing import Work, every_time, peak_megabytes
from benchmarks.tracking import ARRAY, GROUP, TRACKERS, soundings
from benchmarks.workloads import draw
from pagnn_lightning import ChannelTracker, OutOfRangeWarning, estimate, precode
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.solvers.wmmse import rzf

LINK: dict[str, Any] = {"array": ARRAY, "subframe_s": 0.005, "horizon": 1}
SETTLED = 50  # Updates after which 8 users have all been learned from a whole history.


def history_of(count: int, **link: Any) -> torch.Tensor:
    return torch.stack([srs for _, srs in soundings(0, count, **link)], 2)[None]


def histories() -> Iterator[Result]:
    """Each bin's filter needs the inverse of a matrix over the soundings."""
    srs, counts = history_of(64), (4, 8, 16, 32, 64)
    with warnings.catch_warnings(action="ignore", category=OutOfRangeWarning):
        first, *others = race(3, 1, *(partial(estimate, srs[:, :, :, -n:], **LINK) for n in counts))
    for count, side in zip(counts[1:], others, strict=True):
        sides = f"Prediction from {count} soundings", "4 soundings", side, first
        yield slow_down(*sides, at_most=count / 4)
        yield Result(*sides, "times the memory", side.peak_mb / first.peak_mb, at_most=count / 4)


def settled(updates: int, options: dict[str, Any], **link: Any) -> tuple[Work, list[float]]:
    """One update and precoder after another, and the times of those that it took to settle."""
    tracker = ChannelTracker(link.get("array", ARRAY), 0.005, **options)
    first = SETTLED * link.get("users", 8) // 8
    track = iter([srs for _, srs in soundings(0, first + updates, **link)])

    def step() -> None:
        tracker.update(next(track))
        tracker.precode(10, 1, GROUP)

    return step, every_time({"first": step}, 1, first)["first"][1:]


def spread(times: list[float]) -> Side:
    median, worst = 1000 * np.quantile(times, [0.5, 0.99])
    note = f"median {median:.1f} ms, 99th percentile {worst:.1f} ms"
    return Side(float(np.mean(times)), math.nan, note)


def tracker() -> Iterator[Result]:
    """The times are means, since the learning is part of them."""
    srs, steps = history_of(4), {name: settled(200, each) for name, each in TRACKERS.items()}
    whole = partial(precode, srs, None, 10, subcarrier_group=GROUP, **LINK)
    floor = partial(rzf, srs[0, :, :, -1, GROUP // 2 :: GROUP].movedim(-1, 0), 0.1)
    works = {name: step for name, (step, _) in steps.items()} | {"rzf": floor}
    times: dict[str, list[float]] = {name: [] for name in (*works, "precode")}
    with warnings.catch_warnings(action="ignore", category=OutOfRangeWarning):
        whole()
        for _ in range(10):
            found = every_time(works, 1, 20) | every_time({"precode": whole}, 1, 1)
            times = {name: each + found[name] for name, each in times.items()}
    sides = {name: spread(each) for name, each in times.items()}
    for name in TRACKERS:
        work = f"update and precode, {name}"
        yield speed_up(work, "precode on 4 soundings", sides[name], sides["precode"])
    work, ours = "update and precode, tracker", sides["tracker"]
    yield slow_down(work, "RZF alone", ours, sides["rzf"], math.inf)
    median, worst = np.quantile(times["tracker"], [0.5, 0.99])
    yield Result(work, "", ours, NOTHING, "99th percentile over median", worst / median, at_most=2)
    yield slow_down(
        "Its first 50 updates", "later ones", spread(steps["tracker"][1]), ours, math.inf
    )


def tracker_sizes() -> Iterator[Result]:
    links: dict[str, dict[str, Any]] = {
        "8 users, 96 subcarriers": {},
        "16 users": {"users": 16},
        "384 subcarriers": {"subcarriers": 384},
        "64 ports, 16 users, 816 subcarriers": {
            "array": "upa:4x8x2",
            "users": 16,
            "subcarriers": 816,
            "subcarrier_spacing_hz": 30e3,
        },
    }
    steps = {name: settled(21, {}, **link)[0] for name, link in links.items()}
    (base, first), *others = ((n, spread(t)) for n, t in every_time(steps, 3, 7).items())
    for (name, side), factor in zip(others, (2, 4, 34), strict=True):
        yield slow_down(f"Tracker, {name}", base, side, first, 1.25 * factor)


def large_cell() -> Iterator[Result]:
    link: dict[str, Any] = {"array": "upa:4x8x2", "user_antennas": 4, "streams": 2}
    link |= {"subcarrier_group": GROUP, "subframe_s": 0.005}
    srs = draw(PrecodingData(**link, users=32, subcarriers=816, subframes=4), 1).observation.srs
    start = time.perf_counter()  # It takes long, so the one call is timed too.
    peak_mb = peak_megabytes(lambda: precode(srs, None, 10, horizon=1, **link))
    whole = Side(time.perf_counter() - start, peak_mb)
    work = "precode, 64 ports, 32 users of 4 antennas, 816 subcarriers, 4 soundings"
    yield Result(work, "", whole, NOTHING, "GB", whole.peak_mb / 1024, at_most=4)


def checking() -> Iterator[Result]:
    """What it costs to look for impairments and to check the answer, on clean SRS."""
    band: dict[str, Any] = {"array": ARRAY, "subcarriers": 96, "users": 8}
    for count in (2, 4):
        for name, link, samples in (("narrowband", {}, 32), ("wideband", band, 1)):
            srs = draw(PrecodingData(**link, subframes=count), samples).observation.srs
            call = partial(precode, srs, None, 10, array=link.get("array"))
            call = partial(call, subcarrier_group=GROUP) if link else call
            ours, rival = race(5, 1, call, partial(call, check=False))
            yield slow_down(f"precode, {name}, {count} soundings", "unchecked", ours, rival, 1.5)
    for name, link, samples in (("narrowband", {}, 256), ("wideband", band, 1)):
        srs = draw(EstimationData(**link), samples).observation.srs
        call = partial(estimate, srs, array=link.get("array"))
        ours, rival = race(5, 1, call, partial(call, check=False))
        yield slow_down(f"estimate, {name}", "unchecked", ours, rival, 1.5)
    srs = draw(PrecodingData(**band, subframes=3), 1).observation.srs
    call = partial(estimate, srs, array=ARRAY, horizon=1)
    ours, rival = race(5, 1, call, partial(call, check=False))
    yield slow_down("prediction, wideband, 3 soundings", "unchecked", ours, rival, 1.5)
