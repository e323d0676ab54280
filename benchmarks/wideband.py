"""The shipped wideband weights and their rivals, on urban channels and on measured Wi-Fi.

python -m benchmarks.wideband [FOLDER_WITH_THE_FILES]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from torch import Tensor

import pagnn_lightning as pagnn
from benchmarks.sionna_lmmse import SionnaLMMSE
from benchmarks.table import Table
from pagnn_lightning.data import EstimationData, Split, Urban
from pagnn_lightning.data.channels.sounding import ChannelBatch, draw_batch
from pagnn_lightning.policies import CellLMMSEEstimator, Observation
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power, squared_error
from pagnn_lightning.tasks.metrics import RatioDb

Method = Callable[[Observation], Tensor]

PANEL = "upa:2x8x2"
REFERENCE: dict[str, Any] = {"array": PANEL, "subcarriers": 96, "subcarrier_spacing_hz": 120e3}
BANDS = {"whole": {}, "comb 4": {"subcarriers": 384, "subcarrier_spacing_hz": 30e3, "comb": 4}}
USERS, FEW_USERS = 1000, 200  # Sionna's estimator and the narrowband weights are slow.
WIFI, WIFI_PACKETS, WIFI_DRAWS = "wifi_measured_80mhz.mat", 10, 5
# 802.11ac leaves out the band's ends and its middle.
WIFI_SOUNDED = (abs(np.arange(256) - 128) <= 122) & (abs(np.arange(256) - 128) >= 2)


@cache
def urban(scenario: Any) -> Urban:
    return Urban(scenario, test_users=USERS)


def reference_batch(users: int, scenario: str = "UMa", **changes: Any) -> ChannelBatch:
    """The first users of the reference link's test set."""
    data = EstimationData(source=urban(scenario), **REFERENCE | changes)
    draws = Draws((0, Split.TEST), range(users))
    return draw_batch(data.source, data.setting, Split.TEST, draws)


def told(model: Any = "adaptive", **options: Any) -> Method:
    def method(seen: Observation) -> Tensor:
        stated: dict[str, Any] = {
            "noise_power": seen.noise_power,
            "array": PANEL,
            "sounded": seen.sounded,
        }
        return pagnn.estimate(seen.srs, model=model, **stated | options)

    return method


def shuffled(axis: int, method: Method) -> Method:
    def on_shuffled(seen: Observation) -> Tensor:
        order = torch.randperm(seen.srs.shape[axis], generator=torch.Generator().manual_seed(0))
        estimate = method(replace(seen, srs=seen.srs.index_select(axis, order)))
        return estimate.index_select(axis, order.argsort())

    return on_shuffled


def late(seen: Observation) -> Tensor:
    """Each user has a timing offset of its own, anywhere in the period."""
    turns = torch.rand(len(seen.srs), 1, 1, 1, 1, generator=torch.Generator().manual_seed(0))
    ramp = torch.exp(2j * torch.pi * turns * torch.arange(seen.srs.shape[-1]))
    return told()(replace(seen, srs=seen.srs * ramp)) * ramp.conj()


def sionna(seen: Observation) -> Tensor:
    return torch.cat([SionnaLMMSE()(replace(seen, srs=part)) for part in seen.srs.split(4)])


METHODS: dict[str, Method] = {
    "adaptive": told(),
    "adaptive, noise measured": told(noise_power=None),
    "adaptive, unknown array": told(array="unknown"),
    "adaptive, shuffled ports": shuffled(1, told()),
    "adaptive, timing offsets": late,
    "adaptive, shuffled subcarriers": shuffled(-1, told()),
    "narrowband adaptive": told(pagnn.load("adaptive", "estimation", array="upa")),
    "user-lmmse": told("user-lmmse"),
    "threshold": told("threshold"),
    "cell-lmmse": CellLMMSEEstimator(),
    "ls": told("ls"),
    "sionna-lmmse": sionna,
}


