"""A policy's decisions on the test set, written to a file batch by batch."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.files.writer import Output, Writers, writing

DEFAULT_NAME = "decisions"


class DecisionWriter(Callback):
    """The file has a variable for each named part of the decision, and appears whole or not at all.

    Attributes:
        path: The file. If none is given, it is one in ``folder``, once the first batch is written.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.folder = Path()
        self._file = ExitStack()
        self._writers: Writers = {}
        self._written = 0

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any
    ) -> None:
        data = vars(trainer)["datamodule"]
        parts = named_parts(outputs, data.describe().decision_name(pl_module.policy))
        batch_size = _samples_in(parts)
        if not self._writers:
            samples = min(
                data.samples(Split.TEST), int(trainer.num_predict_batches[0]) * batch_size
            )
            self._open(parts, samples)
        rows = slice(self._written, self._written + batch_size)
        for name, values in parts.items():
            self._writers[name]((rows,), values)
        self._written = rows.stop

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._file.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._file.__exit__(type(exception), exception, exception.__traceback__)

    def _open(self, parts: dict[str, np.ndarray], samples: int) -> None:
        if self.path is None:
            suffix = ".npy" if len(parts) == 1 else ".npz"
            self.path = self.folder / f"{DEFAULT_NAME}{suffix}"
        outputs = [
            Output(name, (samples, *values.shape[1:]), values.dtype)
            for name, values in parts.items()
        ]
        self._writers = self._file.enter_context(writing(self.path, outputs))


def named_parts(decision: Any, name: str) -> dict[str, np.ndarray]:
    """A decision's arrays by the names of its parts, or by ``name`` if it is a single tensor."""
    if isinstance(decision, Tensor):
        parts: Mapping[str, Any] = {name: decision}
    elif isinstance(decision, Mapping):
        parts = decision
    elif is_dataclass(decision):
        parts = {field.name: getattr(decision, field.name) for field in fields(decision)}
    else:
        parts = decision._asdict() if hasattr(decision, "_asdict") else {}  # A named tuple.
    parts = {key: part for key, part in parts.items() if part is not None}
    if not parts or not all(isinstance(part, Tensor) for part in parts.values()):
        raise InputError(
            "To be written, a decision must be a tensor, or a dict or a dataclass of tensors, but "
            f"this {type(decision).__name__} is not."
        )
    return {str(key): _as_array(part) for key, part in parts.items()}


def _as_array(values: Tensor) -> np.ndarray:
    if values.dtype == torch.bfloat16:  # NumPy has no such type.
        values = values.float()
    return values.numpy(force=True)


def _samples_in(parts: dict[str, np.ndarray]) -> int:
    lengths = {values.shape[:1] for values in parts.values()}
    if len(lengths) > 1 or () in lengths:
        shapes = ", ".join(f"{name} is {list(values.shape)}" for name, values in parts.items())
        raise InputError(f"Each part of a decision must be [sample, ...], but {shapes}.")
    return lengths.pop()[0]
