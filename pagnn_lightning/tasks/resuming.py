"""What Lightning leaves out of a checkpoint, and a run needs to go on as if never stopped."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, SpikeDetection

from pagnn_lightning.checkpoints.saved import RECORD_KEY
from pagnn_lightning.data.epochs import Progress, has_epochs
from pagnn_lightning.data.loading import OwnPositions, batches_done
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.stream import Origin, TrainingStream
from pagnn_lightning.tasks.description import seed_in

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
            if not trainer.global_step and seed_in(record.get("config", {})) == data.seed:
                sample = record.get(NEXT_SAMPLE, 0)
            self._start_at(data, Origin(batches_done(trainer), sample))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if isinstance(getattr(trainer.train_dataloader, "sampler", None), OwnPositions):
            self._stream = getattr(trainer.train_dataloader, "dataset", None)
        if self._random_state:
            _restore(self._random_state, trainer.strategy.root_device)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.automatic_optimization:
            # The step of the logs. Lightning miscounts it on a resume with another interval.
            trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint.setdefault(RECORD_KEY, {})[NEXT_SAMPLE] = self._next_sample(trainer)
        states = [own := _capture(trainer.strategy.root_device)] * trainer.world_size
        if trainer.world_size > 1 and torch.distributed.is_initialized():
            torch.distributed.all_gather_object(states, own)
        checkpoint[RANDOM_STATES] = states

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if trainer.state.fn != "fit" or not (data := _data_of(trainer)):
            return
        record, loop = checkpoint.get(RECORD_KEY, {}), checkpoint["loops"]["fit_loop"]
        position = loop["epoch_loop.batch_progress"]["total"]["processed"]
        sample = record.get(NEXT_SAMPLE, position * _stride_in(record, data, trainer))
        self._start_at(data, Origin(position, sample))
        _realign(loop, Progress.of(checkpoint["global_step"], loop), trainer)
        if (states := checkpoint.get(RANDOM_STATES)) and seed_in(
            record.get("config", {})
        ) == data.seed:
            self._random_state = states[trainer.global_rank % len(states)]
        _mend_callback_states(checkpoint.get("callbacks", {}), trainer)

    def _start_at(self, data: ChannelData, origin: Origin) -> None:
        data.stream_origin = self._origin = origin
        self._stream = None

    def _next_sample(self, trainer: Trainer) -> int:
        if self._stream:
            return self._stream.first_sample(batches_done(trainer))
        return self._origin.sample


def _data_of(trainer: Trainer) -> ChannelData | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, ChannelData) else None


def _stride_in(record: dict[str, Any], data: ChannelData, trainer: Trainer) -> int:
    """The samples of one batch on all ranks, in the run of a checkpoint that has no count."""
    config = record.get("config", {})
    size = config.get("data", {}).get("init_args", {}).get("batch_size", data.batch_size)
    stored = config.get("trainer", {})
    devices = stored.get("devices")
    ranks = devices * stored["num_nodes"] if isinstance(devices, int) and devices > 0 else None
    stride = data.training_stream().stride // data.batch_size * size
    return stride * (ranks or trainer.world_size)


def _realign(loop: dict[str, Any], done: Progress, trainer: Trainer) -> None:
    """Restate a stored loop's batches under the present limits and accumulation."""
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if not has_epochs(trainer):
        count = done.step * trainer.accumulate_grad_batches
    elif not done.batch:  # Between two epochs. With max_steps, Lightning would lose the next.
        count = 0
        for tracker in (epochs["total"], epochs["current"]):
            tracker["completed"] = tracker["processed"]
    else:
        return
    shift = count - batches["current"]["processed"]
    batches["current"] = {stage: number + shift for stage, number in batches["current"].items()}
    batches["is_last_batch"] = False


def _mend_callback_states(states: dict[str, Any], trainer: Any) -> None:
    for callback in (each for each in trainer.callbacks if each.state_key in states):
        if isinstance(callback, EarlyStopping):  # The stored patience would replace a new one.
            states[callback.state_key]["patience"] = callback.patience
        elif isinstance(callback, SpikeDetection):  # It fails on its own state.
            del states[callback.state_key]


def _capture(device: torch.device) -> dict[str, Any]:
    """As tensors and plain data, which ``weights_only`` can read."""
    name, keys, *rest = np.random.get_state()
    state = {"torch": torch.get_rng_state(), "python": random.getstate()}
    state["numpy"] = (name, np.asarray(keys).tolist(), *rest)
    return state | ({"cuda": torch.cuda.get_rng_state(device)} if device.type == "cuda" else {})


def _restore(state: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(state["torch"].cpu())
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    if device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"].cpu(), device)
