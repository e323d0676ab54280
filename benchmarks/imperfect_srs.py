"""The default models on random links with each kind of impairment, beside doing nothing.

python -m benchmarks.imperfect_srs

A case is one link: its sizes, SNR and speed, and the strength of its impairment, are all random.
The pipeline is given the array and nothing else.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

import pagnn_lightning as pagnn
from benchmarks.table import Table
from pagnn_lightning.data import EstimationData, SalehValenzuela
from pagnn_lightning.data.channels.sounding import draw_batch
from pagnn_lightning.data.split import Split
from pagnn_lightning.radio import Impairments
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power

CASES = 20  # Of each kind.
# The ends of each setting's range. A pair of integers includes both.
KINDS: dict[str, dict[str, tuple[Any, Any]]] = {
    "none": {},
    "frequency offset": {"frequency_offset_hz": (-400.0, 400.0)},
    "phase jumps": {"phase_jump_deg": (20.0, 180.0), "jump_chance": (0.2, 1.4)},
    "power steps": {"power_jump_db": (1.0, 4.0), "jump_chance": (0.2, 1.4)},
    "timing jumps": {"timing_jump_s": (3e-8, 4e-7), "jump_chance": (0.2, 1.4)},
    "missed soundings": {"missed_chance": (0.05, 0.3), "missed_leaves_noise": (0, 1)},
    "dead ports": {"dead_ports": (1, 3)},
    "spurs": {"spurs": (1, 2), "spur_db": (0.0, 20.0)},
    "calibration errors": {"port_phase_deg": (5.0, 40.0), "port_gain_db": (0.0, 2.0)},
    "port delays": {"port_delay_s": (1e-7, 5e-6)},
    "filtered noise": {"interpolated_comb": (2, 4)},
    "fast users": {},
    "mixed speeds": {},
    "two at once": {},
}
NEEDS_BAND = ("timing jumps", "spurs", "port delays", "filtered noise", "two at once")


@dataclass(frozen=True)
class Case:
    """Errors over the channel's power, in dB. ``rival`` is LS, or the best of holding and zero."""

    error: float
    rival: float
    stated: float
    warned: bool


def random_link(kind: str, random: np.random.Generator, horizon: int) -> EstimationData:
    names = [*random.choice([*KINDS][1:11], 2, replace=False)] if kind == "two at once" else [kind]
    faults: dict[str, Any] = {"seed": int(random.integers(1000))}
    for setting, (low, high) in (item for name in names for item in KINDS[name].items()):
        is_count = isinstance(low, int)
        faults[setting] = (
            int(random.integers(low, high + 1)) if is_count else random.uniform(low, high)
        )
    faults["jump_chance"] = min(1, faults.get("jump_chance", 1))
    link: dict[str, Any] = {"array": str(random.choice(["upa:2x4x2", "upa:1x8x2", "upa:1x16"]))}
    link |= {"subcarriers": int(random.choice([48, 72, 96]))}
    if kind not in NEEDS_BAND and random.random() < 0.3:
        link = {"antennas": int(random.choice([16, 32]))}
    speeds = (60, 160) if kind in ("fast users", "mixed speeds") else (1, 35)
    return EstimationData(
        source=SalehValenzuela(clusters=int(random.integers(2, 6))),
        users=4,
        subframes=int(random.integers(3, 9)) if horizon or kind == "missed soundings" else 1,
        horizon=horizon,
        uplink_snr_db=random.uniform(0 if "subcarriers" in link else 5, 20 if horizon else 28),
        speed_kmh=random.uniform(*speeds),
        walker_share=0.6 * (kind == "mixed speeds"),
        impairments=Impairments(**faults),
        **link,
    )


def run_case(kind: str, seed: int, predicts: bool, **options: Any) -> Case:
    random = np.random.default_rng([seed, predicts, [*KINDS].index(kind)])
    data = random_link(kind, random, int(random.integers(1, 3)) * predicts)
    setting = data.setting
    draws = Draws((seed, predicts), range(2 if setting.band else 8))
    drawn = draw_batch(data.source, setting, Split.TEST, draws)
    srs, channel = drawn.observation.srs, drawn.truth.channel
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options |= {"array": setting.array, "horizon": setting.horizon, "return_variance": True}
        mean, variance = pagnn.estimate(srs, **options)

    def db(errors: torch.Tensor) -> float:
        return float(10 * (errors.mean() / power(channel).mean()).log10())

    rival = db(power(channel - srs[:, :, :, -channel.shape[3] :]))
    case = Case(db(power(channel - mean)), rival, db(variance), bool(caught))
    return replace(case, rival=min(rival, 0)) if predicts else case


def summary(cases: list[Case]) -> dict[str, float]:
    error, rival, stated, warned = np.array([[*vars(case).values()] for case in cases]).T
    return {
        "error_db": 10 * np.log10(np.mean(10 ** (error / 10))),
        "rival_db": 10 * np.log10(np.mean(10 ** (rival / 10))),
        "mean_gain_db": np.mean(rival - error),
        "worst_loss_db": np.max(error - rival),
        "within_1_db": np.mean(error < rival + 1),
        "variance_within_3_db": np.mean(abs(stated - error) < 3),
        "warned": np.mean(warned),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    table = Table("imperfect-srs", ["task", "kind", *summary([Case(0, 0, 0, False)])])
    for task in ("estimate", "prediction"):
        for name in KINDS:
            if not table.rows(task=task, kind=name):
                found = [run_case(name, 1000 + n, task == "prediction") for n in range(CASES)]
                table.add(task=task, kind=name, **summary(found))
