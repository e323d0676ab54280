"""The SRS that both sides are given, with the true channel. Today's code draws them from seeds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.cases import GROUP, LARGE_PANEL, PANEL, PERIOD_S, SETTLING_UPDATES, files_of
from benchmarks.tracking import soundings
from benchmarks.workloads import draw
from pagnn_lightning.data import EstimationData, PrecodingData, Urban
from pagnn_lightning.data.channels.modules import ChannelData

Link = tuple[Tensor, Tensor]  # The SRS, and the channel that an answer is scored on.

BAND: dict[str, Any] = {"array": PANEL, "subcarriers": 96, "subcarrier_spacing_hz": 120e3}
WIDE_BAND: dict[str, Any] = {"array": LARGE_PANEL, "subcarrier_spacing_hz": 30e3}
FRAME: dict[str, Any] = {"subframes": 4, "subframe_s": PERIOD_S, "downlink_subframe": 1}
FRAME |= {"srs_repetitions": 1, "subcarrier_group": GROUP}
STREAMS: dict[str, Any] = {"user_antennas": 4, "streams": 2}
# The reference cell of configs/links/cell.yaml.
CELL: dict[str, Any] = {"users": 12, "gain_spread_db": 25, "power_control": -0.2}
CELL |= {"uplink_snr_db": 10.86}
URBAN_USERS = 64  # Sionna is slow, so its pools are small.


def drawn(data: type[ChannelData], samples: int, **link: Any) -> Link:
    batch = draw(data(**link), samples)
    srs = batch.observation.sounded_srs() if "subcarriers" in link else batch.observation.srs
    return srs, batch.truth.channel


def urban(data: type[ChannelData], samples: int, indoor_share: float = 0, **link: Any) -> Link:
    source = Urban(
        indoor_share=indoor_share,
        train_users=URBAN_USERS,
        val_users=URBAN_USERS,
        test_users=URBAN_USERS,
    )
    return drawn(data, samples, source=source, **BAND | link)


def known(samples: int, **link: Any) -> Link:
    """The channel itself in place of the SRS."""
    _, channel = drawn(PrecodingData, samples, **link)
    return channel, channel


def track(count: int, **link: Any) -> Link:
    """One sample with so many soundings, and as samples the channel that follows each of them."""
    channels, srs = zip(*soundings(0, count + 1, **link), strict=True)
    return torch.stack(srs[:-1], 2)[None], torch.stack(channels[1:])


LINKS: dict[str, Callable[[], Link]] = {
    "paper-estimation": partial(drawn, EstimationData, 1024),
    "paper-precoding": partial(drawn, PrecodingData, 128),
    "known": partial(known, 128),
    "known-40-users": partial(known, 4, users=40),
    "known-400-users": partial(known, 4, users=400),
    "128-ports": partial(drawn, EstimationData, 1, antennas=128, subcarriers=24),
    "1280-ports": partial(drawn, EstimationData, 1, antennas=1280, subcarriers=24),
    "many-vectors": partial(drawn, EstimationData, 100_000, antennas=64),
    "urban-estimation": partial(urban, EstimationData, 4, users=8),
    "urban-comb": partial(
        urban, EstimationData, 1, users=8, subcarriers=384, subcarrier_spacing_hz=30e3, comb=4
    ),
    "urban": partial(urban, PrecodingData, 4, **FRAME),
    "urban-16": partial(urban, PrecodingData, 1, **FRAME | {"subframes": 16}),
    "urban-64": partial(urban, PrecodingData, 1, **FRAME | {"subframes": 64, "users": 4}),
    "urban-hopping": partial(
        urban, PrecodingData, 1, **FRAME | {"subframes": 12, "subframe_s": 0.001, "hops": 4}
    ),
    "cell": partial(urban, PrecodingData, 2, indoor_share=0.8, **FRAME, **STREAMS, **CELL),
    "wide-estimation": partial(drawn, EstimationData, 1, **WIDE_BAND, users=8, subcarriers=3264),
    "wide": partial(drawn, PrecodingData, 1, **WIDE_BAND, **FRAME, users=8, subcarriers=816),
    "large-cell": partial(
        drawn, PrecodingData, 1, **WIDE_BAND, **FRAME, **STREAMS, users=32, subcarriers=816
    ),
    "track": partial(track, 2 * SETTLING_UPDATES),
    "wide-track": partial(track, 12, **WIDE_BAND, users=16, subcarriers=816),
}


def save_link(name: str, folder: Path) -> None:
    """Draw it, unless an earlier case has."""
    paths = files_of(name, folder)
    if not paths[0].exists():
        for path, values in zip(paths, LINKS[name](), strict=True):
            np.save(path, values.contiguous().numpy())
