"""What it costs to leave the noise power and the Doppler shift to be measured.

python -m benchmarks.recordings
"""

import math
import warnings
from itertools import product

import torch

from benchmarks.table import Table
from benchmarks.workloads import draw
from pagnn_lightning import OutOfRangeWarning, estimate, precode
from pagnn_lightning.data import EstimationData, PrecodingData, Setting, Split
from pagnn_lightning.policies import Precoder
from pagnn_lightning.radio import squared_error, sum_rate
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.rays import max_doppler_hz

SAMPLES, SINGLE_SAMPLES = 500, 1000
SHIFTS_HZ = (0, 20, 50, 88, 97.3, 107, 140, 195)


def noise_costs(antennas: int, snr_db: float, split: Split = Split.TEST) -> dict[str, float]:
    """The adaptive estimator's MSE with the noise told and measured."""
    batch = draw(EstimationData(antennas=antennas, uplink_snr_db=snr_db), SAMPLES, split)
    seen, channel = batch.observation, batch.truth.channel
    told = {"told": seen.noise_power, "measured": None}
    return {k: float(squared_error(channel, estimate(seen.srs, v)).mean()) for k, v in told.items()}


def motion_costs(shift_hz: float, samples: int, split: Split = Split.TEST) -> dict[str, float]:
    """The adaptive precoder's sum rate, as less and less is told."""
    speed_kmh = shift_hz / max_doppler_hz(1, Setting.carrier_hz)
    batch = draw(PrecodingData(speed_kmh=speed_kmh), samples, split)
    srs, noise_power = batch.observation.srs, batch.observation.noise_power
    turns = torch.rand(srs[:, :1].shape, generator=torch.Generator().manual_seed(0))
    precoders = {
        "told": precode(srs, noise_power, 10, max_doppler_hz=shift_hz),
        "measured": precode(srs, noise_power, 10),
        "noise_measured_too": precode(srs, None, 10),
        "with_jumps": precode(srs * phasor(2 * math.pi * turns), noise_power, 10),
    }
    return {k: float(sum_rate(batch.truth.channel, v, 0.1).mean()) for k, v in precoders.items()}


def false_alarms(samples: int, is_noise_told: bool, model: Precoder | str = "adaptive") -> int:
    """How many single samples at the paper's setting get a warning about what their SRS shows."""
    seen, alarms = draw(PrecodingData(), samples).observation, 0
    for srs in seen.srs.split(1):
        with warnings.catch_warnings(record=True, action="always") as caught:
            precode(srs, seen.noise_power if is_noise_told else None, 10, model)
        alarms += bool(caught)
    return alarms


if __name__ == "__main__":
    warnings.simplefilter("ignore", OutOfRangeWarning)
    table = Table("measured-noise", ["antennas", "snr_db", "told", "measured"])
    for antennas, snr_db in product([16, 32, 128], [0, 10, 20]):
        if not table.rows(antennas=antennas, snr_db=snr_db):
            table.add(antennas=antennas, snr_db=snr_db, **noise_costs(antennas, snr_db))
    columns = ["shift_hz", "told", "measured", "noise_measured_too", "with_jumps"]
    table = Table("measured-motion", columns)
    for shift_hz in SHIFTS_HZ:
        if not table.rows(shift_hz=shift_hz):
            table.add(shift_hz=shift_hz, **motion_costs(shift_hz, SAMPLES))
    table = Table("false-alarms", ["noise_told", "samples", "alarms"])
    for is_told in (True, False):
        if not table.rows(noise_told=is_told):
            alarms = false_alarms(SINGLE_SAMPLES, is_told)
            table.add(noise_told=is_told, samples=SINGLE_SAMPLES, alarms=alarms)