def cases() -> Iterator[tuple[str, str, int, int, str]]:
    """The scenario, the band, the SNR, the count of users and the method."""
    rivals = ["adaptive", "user-lmmse", "threshold", "cell-lmmse"]
    for snr_db in (
        -10,
        0,
        10,
        20,
    ):  # The study wideband-estimation-snr has it told, and its rivals.
        yield "UMa", "whole", snr_db, USERS, "adaptive, noise measured"
    for snr_db, kind in product([0, 10], ["unknown array", "shuffled ports"]):
        yield "UMa", "whole", snr_db, USERS, f"adaptive, {kind}"
    for kind in ("adaptive", "adaptive, timing offsets", "adaptive, shuffled subcarriers"):
        yield "UMa", "whole", 10, FEW_USERS, kind
    yield "UMa", "whole", 10, FEW_USERS, "narrowband adaptive"
    for scenario, method in product(["UMa", "UMi"], [*rivals, "ls", "sionna-lmmse"]):
        yield scenario, "comb 4", 10, FEW_USERS, method


def score_urban() -> None:
    columns = ["scenario", "band", "snr_db", "users", "method"]
    table = Table("wideband", [*columns, "nmse_db", "stderr"])
    for case in cases():
        scenario, band, snr_db, users, method = case
        if not table.rows(**(row := dict(zip(columns, case, strict=True)))):
            batch, metric = (
                reference_batch(users, scenario, uplink_snr_db=snr_db, **BANDS[band]),
                RatioDb(),
            )
            channel, estimate = batch.truth.channel, METHODS[method](batch.observation)
            metric.update(squared_error(channel, estimate), power(channel).flatten(1).mean(1))
            nmse_db, stderr = map(float, metric.compute())
            table.add(**row, nmse_db=nmse_db, stderr=stderr)


def score_variance() -> None:
    table = Table("wideband-variance", ["snr_db", "stated", "measured"])
    for snr_db in (-10, 10, 30):
        if not table.rows(snr_db=snr_db):
            batch = reference_batch(FEW_USERS, uplink_snr_db=snr_db)
            srs, noise_power = batch.observation.srs, batch.observation.noise_power
            mean, variance = pagnn.estimate(srs, noise_power, array=PANEL, return_variance=True)
            measured = float(squared_error(batch.truth.channel, mean).mean())
            table.add(snr_db=snr_db, stated=float(variance.mean()), measured=measured)


def score_wifi(path: Path) -> None:
    """The last packets, with noise added to what was measured. That has a little of its own."""
    table = Table("wifi", ["snr_db", "told_the_empty_subcarriers", "scored_on", "nmse"])
    packets = scipy.io.loadmat(path)["csi_data"][-WIFI_PACKETS:].swapaxes(1, 2)[:, :, None, None]
    channel = np.tile(packets / np.sqrt(np.mean(abs(packets) ** 2)), (WIFI_DRAWS, 1, 1, 1, 1))
    noise = Draws((0,), range(len(channel))).complex_normal(*channel.shape[1:]).numpy()
    for snr_db, is_told in product([0, 10], [False, True]):
        if table.rows(snr_db=snr_db, told_the_empty_subcarriers=is_told):
            continue
        noise_power, sounded = 10 ** (-snr_db / 10), WIFI_SOUNDED if is_told else None
        srs = channel + noise_power**0.5 * noise
        error = channel - pagnn.estimate(srs, noise_power, array="unknown", sounded=sounded)
        parts = {"used": WIFI_SOUNDED} | ({} if is_told else {"all": np.ones(256, bool)})
        for name, part in parts.items():
            nmse = float(
                np.mean(abs(error[..., part]) ** 2) / np.mean(abs(channel[..., part]) ** 2)
            )
            table.add(snr_db=snr_db, told_the_empty_subcarriers=is_told, scored_on=name, nmse=nmse)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pagnn.OutOfRangeWarning)  # Some cases are meant to cause one.
    with torch.no_grad():
        if sys.argv[1:]:
            score_wifi(Path(sys.argv[1]) / WIFI)
        score_urban()
        score_variance()
