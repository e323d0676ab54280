"""The data modules of the two tasks."""

import os
from dataclasses import replace
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, Sampler, SequentialSampler

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.data.epochs import FRESH_EPOCH_BATCHES, loader_batches, overfits
from pagnn_lightning.data.links import takes_link
from pagnn_lightning.data.loading import FreshPositions, OwnPositions, SoundingLoader
from pagnn_lightning.data.ranges import Ranges
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource, SalehValenzuela
from pagnn_lightning.data.stream import FixedSet, Origin, Shard, TrainingStream
from pagnn_lightning.errors import MAX_SUBFRAMES, InputError, check_count, check_range, import_extra
from pagnn_lightning.policies.sizing import SIZES
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.array_specs import antennas_in, make_array
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.bit_errors import check_qam_order
from pagnn_lightning.radio.impairments import Impairments
from pagnn_lightning.radio.setting import samples_per_chunk


class ChannelData(Configurable, LightningDataModule):
    """Streams freshly drawn channels for training, and fixed sets for validation and testing.

    In Python, ``link="urban"`` or ``"cell"`` gives it that link's settings where it has none.

    Args:
        source: Where the channels come from.
        antennas: N. By default the source's or the array's own, or else the paper's: 128 for
            estimation and 16 for precoding.
        array: ``ula``, ``upa`` (the squarest that fits), ``upa:RxC``, ``upa:RxCx2`` for two
            polarisations, ``unknown`` for a file's, or a list of [x, y, z] in wavelengths.
        spacing_wavelengths: The distance between neighbours in a ULA or a UPA.
        row_spacing_wavelengths: That between a UPA's rows, if it is another.
        subcarriers: Makes the link wideband, with that many. By default the source's own, if any.
        subcarrier_spacing_hz: The distance between them.
        comb: User k sounds every so many subcarriers, from number k modulo that. All are scored.
        hops: A user sounds one of so many equal parts of the band in each subframe, in turn.
        unused_subcarriers: The numbers, from 0, of those that are neither sounded nor scored.
        users: K. By default the source's own, or else 1 for estimation and 8 for precoding.
        user_antennas: Those of each user. The SRS's user axis then holds them side by side.
        subframes: L_SRS, the sounded subframes. By default 1 for estimation and 2 for precoding.
        srs_repetitions: Q, with the same defaults.
        uplink_snr_db: The SNR of one SRS repetition.
        gain_spread_db: Gives the users unequal channel gains on both links, uniform in dB over so
            wide a range. The SNRs are those of their mean power.
        power_control: The share of a user's gain in dB that its transmit power makes up for on
            the uplink. The SNRs stay those of a user whose gain is 1.
        impairments: What the users' and the base station's hardware do to the SRS.
        speed_kmh: The users' speed. By default a file's own, as measured, or else the paper's 30.
        walker_share: The share of the users who walk at 3 km/h instead.
        carrier_hz: The carrier frequency.
        subframe_s: The duration of a subframe.
        batch_size: Training samples on each rank; by default, as in the policy's recipe. With
            ``train_ranges`` it holds at this module's own sizes, and scales inversely with the
            entries of a batch's samples.
        shares_batch: Split ``batch_size`` over the ranks, so that it holds for all together.
        train_samples: Freeze the training set, channels and noise, at this many samples.
        val_samples: Samples in the validation set.
        test_samples: Samples in the test set.
        train_ranges: Quantities to draw anew for each training batch.
        seed: Seeds the training stream alone. By default, ``seed_everything``.
        num_workers: Processes that draw training and test batches. With 0, the device does.
    """

    task: ClassVar[str]
    paper_sizes: ClassVar[dict[str, int]]
    range_of: tuple[str, ...] = ()  # The conditions that matter, if not all do.
    downlink_snr_db = Setting.downlink_snr_db
    downlink_subframe = horizon = 0
    subcarrier_group = 1
    link_adaptation = False
    qam_order: int | None = None
    streams: int | None = None
    user_weights: tuple[float, ...] = ()
    stream_origin = Origin()  # A resumed run moves it.

    def __init__(
        self,
        *,
        source: ChannelSource = SalehValenzuela(),  # noqa: B008 (immutable)
        antennas: int | None = None,
        array: str | list[list[float]] = "ula",
        spacing_wavelengths: float = 0.5,
        row_spacing_wavelengths: float | None = None,
        subcarriers: int | None = None,
        subcarrier_spacing_hz: float = Band.subcarrier_spacing_hz,
        comb: int = 1,
        hops: int = 1,
        unused_subcarriers: list[int] | None = None,
        users: int | None = None,
        user_antennas: int | None = None,
        subframes: int | None = None,
        srs_repetitions: int | None = None,
        uplink_snr_db: float = Setting.uplink_snr_db,
        gain_spread_db: float = 0.0,
        power_control: float = 0.0,
        impairments: Impairments | None = None,
        speed_kmh: float | None = None,
        walker_share: float = 0.0,
        carrier_hz: float = Setting.carrier_hz,
        subframe_s: float = Setting.subframe_s,
        batch_size: int | None = None,
        shares_batch: bool = False,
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
        self._suggested_batch_size = Recipe.batch_size if batch_size is None else None
        batch_size = _first(batch_size, Recipe.batch_size)
        check_range("batch_size", batch_size, 1)
        check_range("train_samples", _first(train_samples, 1), 1, 10**8)
        check_range("val_samples", val_samples, 1)
        check_range("test_samples", test_samples, 1)
        check_range("num_workers", num_workers, 0)
        self.source = source
        self.batch_size, self.shares_batch = batch_size, shares_batch
        self.train_samples = train_samples
        self.set_sizes = {Split.VAL: val_samples, Split.TEST: test_samples}
        self.train_ranges = train_ranges if train_ranges and train_ranges.given() else None
        self.num_workers = num_workers
        if self.train_ranges and train_samples:
            raise InputError("train_samples freezes the samples, so it excludes train_ranges.")

        own, paper = source.own_sizes(), self.paper_sizes
        antennas = _first(antennas, antennas_in(array), own.get("antennas"), paper["antennas"])
        user_antennas = _first(user_antennas, own.get("user_antennas"), 1)
        subcarriers = own.get("subcarriers") if subcarriers is None else subcarriers
        unused = tuple(sorted({*(unused_subcarriers or ()), *source.unused_subcarriers()}))
        if subcarriers is None and (unused or comb != 1 or self.subcarrier_group != 1):
            raise InputError("A comb, a group or unused subcarriers need --data.subcarriers.")
        if subcarriers is None and hops != 1:
            raise InputError("Frequency hopping needs --data.subcarriers.")
        speed = Setting.speed_kmh if speed_kmh is None else speed_kmh
        band, group = None, self.subcarrier_group
        if subcarriers is not None:
            band = Band(subcarriers, subcarrier_spacing_hz, comb, unused, (), group, hops)
        self.setting = Setting(
            array=make_array(array, antennas, spacing_wavelengths, row_spacing_wavelengths),
            users=_first(users, own.get("users"), paper["users"]),
            subframes=_first(subframes, paper["subframes"]),
            srs_repetitions=_first(srs_repetitions, paper["srs_repetitions"]),
            uplink_snr_db=uplink_snr_db,
            speed_kmh=0.0 if source.is_static() else speed,
            carrier_hz=carrier_hz,
            subframe_s=subframe_s,
            downlink_snr_db=self.downlink_snr_db,
            horizon=self.downlink_subframe or self.horizon,
            band=band,
            is_prediction=self.horizon > 0,
            gain_spread_db=gain_spread_db,
            user_weights=self.user_weights,
            walker_share=walker_share,
            user_antennas=user_antennas,
            streams=_first(self.streams, min(user_antennas, antennas)),
            power_control=power_control,
            impairments=impairments if impairments and impairments.given() else None,
        )
        if self.setting.impairments and source.is_recording(Split.TEST):
            raise InputError("A recording has its own impairments, so it takes no others.")
        if (gain_spread_db or power_control) and source.is_recording(Split.TRAIN):
            taken = "gain_spread_db" if gain_spread_db else "power_control"
            raise InputError(f"A recording has its own gains, so it takes no {taken}.")
        self._speeds: dict[Split, float] = {}  # Those of the splits that have their own.
        for setting in [self.setting, *self.training_extremes(), self.setting_of(Split.TEST)]:
            source.check(setting)
        if (snr_db := source.own_snr_db(self.setting)) is not None:
            if uplink_snr_db != Setting.uplink_snr_db or (
                train_ranges and train_ranges.uplink_snr_db
            ):
                raise InputError(
                    "A recording has its own SNR, so it takes no uplink_snr_db and no range of it; "
                    "state it as --data.source.snr_db."
                )
            if band:  # It may have found spurs.
                band = replace(
                    band, unused_subcarriers=tuple(sorted({*unused, *source.unused_subcarriers()}))
                )
            self.setting = replace(self.setting, uplink_snr_db=snr_db, srs_repetitions=1, band=band)
        own_speeds = source.settle_speeds(self.setting, speed_kmh)
        if own_speeds and speed_kmh is None and train_ranges and train_ranges.speed_kmh:
            raise InputError("A file's users have their own speed, so it takes no range of speeds.")
        self._speeds = own_speeds or {}
        self.setting = self._at_speed_of(Split.TRAIN)

    def sizes(self) -> dict[str, int]:
        """The values that a policy's ``FROM_DATA`` arguments take."""
        return {name: size(self.setting) for name, size in SIZES.items()}

    def setting_of(self, split: Split) -> Setting:
        """The link of the validation or the test set. Only a test has the users' feedback."""
        has_feedback = self.link_adaptation and split is Split.TEST
        return replace(self._at_speed_of(split), has_feedback=has_feedback)

    def _at_speed_of(self, split: Split) -> Setting:
        return replace(self.setting, speed_kmh=self._speeds.get(split, self.setting.speed_kmh))

    def samples(self, split: Split) -> int:
        """The size of the validation or the test set. A finite source is gone through once."""
        wanted = self.set_sizes[split]
        return min(wanted, self.source.available(split, self.setting_of(split)) or wanted)

    def inputs(self, setting: Setting) -> dict[str, float]:
        """What a trained range speaks of, at one setting."""
        conditions = setting.conditions()
        return {
            name: conditions[name] for name in self.range_of or conditions if name in conditions
        }

    def trained_range(self) -> dict[str, list[float]]:
        """``[low, high]`` of each input that training covers, in the units of inference."""
        ends = [self.inputs(setting) for setting in self.training_extremes()]
        return {name: [end[name] for end in ends] for name in ends[0]}

    def training_extremes(self) -> list[Setting]:
        """The link with every training range at its start, then at its end."""
        ranges = self.train_ranges or Ranges()
        return [setting for setting, _ in ranges.extremes(self.setting, self.source)]

    def training_stream(self) -> TrainingStream:
        """This rank's endless training batches."""
        shard = self._shard(Split.TRAIN)
        draws = (
            self.batch_of_a_rank(shard.ranks),
            self.seed,
            self.train_samples,
            self.train_ranges,
        )
        origin = self.stream_origin if self._running_trainer() else Origin()
        return TrainingStream(self.source, self.setting, *draws, shard, origin)

    def suggest_batch_size(self, size: int, is_final: bool = False) -> None:
        """Take that size, unless the user or Lightning's finder has set one."""
        if self.batch_size == self._suggested_batch_size:
            self.batch_size = size
            self._suggested_batch_size = None if is_final else size

    def batch_of_a_rank(self, ranks: int) -> int:
        if self.shares_batch and self.batch_size % ranks:
            raise InputError(f"{ranks} ranks can't share a batch of {self.batch_size} evenly.")
        return self.batch_size // ranks if self.shares_batch else self.batch_size

    def pass_batches(self, ranks: int) -> int | None:
        """The batches of one pass over a finite training set, or None if samples are fresh."""
        finite = self.train_samples or self.source.available(Split.TRAIN, self.setting)
        return -(-finite // (self.batch_of_a_rank(ranks) * ranks)) if finite else None

    def train_dataloader(self) -> DataLoader[Any]:
        """One pass is the whole training if the trainer counts steps, and otherwise an epoch."""
        for setting in self.training_extremes():
            self.source.prepare(Split.TRAIN, setting)
        stream = self.training_stream()
        one_pass = self.pass_batches(stream.shard.ranks)
        order: Sampler[int] = FreshPositions(one_pass or FRESH_EPOCH_BATCHES)
        if trainer := self._running_trainer():
            count = loader_batches(trainer, one_pass)
            order = OwnPositions(count, trainer)
            if overfits(trainer):
                stream, order = replace(stream, origin=Origin()), SequentialSampler(range(count))
        return self._loader(stream, order, Split.TRAIN)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._fixed_loader(Split.VAL)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._fixed_loader(Split.TEST)

    def predict_dataloader(self) -> DataLoader[Any]:
        """The test set."""
        return self._fixed_loader(Split.TEST)

    def fixed_set(self, split: Split) -> FixedSet:
        """This rank's batches of the validation or the test set."""
        self.source.prepare(split, setting := self.setting_of(split))
        size = samples_per_chunk(setting)
        return FixedSet(self.source, setting, size, split, self.samples(split), self._shard(split))

    def _running_trainer(self) -> Trainer | None:
        """A trainer stays attached when it ends, and a later loader must not follow its steps."""
        return self.trainer if self.trainer and self.trainer.state.status == "running" else None

    def _workers(self, split: Split) -> int:
        """Starting workers for each validation would take longer than drawing its few batches."""
        return 0 if split is Split.VAL else self.num_workers

    def _shard(self, split: Split) -> Shard:
        if (trainer := self._running_trainer()) is None:
            return Shard()
        device = "cpu" if self._workers(split) else trainer.strategy.root_device
        return Shard(trainer.global_rank, trainer.world_size, device)

    def _fixed_loader(self, split: Split) -> DataLoader[Any]:
        batches = self.fixed_set(split)
        positions = OwnPositions(len(batches)) if self._running_trainer() else None
        return self._loader(batches, positions, split)

    def _loader(
        self, soundings: Dataset[Any], order: Sampler[int] | None, split: Split
    ) -> DataLoader[Any]:
        trainer = self._running_trainer()
        feeds_gpu = trainer is not None and trainer.strategy.root_device.type == "cuda"
        return SoundingLoader(
            soundings,
            self,
            batch_size=None,
            sampler=order,
            num_workers=self._workers(split),
            pin_memory=feeds_gpu and self._workers(split) > 0,
            generator=torch.Generator(),  # Or each new iterator would advance the global one.
        )


class EstimationData(ChannelData):
    """Pairs of SRS and the uplink channel that it sounds, or that of a later subframe.

    Args:
        horizon: Predict the one subframe that many after the last sounded one.
    """

    task = "estimation"
    paper_sizes: ClassVar = {"antennas": 128, "users": 1, "subframes": 1, "srs_repetitions": 1}

    @takes_link
    def __init__(self, *, horizon: int = 0, **kwargs: Any) -> None:
        check_count("horizon", horizon, 0, MAX_SUBFRAMES)
        self.horizon = horizon
        of_the_frame = ("subframes", "doppler", "horizon") if horizon else ()
        self.range_of = ("antennas", "snr_db", "subcarriers", *of_the_frame)
        super().__init__(**kwargs)


class PrecodingData(ChannelData):
    """Pairs of SRS and the channel of a later downlink subframe.

    Args:
        downlink_snr_db: Transmit power over a user's noise power.
        downlink_subframe: Which subframe after the last sounded one is precoded.
        subcarrier_group: So many neighbouring subcarriers share a precoder.
        link_adaptation: Also test the bits that 5G link adaptation delivers. It needs Sionna.
        user_weights: Each multiplies one user's term of the objective.
        streams: The most that a user is sent. By default one for each of its antennas.
        qam_order: Also test the uncoded bit error rate of QAM with so many points, such as 16.
    """

    task = "precoding"
    paper_sizes: ClassVar = {"antennas": 16, "users": 8, "subframes": 2, "srs_repetitions": 2}

    @takes_link
    def __init__(
        self,
        *,
        downlink_snr_db: float = Setting.downlink_snr_db,
        downlink_subframe: int = 2,
        subcarrier_group: int = 1,
        link_adaptation: bool = False,
        user_weights: list[float] | None = None,
        streams: int | None = None,
        qam_order: int | None = None,
        **kwargs: Any,
    ) -> None:
        check_count("downlink_subframe", downlink_subframe, 1, MAX_SUBFRAMES)
        self.downlink_snr_db = downlink_snr_db
        self.downlink_subframe = downlink_subframe
        self.subcarrier_group = subcarrier_group
        self.link_adaptation, self.streams = link_adaptation, streams
        self.user_weights = tuple(map(float, user_weights or ()))
        self.qam_order = qam_order
        if qam_order is not None:
            check_qam_order(qam_order)
        if link_adaptation:  # Now, and not after a whole training.
            import_extra("sionna", "cdl")
        super().__init__(**kwargs)


def _first(*values: int | None) -> int:
    return next(value for value in values if value is not None)
