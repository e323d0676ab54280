"""PA-GNN trained on recordings with a frequency offset or phase jumps, corrected or not.

python -m benchmarks.impaired_recordings

All recordings hold the same channels at the paper's setting. The weights then precode for other
channels with the same impairment, and the true downlink gives their sum rate.
"""

import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.running import pagnn
from benchmarks.table import Table
from benchmarks.workloads import draw
from pagnn_lightning import OutOfRangeWarning, precode
from pagnn_lightning.data import EstimationData, PrecodingData, Split
from pagnn_lightning.radio import Impairments, sum_rate

RECORDED, TESTED, STEPS = 4000, 1000, 1500
FAULTS = {
    "none": None,
    "frequency offset": Impairments(frequency_offset_hz=250),
    "phase jumps": Impairments(phase_jump_deg=180),
}


def trained_rate(faults: Impairments | None, check: bool, folder: Path) -> dict[str, float]:
    tested = PrecodingData(impairments=faults)
    link = tested.setting
    same = {name: getattr(link, name) for name in ("users", "srs_repetitions")}
    recorded = EstimationData(
        antennas=link.array.antennas,
        subframes=link.subframe_numbers[-1],
        impairments=faults,
        **same,
    )
    np.save(folder / "srs.npy", draw(recorded, RECORDED, Split.TRAIN).observation.srs)
    flags = {"config": "precoding/pagnn", "trainer.max_steps": STEPS, "run.dir": folder / "run"}
    flags |= {"data.source": "SRSFile", "data.source.path": folder / "srs.npy"}
    pagnn("fit", flags | {"data.source.check": check})

    batch = draw(tested, TESTED)
    beams = precode(batch.observation.srs, None, 10, folder / "run/best.ckpt")
    rates = sum_rate(batch.truth.channel, beams, batch.observation.downlink_noise_power)
    return {"sum_rate": float(rates.mean()), "stderr": float(rates.std()) / TESTED**0.5}


if __name__ == "__main__":
    warnings.simplefilter("ignore", OutOfRangeWarning)
    table = Table("impaired-recordings", ["impairment", "check", "sum_rate", "stderr"])
    for name, check in product(FAULTS, (True, False)):
        if not table.rows(impairment=name, check=check):
            with tempfile.TemporaryDirectory() as directory:
                found = trained_rate(FAULTS[name], check, Path(directory))
            table.add(impairment=name, check=check, **found)
