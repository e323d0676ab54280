"""Why PA-GNN fails on a larger array: ``python -m benchmarks.unseen_lags CHECKPOINT``.

It takes a precoder that was trained on a ULA of 16 antennas, and tests it on 64 with the attention
set to zero from some lag on. Nothing is trained, and the samples are those of the validation set.
"""

import sys
from unittest.mock import patch

from lightning.pytorch import Trainer
from torch import Tensor

from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.runs.settings.messages import quieten_lightning
from pagnn_lightning.tasks import PrecodingTask

ANTENNAS, USERS = 64, 4
# No lag; those at which 128 directions alias, from about 128/π on; all that training never saw.
FIRST_ZEROED_LAGS = (64, 40, 16)
SPACING_WAVELENGTHS = 0.5


def sum_rate(task: PrecodingTask, first_zeroed_lag: int) -> float:
    whole_filter = PositionalAttention.lag_filter

    def cut_filter(attention: PositionalAttention, array: AntennaArray) -> Tensor:
        lags = (array.lags().norm(dim=-1) / SPACING_WAVELENGTHS).round()
        return whole_filter(attention, array) * (lags < first_zeroed_lag)

    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    data = PrecodingData(antennas=ANTENNAS, users=USERS)
    with patch.object(PositionalAttention, "lag_filter", cut_filter):
        (scores,) = trainer.validate(task, data, verbose=False)
    return scores["val/sum_rate"]


if __name__ == "__main__":
    quieten_lightning()
    task = PrecodingTask.load_from_checkpoint(sys.argv[1])
    for lag in FIRST_ZEROED_LAGS:
        print(f"Lags below {lag}: {sum_rate(task, lag):.2f} bit/s/Hz", flush=True)
