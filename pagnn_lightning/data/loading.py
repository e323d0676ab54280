"""The data loader and its samplers."""

import os
import signal
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils.data import DataLoader, Dataset, DistributedSampler, Sampler

from pagnn_lightning.data.stream import Batch

WORKER_GRACE_S = 60


class SoundingLoader(DataLoader[Any]):
    """Draws soundings, in workers if asked to, and turns each into a batch in this process.

    So the source, which may hold a whole file, is never sent along with a batch.

    Args:
        dataset: Gives a sounding, or None, for each position.
        data: The data module that it belongs to.
    """

    def __init__(self, dataset: Dataset[Any], data: Any, **options: Any) -> None:
        super().__init__(dataset, **options | {"worker_init_fn": _outlive_stop_signals})
        self.data = data

    def __iter__(self) -> Iterator[Batch | None]:  # type: ignore[override]
        soundings = super().__iter__()
        return (sounding and sounding.batch(self.data.source) for sounding in soundings)


class OwnPositions(DistributedSampler[int]):
    """A run of batch positions. Each rank draws its own samples for a position.

    Lightning shares out any other kind of sampler among the ranks, and leaves this kind alone.

    Args:
        count: Positions in one pass.
        first: Gives the position that a pass starts from.
    """

    def __init__(self, count: int, first: Callable[[], int] = lambda: 0) -> None:
        super().__init__(range(count), num_replicas=1, rank=0)  # type: ignore[arg-type]
        self.first = first

    def __iter__(self) -> Iterator[int]:
        first = self.first()
        yield from range(first, first + len(self))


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


def _outlive_stop_signals(worker: int) -> None:
    """Keep a worker alive through a signal to the whole job, while the trainer saves and stops."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
