"""What Lightning leaves out of a checkpoint, and a run needs to go on as if never stopped."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, SpikeDetection

from pagnn_lightning.checkpoints.saved import RECORD_KEY
from pagnn_lightning.data.epochs import has_epochs
from pagnn_lightning.data.loading import UnsharedPositions
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.stream import Origin, TrainingStream
from pagnn_lightning.lightning_private import (
    Progress,
    batches_done,
    log_at_global_step,
    resume_at_batch,
    resume_at_next_epoch,
)
from pagnn_lightning.tasks.description import batch_size_in, seed_in

NEXT_SAMPLE = "next_sample"  # In the record: the first training sample that is still fresh.
RANDOM_STATES = "random_states"


class ExactResume(Callback):
    """Keeps the place in the training stream and each rank's random state. A task adds it."""

    def __init__(self) -> None:
        self._origin = Origin()
        self._stream: TrainingStream | None = None
        self._random_state: dict[str, Any] | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._random_state = None
        if stage == "fit" and (data := _data_of(trainer)):
            sample = self._next_sample(trainer)
            record = pl_module.record  # Of the weights that it fine-tunes, if any.
            # With the same seed, a fine-tuning would repeat the first training's samples.
            if not trainer.global_step and seed_in(record.get("config", {})) == data.seed:
                sample = record.get(NEXT_SAMPLE, 0)
            self._start_at(data, Origin(batches_done(trainer), sample))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if isinstance(getattr(trainer.train_dataloader, "sampler", None), UnsharedPositions):
            self._stream = getattr(trainer.train_dataloader, "dataset", None)
        if self._random_state:
            _restore(self._random_state, trainer.strategy.root_device)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.automatic_optimization:
            log_at_global_step(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint.setdefault(RECORD_KEY, {})[NEXT_SAMPLE] = self._next_sample(trainer)
        own = _capture(trainer.strategy.root_device)
        states = [own] * trainer.world_size
        if trainer.world_size > 1 and torch.distributed.is_initialized():
            torch.distributed.all_gather_object(states, own)
        checkpoint[RANDOM_STATES] = states

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        data = _data_of(trainer)
        if trainer.state.fn != "fit" or data is None:
            return
        record, done = checkpoint.get(RECORD_KEY, {}), Progress.of_checkpoint(checkpoint)
        sample = record.get(
            NEXT_SAMPLE, done.total_batches * _samples_per_batch(record, data, trainer)
        )
        self._start_at(data, Origin(done.total_batches, sample))

        # The limits and the accumulation may differ from those that it was saved with.
        if not has_epochs(trainer):
            resume_at_batch(checkpoint, done.step * trainer.accumulate_grad_batches)
        elif done.batch == 0:
            resume_at_next_epoch(checkpoint)

        states = checkpoint.get(RANDOM_STATES)
        if states and seed_in(record.get("config", {})) == data.seed:
            self._random_state = states[trainer.global_rank % len(states)]
        _mend_callback_states(checkpoint.get("callbacks", {}), trainer)

    def _start_at(self, data: SampledData, origin: Origin) -> None:
        data.stream_origin = self._origin = origin
        self._stream = None

    def _next_sample(self, trainer: Trainer) -> int:
        if self._stream:
            return self._stream.first_sample(batches_done(trainer))
        return self._origin.sample


def _data_of(trainer: Trainer) -> SampledData | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, SampledData) else None


def _samples_per_batch(record: dict[str, Any], data: SampledData, trainer: Trainer) -> int:
    """The samples in one batch over all ranks, for an old record without ``NEXT_SAMPLE``."""
    config = record.get("config", {})
    batch_size = batch_size_in(config) if config else None
    controls = config.get("trainer", {})
    devices = controls.get("devices")
    if isinstance(devices, int) and devices > 0:
        ranks = devices * controls["num_nodes"]
    else:
        ranks = trainer.world_size
    return data.largest_batch(batch_size or data.batch_size) * ranks


def _mend_callback_states(states: dict[str, Any], trainer: Any) -> None:
    for callback in (each for each in trainer.callbacks if each.state_key in states):
        if isinstance(callback, EarlyStopping):  # The stored patience would replace a new one.
            states[callback.state_key]["patience"] = callback.patience
        elif isinstance(callback, SpikeDetection):  # It fails on its own state.
            del states[callback.state_key]


def _capture(device: torch.device) -> dict[str, Any]:
    """The state of each random generator, as tensors and plain data that load safely."""
    name, keys, *rest = np.random.get_state()
    state = {"torch": torch.get_rng_state(), "python": random.getstate()}
    state["numpy"] = (name, np.asarray(keys).tolist(), *rest)
    if device.type == "cuda":
        state["cuda"] = torch.cuda.get_rng_state(device)
    return state


def _restore(state: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(state["torch"].cpu())
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    if device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"].cpu(), device)
