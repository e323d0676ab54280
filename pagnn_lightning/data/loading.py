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
from torch.utils.data import DataLoader, DistributedSampler, Sampler, get_worker_info

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.stream import FixedSet, TrainingStream
from pagnn_lightning.lightning_private import batches_done, batches_left_in_epoch

WORKER_GRACE_S = 60
# Between two steps the drawing code is out of the CPU's caches, and takes twice as long.
BURST_BATCHES, BURST_ENTRIES = 32, 2**18


class BatchLoader(DataLoader[Any]):
    """Draws batches, in workers if asked to.

    The stock loader takes each batch from its worker between two steps, tensor by tensor, which
    keeps the device waiting. This one takes it whole, during the step before.

    Attributes:
        data: The data module that it belongs to.
    """

    def __init__(self, dataset: TrainingStream | FixedSet, **options: Any) -> None:
        self.data = dataset.data
        super().__init__(dataset, **options | {"collate_fn": _ready_to_send})
        if self.num_workers:
            self.worker_init_fn = partial(_outlive_stop_signals, _exit_flag())

    def __iter__(self) -> Iterator[Batch | None]:  # type: ignore[override]
        # Lightning may ask for the iterator before it has restored its loop, so this is lazy.
        batches: Iterator[Batch | None] = super().__iter__()
        if self.num_workers:
            if not self.pin_memory:  # Pinning has such a thread of its own.
                batches = _received_ahead(batches)
            for batch in batches:
                yield None if batch is None else self.data.after_receiving(batch)
        elif isinstance(self.sampler, UnsharedPositions):
            yield from _in_bursts(batches)
        else:
            yield from batches


class UnsharedPositions(DistributedSampler[int]):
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
        if self.trainer is None:
            yield from range(len(self))
        else:
            first = batches_done(self.trainer)
            yield from range(first, first + batches_left_in_epoch(self.trainer))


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


def _in_bursts(batches: Iterator[Batch | None]) -> Iterator[Batch | None]:
    """The same batches, drawn several in a row."""
    burst, entries = [], 0
    for batch in batches:
        burst.append(batch)
        entries += batch.entries if batch else 0
        if len(burst) == BURST_BATCHES or entries >= BURST_ENTRIES:
            yield from burst
            burst, entries = [], 0
    yield from burst


def _received_ahead(batches: Iterator[Batch | None]) -> Iterator[Batch | None]:
    """The same batches, each taken from its worker by a thread during the step before."""
    with ThreadPoolExecutor(1) as thread:
        # A list of one batch, which may be None, or an empty list at the end.
        coming = thread.submit(list, islice(batches, 1))
        while arrived := coming.result():
            coming = thread.submit(list, islice(batches, 1))
            yield from arrived


class _PickledBatch(pickle.Pickler):
    """Sends a batch from a worker as one string of bytes, and arrives as that batch.

    PyTorch would share each tensor's memory, which takes a handshake with the busy worker.
    """

    def __init__(self, content: Any) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.dump(content)

    def reducer_override(self, part: Any) -> Any:
        is_dense = isinstance(part, Tensor) and part.layout == torch.strided
        if not is_dense or part.dtype == torch.bfloat16:  # NumPy has no such arrays.
            return NotImplemented
        # Packed in the order that it has in memory, on which a sum's rounding depends.
        order = sorted(range(part.ndim), key=part.stride, reverse=True)
        return _unpacked, (part.permute(order).contiguous().numpy(force=True), order)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.file.getvalue(),)


def _unpacked(values: Any, order: list[int]) -> Tensor:
    return torch.from_numpy(values).permute([order.index(axis) for axis in sorted(order)])


def _ready_to_send(batch: Batch | None) -> Any:
    worker: Any = get_worker_info()
    if worker is None or batch is None:
        return batch
    return _PickledBatch(worker.dataset.data.before_sending(batch))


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
