"""The tracker along drifting tracks: its rate against time, and 10,000 updates in a row.

python -m benchmarks.tracking
"""

import gc
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import pagnn_lightning as pagnn
from benchmarks.table import RESULTS, Table
from benchmarks.timing import resident_megabytes
from pagnn_lightning.data import Draws, DriftingPaths, EstimationData
from pagnn_lightning.radio import wideband_sum_rate
from pagnn_lightning.radio.measures import power

ARRAY, GROUP, PIECE = "upa:2x8x2", 12, 50
SOUNDINGS, CHANGE, TRACKS = 120, 80, 2
TRACKERS: dict[str, dict[str, Any]] = {
    "tracker": {},
    "thorough": {"history": 32, "effort": 6, "iterations": 12},
}


def soundings(
    seed: int, count: int, first: int = 0, **link: Any
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each sounding's channel and SRS at 10 dB, for users at 30 km/h who sound every 5 ms."""
    link = {"array": ARRAY, "users": 8, "subcarriers": 96, "subcarrier_spacing_hz": 120e3, **link}
    setting, generator = EstimationData(**link).setting, torch.Generator().manual_seed(seed)
    for times in torch.arange(first, first + count).double().split(PIECE):
        for channel in (
            DriftingPaths().channel_at(0.005 * times, Draws((seed,), [0]), setting)[0].unbind(2)
        ):
            noise = torch.randn(channel.shape, dtype=channel.dtype, generator=generator)
            yield channel, channel + 0.1**0.5 * noise


def along_a_track(seed: int) -> Iterator[dict[str, float]]:
    """At the sounding ``CHANGE``, all the paths of all the users are replaced at once."""
    track = [*soundings(seed, CHANGE), *soundings(100 + seed, SOUNDINGS - CHANGE + 1, CHANGE)]
    trackers = {
        name: pagnn.ChannelTracker(ARRAY, 0.005, channel_power=1.0, **options)
        for name, options in TRACKERS.items()
    }
    solve = partial(pagnn.precode, noise_power=0, downlink_snr_db=10, subcarrier_group=GROUP)
    for (_, srs), (later, _) in pairwise(track):
        held = pagnn.estimate(srs[None, :, :, None], 0.1, array=ARRAY, check=False)
        beams = {
            "rzf": solve(held, model="rzf", channel_power=1)[0],
            "wmmse": solve(held, model="group-wmmse", channel_power=1)[0],
            "perfect": solve(later[None, :, :, None], model="group-wmmse", channel_power=1)[0],
        }
        for name, tracker in trackers.items():
            tracker.update(srs)
            beams[name] = tracker.precode(10, 1, GROUP)
        rates = {name: float(wideband_sum_rate(later, v, 0.1)) for name, v in beams.items()}
        errors = {"tracker_mse": trackers["tracker"].predict(1) - later, "holding_mse": srs - later}
        yield rates | {name: float(power(error).mean()) for name, error in errors.items()}


def against_time() -> None:
    names = [*TRACKERS, "rzf", "wmmse", "perfect", "tracker_mse", "holding_mse"]
    if not (table := Table("tracking", ["sounding", *names])).rows():
        for number, found in enumerate(zip(*map(along_a_track, range(TRACKS)), strict=True), 1):
            table.add(
                sounding=number,
                **{name: sum(each[name] for each in found) / TRACKS for name in names},
            )
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, times_ms = figure.subplots(), [5 * int(row["sounding"]) for row in table.rows()]
    labels = ["Tracker", "Thorough tracker"]
    labels += ["RZF on the last estimate", "WMMSE on the last estimate", "Perfect CSI"]
    for name, label in zip(names, labels, strict=False):
        axes.plot(times_ms, [float(row[name]) for row in table.rows()], label=label)
    axes.axvline(5 * CHANGE, color="black", linestyle=":", label="All paths change")
    axes.set(xlabel="Time (ms)", ylabel="Sum rate (bit/s/Hz)", ylim=0)
    axes.legend(frameon=False, ncols=2)
    figure.savefig(RESULTS / "tracking.png", dpi=120)


def for_long() -> None:
    """On a smaller link, so that it takes a few minutes."""
    if (table := Table("tracking-long", ["updates", "nmse_db", "resident_mb"])).rows():
        return
    tracker, guess, error = pagnn.ChannelTracker("upa:2x4x2", 0.005), 0, 0.0
    track = soundings(0, 10_000, array="upa:2x4x2", users=4, subcarriers=48)
    for number, (channel, srs) in enumerate(track, 1):
        error += float(power(guess - channel).mean() / power(channel).mean()) / 1000
        tracker.update(srs)
        guess = tracker.predict(1)
        if not number % 1000:
            gc.collect()
            nmse_db, error = 10 * torch.tensor(error).log10().item(), 0.0
            table.add(updates=number, nmse_db=nmse_db, resident_mb=resident_megabytes())


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pagnn.OutOfRangeWarning)
    against_time()
    for_long()
