"""The data loader and its samplers."""

import atexit
import ctypes
import io
import multiprocessing
import os
import pickle
import signal
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Sampler, get_worker_info

from pagnn_lightning.data.stream import Batch, Sounding

WORKER_GRACE_S = 60
# Between two steps the drawing code is out of the CPU's caches, and takes twice as long.
BURST_BATCHES, BURST_ENTRIES = 32, 2**18


class SoundingLoader(DataLoader[Any]):
    """Draws soundings, in workers if asked to, and turns each into a batch in this process.

    So the source, which may hold a whole file, is never sent along with a batch.

    Args:
        dataset: Gives a sounding, or None, for each position.
        data: The data module that it belongs to.
    """

    def __init__(self, dataset: Dataset[Any], data: Any, **options: Any) -> None:
        super().__init__(dataset, **options | {"collate_fn": _ready_to_send})
        if self.num_workers:
            self.worker_init_fn = partial(_outlive_stop_signals, _exit_flag())
        self.data = data

    def __iter__(self) -> Iterator[Batch | None]:  # type: ignore[override]
        # Lightning may ask for the iterator before it has restored its loop, so this is lazy.
        soundings: Iterator[Sounding | None] = super().__iter__()
        if self.num_workers and not self.pin_memory:  # Pinning has such a thread of its own.
            soundings = _received_ahead(soundings)
        elif not self.num_workers and isinstance(self.sampler, OwnPositions):
            soundings = _in_bursts(soundings)
        for sounding in soundings:
            yield sounding.batch(self.data.source) if sounding else None


class OwnPositions(DistributedSampler[int]):
    """A run of batch positions. Each rank draws its own samples for a position.

    Lightning shares out any other kind of sampler among the ranks, and leaves this kind alone.

    Args:
        count: Positions in one pass.
        trainer: If given, a pass is what is left of its epoch, and begins after its last batch.
    """

    def __init__(self, count: int, trainer: Trainer | None = None) -> None:
        super().__init__(range(count), num_replicas=1, rank=0)  # type: ignore[arg-type]
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        first, count = 0, len(self)
        if trainer := self.trainer:
            first, in_epoch = batches_done(trainer), trainer.fit_loop.batch_idx + 1
            count = int(trainer.num_training_batches) - in_epoch
        yield from range(first, first + count)


def batches_done(trainer: Trainer) -> int:
    """The training batches of the whole run so far, whatever the accumulation has been."""
    return vars(trainer.fit_loop.epoch_loop.batch_progress.total)["processed"]


class FreshPositions(Sampler[int]):
    """Passes of ``count`` positions, each of which goes on where the last one stopped."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.given = 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        for _ in range(self.count):
            self.given += 1
            yield self.given - 1


def _in_bursts(soundings: Iterator[Sounding | None]) -> Iterator[Sounding | None]:
    """The same soundings, drawn several in a row."""
    burst, entries = [], 0
    for sounding in soundings:
        burst.append(sounding)
        entries += sounding.srs.numel() if sounding else 0
        if len(burst) == BURST_BATCHES or entries >= BURST_ENTRIES:
            yield from burst
            burst, entries = [], 0
    yield from burst


def _received_ahead(soundings: Iterator[Sounding | None]) -> Iterator[Sounding | None]:
    """The same soundings, each taken from its worker by a thread during the step before."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(list, islice(soundings, 1))
        while arrived := coming.result():
            coming = thread.submit(list, islice(soundings, 1))
            yield from arrived


class _Parcel(pickle.Pickler):
    """Crosses to another process in one piece, and arrives as its content.

    PyTorch would share each tensor's memory, which takes a handshake with the busy worker.
    """

    def __init__(self, content: Any) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.dump(content)

    def reducer_override(self, part: Any) -> Any:
        if not isinstance(part, Tensor):
            return NotImplemented
        # Packed in the order that it has in memory, on which a sum's rounding depends.
        order = sorted(range(part.ndim), key=part.stride, reverse=True)
        return _unpacked, (part.permute(order).contiguous().numpy(force=True), order)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.file.getvalue(),)


def _unpacked(values: Any, order: list[int]) -> Tensor:
    return torch.from_numpy(values).permute([order.index(axis) for axis in sorted(order)])


def _ready_to_send(sounding: Any) -> Any:
    return _Parcel(sounding) if get_worker_info() else sounding


@cache
def _exit_flag() -> ctypes.c_bool:
    """Shared with the workers, and set just before Python ends them with SIGTERM and waits."""
    flag = multiprocessing.RawValue(ctypes.c_bool)
    atexit.register(setattr, flag, "value", True)
    return flag


def _outlive_stop_signals(parent_exits: ctypes.c_bool, worker: int) -> None:
    """Keep a worker alive through a signal to the whole job, while the trainer saves and stops."""

    def end(*_: Any) -> None:
        if parent_exits.value:
            os._exit(0)
        signal.alarm(WORKER_GRACE_S)

    if os.name == "posix":
        for number in (signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, end)
