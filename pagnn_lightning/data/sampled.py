"""The data module of any problem whose samples can be drawn at random."""

import math
import os
from dataclasses import replace
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import Sampler, SequentialSampler

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.description import DataDescription
from pagnn_lightning.data.epochs import FRESH_EPOCH_BATCHES, loader_batches, overfits
from pagnn_lightning.data.loading import BatchLoader, FreshPositions, UnsharedPositions
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import FixedSet, Origin, Shard, TrainingStream, in_shuffled_passes
from pagnn_lightning.data.trial import trial_batch
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import CHUNK_ENTRIES


class SampledData(Configurable, LightningDataModule):
    """The base of data modules: fresh samples for training, and fixed validation and test sets.

    A subclass defines :meth:`draw`. This class handles the seeds, splits, ranks and resuming.

    Args:
        batch_size: The training samples in a batch of each rank. With None, the policy's recipe's.
        shares_batch: Split ``batch_size`` over the ranks, so that it holds for all together.
        train_samples: Train on a fixed set of this many samples, in place of fresh ones.
        val_samples: The number of samples in the validation set.
        test_samples: The number of samples in the test set.
        seed: Seeds the training samples alone. With None, it is that of ``seed_everything``.
        num_workers: The number of processes that draw training and test batches. With 0, the main
            process draws them on the training's device.

    Attributes:
        task: The name of the one task that it serves, if there is just one.
        file_arguments: The arguments that name large files of samples. A run records their absolute
            paths, and tells them apart by their size and date and not by their content.
    """

    task: ClassVar[str | None] = None
    file_arguments: ClassVar[tuple[str, ...]] = ()
    stream_origin = Origin()  # A resumed run moves it.

    def __init__(
        self,
        *,
        batch_size: int | None = None,
        shares_batch: bool = False,
        train_samples: int | None = None,
        val_samples: int = 1000,
        test_samples: int = 4000,
        seed: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.batch_size = Recipe.batch_size if batch_size is None else batch_size
        self._suggested_batch_size = Recipe.batch_size if batch_size is None else None
        self.shares_batch = shares_batch
        self.train_samples = train_samples
        self.set_sizes = {Split.VAL: val_samples, Split.TEST: test_samples}
        self.num_workers = num_workers

        check_range("seed", self.seed, 0, 2**32 - 1)
        check_range("batch_size", self.batch_size, 1)
        check_range("val_samples", val_samples, 1)
        check_range("test_samples", test_samples, 1)
        check_range("num_workers", num_workers, 0)
        if train_samples is not None:
            check_range("train_samples", train_samples, 1, 10**8)

    def draw(self, draws: Draws, split: Split) -> Batch:
        """Return a :class:`Batch` of ``split``, with one sample for each of ``draws.indices``.

        The loaders call it for every batch. Its tensors are ``[sample, ...]``, on ``draws.device``.
        Take all random numbers from ``draws``, so that a sample is the same wherever it is drawn.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(draws, split).")

    def available(self, split: Split) -> int | None:
        """The number of distinct samples in ``split``, or None if there is no end to them.

        Override it for finite data, such as a file's. It caps the validation and test sets, and is
        an epoch's length. Training's ``draws.indices`` count on beyond it, so wrap them around.
        """
        return None

    def prepare(self, split: Split) -> None:
        """Do any slow work for a split once, before loader workers would each repeat it."""

    def describe(self) -> DataDescription:
        """The object from which tasks and runs learn about this data, such as its parameters."""
        return DataDescription(self)

    # The training stream

    def train_dataloader(self) -> BatchLoader:
        """The training batches: all of them if the trainer counts steps, and otherwise an epoch."""
        self.prepare(Split.TRAIN)
        stream = self.training_stream()
        one_pass = self.pass_batches(stream.shard.ranks)
        trainer = self._running_trainer()
        order: Sampler[int]
        if trainer is None:
            order = FreshPositions(one_pass or FRESH_EPOCH_BATCHES)
        elif overfits(trainer):
            stream = replace(stream, origin=Origin())
            order = SequentialSampler(range(loader_batches(trainer, one_pass)))
        else:
            order = UnsharedPositions(loader_batches(trainer, one_pass), trainer)
        return self._loader(stream, order, Split.TRAIN)

    def training_stream(self) -> TrainingStream:
        """This rank's endless training batches."""
        shard = self._shard(Split.TRAIN)
        origin = self.stream_origin if self._running_trainer() else Origin()
        return TrainingStream(self, self.batch_of_a_rank(shard.ranks), shard, origin)

    def training_batch(self, position: int, samples: range, device: torch.device | str) -> Batch:
        """The batch at that position of the stream, which holds the samples with these numbers."""
        indices = list(samples)
        if self.train_samples:
            indices = in_shuffled_passes(indices, self.train_samples, self.seed)
        return self.draw(Draws((self.seed, Split.TRAIN), indices, device), Split.TRAIN)

    def varies_size(self) -> bool:
        """Whether the training batches differ in their shapes."""
        return False

    def largest_batch(self, batch_size: int) -> int:
        """The most samples that :meth:`training_batch` gives when it is asked for so many."""
        return batch_size

    def suggest_batch_size(self, size: int, is_final: bool = False) -> None:
        """Use ``size`` as the batch size, unless the user or Lightning's finder has set one.

        With ``is_final``, all later suggestions are ignored.
        """
        if self.batch_size == self._suggested_batch_size:
            self.batch_size = size
            self._suggested_batch_size = None if is_final else size

    def batch_of_a_rank(self, ranks: int) -> int:
        if not self.shares_batch:
            return self.batch_size
        if self.batch_size % ranks:
            raise InputError(f"{ranks} ranks can't share a batch of {self.batch_size} evenly.")
        return self.batch_size // ranks

    def pass_batches(self, ranks: int) -> int | None:
        """The batches of one pass over a finite training set, or None if samples are fresh."""
        samples = self.train_samples or self.available(Split.TRAIN)
        if not samples:
            return None
        return math.ceil(samples / (self.batch_of_a_rank(ranks) * ranks))

    # The validation and the test set

    def val_dataloader(self) -> BatchLoader:
        return self._fixed_loader(Split.VAL)

    def test_dataloader(self) -> BatchLoader:
        return self._fixed_loader(Split.TEST)

    def predict_dataloader(self) -> BatchLoader:
        """The batches of the test set, for ``Trainer.predict``."""
        return self._fixed_loader(Split.TEST)

    def fixed_set(self, split: Split) -> FixedSet:
        """This rank's batches of the validation or the test set."""
        self.prepare(split)
        batch_size = self.fixed_batch_size(split)
        return FixedSet(self, batch_size, split, self.samples(split), self._shard(split))

    def fixed_batch_size(self, split: Split) -> int:
        """Enough samples to keep the processor busy, and few enough to bound the memory."""
        return max(1, CHUNK_ENTRIES // trial_batch(self, split).entries)

    def samples(self, split: Split) -> int:
        """The size of the validation or test set, which is at most what is :meth:`available`."""
        wanted = self.set_sizes[split]
        return min(wanted, self.available(split) or wanted)

    # Loaders

    def before_sending(self, batch: Any) -> Batch:
        """In a loader's worker, take from a batch what is too large to be sent with each one."""
        return batch

    def after_receiving(self, batch: Any) -> Batch:
        """In the main process, put back what :meth:`before_sending` took from the batch."""
        return batch

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker gets a copy of this module, and has no use for the trainer."""
        return vars(self) | {"trainer": None}

    def _running_trainer(self) -> Trainer | None:
        """A trainer stays attached when it ends, and a later loader must not follow its steps."""
        if self.trainer and self.trainer.state.status == "running":
            return self.trainer
        return None

    def _workers(self, split: Split) -> int:
        """Starting workers for each validation would take longer than drawing its few batches."""
        return 0 if split is Split.VAL else self.num_workers

    def _shard(self, split: Split) -> Shard:
        trainer = self._running_trainer()
        if trainer is None:
            return Shard()
        device = "cpu" if self._workers(split) else trainer.strategy.root_device
        return Shard(trainer.global_rank, trainer.world_size, device)

    def _fixed_loader(self, split: Split) -> BatchLoader:
        batches = self.fixed_set(split)
        order = UnsharedPositions(len(batches)) if self._running_trainer() else None
        return self._loader(batches, order, split)

    def _loader(
        self, batches: TrainingStream | FixedSet, order: Sampler[int] | None, split: Split
    ) -> BatchLoader:
        trainer, workers = self._running_trainer(), self._workers(split)
        feeds_gpu = trainer is not None and trainer.strategy.root_device.type == "cuda"
        return BatchLoader(
            batches,
            batch_size=None,
            sampler=order,
            num_workers=workers,
            pin_memory=feeds_gpu and workers > 0,
            generator=torch.Generator(),  # Otherwise each iterator advances the global generator.
        )
