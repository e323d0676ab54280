"""A policy's decisions on the test set, written to a file batch by batch."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from pagnn_lightning.data.setting import Split
from pagnn_lightning.files.writer import Output, writing

_NAMES = {"estimation": "estimate", "precoding": "precoder"}


class DecisionWriter(Callback):
    """The file has the axes of an estimate or a precoder, and appears whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = ExitStack()
        self._written = 0

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any
    ) -> None:
        decisions = outputs.numpy(force=True)
        if not self._written:
            samples = trainer.datamodule.samples(Split.TEST)  # type: ignore[attr-defined]
            samples = min(samples, int(trainer.num_predict_batches[0]) * len(decisions))
            name = _NAMES.get(pl_module.policy.task, "decision")
            output = Output(name, (samples, *decisions.shape[1:]), np.dtype(decisions.dtype))
            self._write = self._file.enter_context(writing(self.path, [output]))[name]
        rows = slice(self._written, self._written + len(decisions))
        self._write((rows, *(slice(0, size) for size in decisions.shape[1:])), decisions)
        self._written = rows.stop

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._file.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._file.__exit__(type(exception), exception, exception.__traceback__)
