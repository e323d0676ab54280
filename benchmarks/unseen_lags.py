"""Why PA-GNN fails on a larger array: ``python -m benchmarks.unseen_lags``.

It trains the precoder on a ULA of 16 antennas, and scores it on 64 with the attention set to zero
from some lag on. The samples are those of the validation set.
"""

from unittest.mock import patch

from lightning.pytorch import Trainer, seed_everything
from torch import Tensor

from benchmarks.table import Table
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.runs.settings.messages import quieten_lightning
from pagnn_lightning.tasks import Task, from_config

ANTENNAS, USERS = 64, 4
# No lag; those at which 128 directions alias, from about 128/π on; all that training never saw.
FIRST_ZEROED_LAGS = (64, 40, 16)
SPACING_WAVELENGTHS = 0.5


def sum_rate(task: Task, first_zeroed_lag: int) -> float:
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
    table = Table("unseen-lags", ["first_zeroed_lag", "sum_rate"])
    if not table.rows():
        seed_everything(0)
        task, data = from_config("precoding/pagnn", data={"users": USERS})
        trainer = Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        trainer.fit(task, data)
        for lag in FIRST_ZEROED_LAGS:
            table.add(first_zeroed_lag=lag, sum_rate=sum_rate(task, lag))
