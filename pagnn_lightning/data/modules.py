"""The data modules of the two tasks."""

import math
import os
import signal
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from pagnn_lightning.data.ranges import Ranges
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource, SalehValenzuela
from pagnn_lightning.data.stream import Batch, FixedSet, Positions, Shard, TrainingStream
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.arrays import antennas_in, make_array

EVALUATION_ENTRIES = 2**15  # SRS entries in a validation or test batch.
WORKER_GRACE_S = 60


class ChannelData(LightningDataModule):
    """Streams freshly drawn channels for training, and fixed sets for validation and testing.

    Args:
        source: Where the channels come from.
        antennas: N. By default the source's or the array's own, or else the paper's: 128 for
            estimation and 16 for precoding.
        array: ``ula``, ``upa`` (the squarest that fits), ``upa:RxC``, or a list of [x, y, z]
            positions in wavelengths.
        spacing_wavelengths: The distance between neighbours in a ULA or a UPA.
        users: K. By default the source's own, or else 1 for estimation and 8 for precoding.
        subframes: L_SRS, the sounded subframes. By default 1 for estimation and 2 for precoding.
        srs_repetitions: Q, with the same defaults.
        uplink_snr_db: The SNR of one SRS repetition.
        speed_kmh: The users' speed.
        carrier_hz: The carrier frequency.
        subframe_s: The duration of a subframe.
        batch_size: Training samples on each rank. With ``train_ranges`` it holds at this
            module's own sizes, and scales inversely with a batch's antennas × users × subframes.
        train_samples: Freeze the training set, channels and noise, at this many samples.
        val_samples: Samples in the validation set.
        test_samples: Samples in the test set.
        train_ranges: Quantities to draw anew for each training batch.
        seed: Seeds the training stream alone. By default, ``seed_everything``.
        num_workers: Processes that draw batches. With 0 they are drawn on the training device.
    """

    task: ClassVar[str]
    paper_sizes: ClassVar[dict[str, int]]
    downlink_snr_db = 10.0
    downlink_subframe = 0

    def __init__(
        self,
        *,
        source: ChannelSource = SalehValenzuela(),  # noqa: B008 (immutable)
        antennas: int | None = None,
        array: str | list[list[float]] = "ula",
        spacing_wavelengths: float = 0.5,
        users: int | None = None,
        subframes: int | None = None,
        srs_repetitions: int | None = None,
        uplink_snr_db: float = 10.0,
        speed_kmh: float = 30.0,
        carrier_hz: float = 3.5e9,
        subframe_s: float = 0.001,
        batch_size: int = 32,
        train_samples: int | None = None,
        val_samples: int = 1000,
        test_samples: int = 4000,
        train_ranges: Ranges | None = None,
        seed: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        check_range("seed", self.seed, 0, 2**32 - 1)
        check_range("batch_size", batch_size, 1)
        check_range("train_samples", _first(train_samples, 1), 1, 10**8)
        check_range("val_samples", val_samples, 1)
        check_range("test_samples", test_samples, 1)
        check_range("num_workers", num_workers, 0)
        self.source = source
        self.batch_size = batch_size
        self.train_samples = train_samples
        self.set_sizes = {Split.VAL: val_samples, Split.TEST: test_samples}
        self.train_ranges = train_ranges if train_ranges and train_ranges.given() else None
        self.num_workers = num_workers
        if self.train_ranges and train_samples:
            raise InputError("train_samples freezes the samples, so it excludes train_ranges.")

        own, paper = source.own_sizes(), self.paper_sizes
        antennas = _first(antennas, antennas_in(array), own.get("antennas"), paper["antennas"])
        self.setting = Setting(
            array=make_array(array, antennas, spacing_wavelengths),
            users=_first(users, own.get("users"), paper["users"]),
            subframes=_first(subframes, paper["subframes"]),
            srs_repetitions=_first(srs_repetitions, paper["srs_repetitions"]),
            uplink_snr_db=uplink_snr_db,
            speed_kmh=0.0 if source.is_static() else speed_kmh,
            carrier_hz=carrier_hz,
            subframe_s=subframe_s,
            downlink_snr_db=self.downlink_snr_db,
            downlink_subframe=self.downlink_subframe,
        )
        for setting in [self.setting, *self._training_extremes()]:
            source.check(setting)

    def sizes(self) -> dict[str, int]:
        """The values that a policy's ``FROM_DATA`` arguments take."""
        setting = self.setting
        return {
            "antennas": setting.array.antennas,
            "users": setting.users,
            "subframes": setting.subframes,
            "array_axes": 1 if setting.array.is_level else 2,
        }

    def samples(self, split: Split) -> int:
        """The size of the validation or the test set. A finite source is gone through once."""
        wanted = self.set_sizes[split]
        return min(wanted, self.source.available(split, self.setting) or wanted)

    def trained_range(self) -> dict[str, list[float]]:
        """``[low, high]`` of each input that training covers, in the units of inference."""
        ends = [self.inputs(setting) for setting in self._training_extremes()]
        return {name: [end[name] for end in ends] for name in ends[0]}

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        if trainer is None or trainer.max_steps < 0:
            raise InputError("Training streams fresh samples, so set trainer.max_steps to end it.")
        for setting in self._training_extremes():
            self.source.prepare(Split.TRAIN, setting)
        stream = TrainingStream(
            self.source,
            self.setting,
            self.batch_size,
            self.seed,
            self.train_samples,
            self.train_ranges,
            self._shard(),
        )
        accumulate = trainer.accumulate_grad_batches
        positions = Positions(
            trainer.max_steps * accumulate, lambda: trainer.global_step * accumulate
        )
        return self._loader(stream, positions)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.fixed_set(Split.VAL))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.fixed_set(Split.TEST))

    def on_before_batch_transfer(self, batch: Batch | None, dataloader_idx: int) -> Batch | None:
        return batch and batch.with_prior(self.source)

    def fixed_set(self, split: Split) -> FixedSet:
        """This rank's batches of the validation or the test set."""
        self.source.prepare(split, self.setting)
        size = max(1, EVALUATION_ENTRIES // self.setting.entries)
        return FixedSet(self.source, self.setting, size, split, self.samples(split), self._shard())

    def inputs(self, setting: Setting) -> dict[str, float]:
        """What a trained range speaks of, at one setting."""
        return {"antennas": setting.array.antennas, "snr_db": -10 * math.log10(setting.noise_power)}

    def _training_extremes(self) -> list[Setting]:
        ranges = self.train_ranges or Ranges()
        return [setting for setting, _ in ranges.extremes(self.setting, self.source)]

    def _shard(self) -> Shard:
        if self.trainer is None:
            return Shard()
        device = "cpu" if self.num_workers else self.trainer.strategy.root_device
        return Shard(self.trainer.global_rank, self.trainer.world_size, device)

    def _loader(self, batches: Dataset[Any], order: Sampler[int] | None = None) -> DataLoader[Any]:
        # Lightning would share out batches that are already this rank's own.
        if self.trainer:
            self.trainer._accelerator_connector.use_distributed_sampler = False
        return DataLoader(
            batches,
            batch_size=None,
            sampler=order,
            num_workers=self.num_workers,
            collate_fn=_without_source if self.num_workers else None,
            worker_init_fn=_outlive_stop_signals,
            generator=torch.Generator(),  # Or each new iterator would advance the global one.
        )


class EstimationData(ChannelData):
    """Pairs of SRS and the uplink channel that it sounds."""

    task = "estimation"
    paper_sizes: ClassVar = {"antennas": 128, "users": 1, "subframes": 1, "srs_repetitions": 1}


class PrecodingData(ChannelData):
    """Pairs of SRS and the channel of a later downlink subframe.

    Args:
        downlink_snr_db: Transmit power over a user's noise power.
        downlink_subframe: Which subframe after the last sounded one is precoded.
    """

    task = "precoding"
    paper_sizes: ClassVar = {"antennas": 16, "users": 8, "subframes": 2, "srs_repetitions": 2}

    def __init__(
        self, *, downlink_snr_db: float = 10.0, downlink_subframe: int = 2, **kwargs: Any
    ) -> None:
        check_range("downlink_subframe", downlink_subframe, 1)
        self.downlink_snr_db = downlink_snr_db
        self.downlink_subframe = downlink_subframe
        super().__init__(**kwargs)

    def inputs(self, setting: Setting) -> dict[str, float]:
        return super().inputs(setting) | {
            "users": setting.users,
            "subframes": setting.subframes,
            "downlink_snr_db": setting.downlink_snr_db,
            "doppler": setting.max_doppler_hz * setting.subframe_s,
            "horizon": setting.downlink_subframe,
        }


def _first(*values: int | None) -> int:
    return next(value for value in values if value is not None)


def _without_source(batch: Any) -> Batch | None:
    """A source may hold a whole file, which a worker must not send along with every batch."""
    return batch and batch.with_prior(SalehValenzuela())


def _outlive_stop_signals(worker: int) -> None:
    """Keep a worker alive through a signal to the whole job, while the trainer saves and stops."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
