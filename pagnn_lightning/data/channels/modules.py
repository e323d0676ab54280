"""The data modules of estimation and precoding, which draw channels and sound them."""

from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.channels.description import LinkDescription
from pagnn_lightning.data.channels.links import takes_link
from pagnn_lightning.data.channels.ranges import Ranges
from pagnn_lightning.data.channels.sounding import ChannelBatch, draw_batch, draw_probe
from pagnn_lightning.data.channels.sources import ChannelSource, SalehValenzuela
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import PROBE_KEY, SETTING_KEY
from pagnn_lightning.errors import MAX_SUBFRAMES, InputError, check_count, import_extra
from pagnn_lightning.policies.observation import Recorded
from pagnn_lightning.policies.sizing import SIZES
from pagnn_lightning.radio.array_specs import antennas_in, make_array
from pagnn_lightning.radio.band import Band, HopOrder
from pagnn_lightning.radio.bit_errors import check_qam_order
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.impairments import Impairments
from pagnn_lightning.radio.setting import Setting, samples_per_chunk
from pagnn_lightning.radio.soundings import FULL_SRS, Sounding


class ChannelData(SampledData):
    """The base of :class:`.EstimationData` and :class:`.PrecodingData`, which take its arguments.

    Each batch is a :class:`.ChannelBatch`, with the SRS that a base station receives and the true
    channel. The attribute ``setting`` is the link's :class:`.Setting`. In Python, ``link="urban"``,
    or another name in ``configs/links``, gives that link's values to the arguments that are left
    out.

    Args:
        source: Where the channels come from.
        antennas: The number of the base station's antennas, N. By default the source's or the
            array's own, or else the paper's: 128 for estimation and 16 for precoding.
        array: ``ula``, ``upa`` (the squarest that fits), ``upa:RxC``, ``upa:RxCx2`` for two
            polarisations, ``unknown`` for a file's, or a list of [x, y, z] in wavelengths.
        spacing_wavelengths: The distance between neighbours in a ULA or a UPA.
        row_spacing_wavelengths: The distance between a UPA's rows, if it is another.
        subcarriers: The number of subcarriers, which makes the link wideband. By default the
            source's own, if any.
        subcarrier_spacing_hz: The distance between neighbouring subcarriers.
        comb: User k sounds the subcarriers whose number is k modulo this. All are scored.
        hops: The band is split into this many equal parts, and a user sounds one in each subframe.
        hop_order: The order of those parts: ``nr`` for TS 38.211's, which is 0, 2, 1, 3 for four
            parts, or ``ascending``.
        unused_subcarriers: The numbers, from 0, of subcarriers that are neither sounded nor scored.
        users: The number of users, K. By default the source's own, or else 1 for estimation and 8
            for precoding.
        user_antennas: The number of antennas of each user. The SRS's user axis holds them side by
            side.
        subframes: The number of sounded subframes, L_SRS. By default 1 for estimation and 2 for
            precoding.
        srs_repetitions: The number of repetitions, Q, that each subframe's SRS is averaged over. By
            default 1 for estimation and 2 for precoding.
        uplink_snr_db: The SNR of one SRS repetition at one antenna.
        sounding: How the pilots reach the receiver. By default they are received at every antenna.
        phase_bits: The resolution of a hybrid array's phase shifters in bits. By default they take
            any phase.
        gain_spread_db: Gives the users unequal channel gains on both links, uniform in dB over so
            wide a range. The SNRs are those of their mean power.
        power_control: The share of a user's gain in dB that its transmit power makes up for on the
            uplink. The SNRs stay those of a user whose gain is 1.
        impairments: What the users' and the base station's hardware do to the SRS.
        speed_kmh: The users' speed. By default a file's own, as measured, or else the paper's 30.
        walker_share: The share of the users who walk at 3 km/h instead.
        carrier_hz: The carrier frequency.
        subframe_s: The duration of a subframe.
        train_ranges: Quantities to draw anew for each training batch. ``batch_size`` then holds at
            this module's own sizes, and scales inversely with the entries of a batch's samples.
        **kwargs: The arguments of :class:`.SampledData`, such as ``batch_size``.
    """

    task: ClassVar[str]
    file_arguments = ("source.path", "source.test_path")
    paper_sizes: ClassVar[dict[str, int]]
    # The keys of `Setting.conditions` whose trained range is recorded. If it is empty, all are.
    range_of: tuple[str, ...] = ()
    # The subclasses take the following as arguments, and set them before this class's constructor.
    downlink_snr_db = Setting.downlink_snr_db
    # Subframes after the last sounded one: precoding sets the first, and prediction the second.
    downlink_subframe = horizon = 0
    subcarrier_group = 1
    link_adaptation = False
    qam_order: int | None = None
    streams: int | None = None
    rf_chains: int | None = None
    user_weights: tuple[float, ...] = ()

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
        hop_order: HopOrder = "nr",
        unused_subcarriers: list[int] | None = None,
        users: int | None = None,
        user_antennas: int | None = None,
        subframes: int | None = None,
        srs_repetitions: int | None = None,
        uplink_snr_db: float = Setting.uplink_snr_db,
        sounding: Sounding | None = None,
        phase_bits: int | None = None,
        gain_spread_db: float = 0.0,
        power_control: float = 0.0,
        impairments: Impairments | None = None,
        speed_kmh: float | None = None,
        walker_share: float = 0.0,
        carrier_hz: float = Setting.carrier_hz,
        subframe_s: float = Setting.subframe_s,
        train_ranges: Ranges | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.source = source
        self.train_ranges = train_ranges if train_ranges and train_ranges.given() else None
        if self.train_ranges and self.train_samples:
            raise InputError("train_samples freezes the samples, so it excludes train_ranges.")

        own, paper = source.own_sizes(), self.paper_sizes
        antennas = _first_given(
            antennas, antennas_in(array), own.get("antennas"), paper["antennas"]
        )
        user_antennas = _first_given(user_antennas, own.get("user_antennas"), 1)
        speed = Setting.speed_kmh if speed_kmh is None else speed_kmh
        band = self._band(subcarriers, subcarrier_spacing_hz, comb, hops, unused_subcarriers or [])
        if band:
            band = replace(band, hop_order=hop_order)
        self.setting = Setting(
            array=make_array(array, antennas, spacing_wavelengths, row_spacing_wavelengths),
            users=_first_given(users, own.get("users"), paper["users"]),
            subframes=_first_given(subframes, paper["subframes"]),
            srs_repetitions=_first_given(srs_repetitions, paper["srs_repetitions"]),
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
            streams=_first_given(self.streams, min(user_antennas, antennas)),
            power_control=power_control,
            impairments=impairments if impairments and impairments.given() else None,
            sounding=sounding or FULL_SRS,
            rf_chains=self.rf_chains,
            phase_bits=phase_bits,
        )
        self._speeds: dict[Split, float] = {}  # Those of the splits that have their own.
        self._check_source()
        self._take_snr_of_source()
        self._take_speeds_of_source(speed_kmh)

    def _band(
        self, subcarriers: int | None, spacing_hz: float, comb: int, hops: int, unused: list[int]
    ) -> Band | None:
        """The link's subcarriers, if it or its source has any."""
        if subcarriers is None:
            subcarriers = self.source.own_sizes().get("subcarriers")
        all_unused = tuple(sorted({*unused, *self.source.unused_subcarriers()}))
        if subcarriers is not None:
            return Band(
                subcarriers,
                spacing_hz,
                comb,
                unused_subcarriers=all_unused,
                subcarrier_group=self.subcarrier_group,
                hops=hops,
            )
        if all_unused or comb != 1 or self.subcarrier_group != 1:
            raise InputError("A comb, a group or unused subcarriers need --data.subcarriers.")
        if hops != 1:
            raise InputError("Frequency hopping needs --data.subcarriers.")
        return None

    def _check_source(self) -> None:
        """Refuse any link, in training or in a test, that the source can't serve."""
        setting, source = self.setting, self.source
        if setting.impairments and source.is_recording(Split.TEST):
            raise InputError("A recording has its own impairments, so it takes no others.")
        if setting.sounding.serves:
            name = type(setting.sounding).__name__
            raise InputError(f"{name} is the sounding of {setting.sounding.serves}.")
        if not setting.sounding.is_full and any(map(source.is_recording, Split)):
            raise InputError("A recording has been sounded already, so it takes no other sounding.")
        for name in ("gain_spread_db", "power_control"):
            if getattr(setting, name) and source.is_recording(Split.TRAIN):
                raise InputError(f"A recording has its own gains, so it takes no {name}.")
        for each in [setting, *self.training_extremes(), self.setting_of(Split.TEST)]:
            source.check(each)

    def _take_snr_of_source(self) -> None:
        """A recording has its own SNR, and measuring that may find spurs on some subcarriers."""
        snr_db = self.source.own_snr_db(self.setting)
        if snr_db is None:
            return
        has_range = self.train_ranges and self.train_ranges.uplink_snr_db
        if has_range or self.setting.uplink_snr_db != Setting.uplink_snr_db:
            raise InputError(
                "A recording has its own SNR, so it takes no uplink_snr_db and no range of it; "
                "state it as --data.source.snr_db."
            )
        band = self.setting.band
        if band:
            unused = {*band.unused_subcarriers, *self.source.unused_subcarriers()}
            band = replace(band, unused_subcarriers=tuple(sorted(unused)))
        self.setting = replace(self.setting, uplink_snr_db=snr_db, srs_repetitions=1, band=band)

    def _take_speeds_of_source(self, given_kmh: float | None) -> None:
        self._speeds = self.source.settle_speeds(self.setting, given_kmh) or {}
        has_range = self.train_ranges and self.train_ranges.speed_kmh
        if self._speeds and given_kmh is None and has_range:
            raise InputError("A file's users have their own speed, so it takes no range of speeds.")
        self.setting = self._at_speed_of(Split.TRAIN)

    def draw(self, draws: Draws, split: Split) -> ChannelBatch:
        return draw_batch(self.source, self.setting_of(split), split, draws)

    def available(self, split: Split) -> int | None:
        return self.source.available(split, self.setting_of(split))

    def prepare(self, split: Split) -> None:
        links = self.training_extremes() if split is Split.TRAIN else [self.setting_of(split)]
        for setting in links:
            self.source.prepare(split, setting)

    def describe(self) -> LinkDescription:
        return LinkDescription(self)

    def training_batch(self, position: int, samples: range, device: torch.device | str) -> Batch:
        if self.train_ranges:
            return self._batch_within(self.train_ranges, position, samples, device)
        batch = super().training_batch(position, samples, device)
        truth = batch.truth
        if self.train_samples and isinstance(truth, Recorded) and truth.probe is not None:
            # The probe is the noise that the SURE loss perturbs a recording with. A frozen sample
            # gets a new one on each visit.
            draws = Draws((self.seed, PROBE_KEY), samples, device)
            probe = draw_probe(truth.probe, self.setting, draws)
            batch = replace(batch, truth=replace(truth, probe=probe))
        return batch

    def _batch_within(
        self, ranges: Ranges, position: int, samples: range, device: torch.device | str
    ) -> Batch:
        """A training batch on a link that is drawn from the ranges."""
        # All ranks draw the same link, so none waits for another's larger array.
        random = np.random.default_rng([self.seed, SETTING_KEY, position])
        entries = len(samples) * self.setting.entries
        on_link = copy(self)
        on_link.setting, on_link.source = ranges.draw(random, self.setting, self.source, entries)
        if ranges.varies_size():
            samples = range(samples.start, samples.start + ranges.samples(entries, on_link.setting))
        draws = Draws((self.seed, Split.TRAIN), samples, device)
        return on_link.draw(draws, Split.TRAIN).with_prior(self.source)

    def varies_size(self) -> bool:
        return self.train_ranges is not None and self.train_ranges.varies_size()

    def largest_batch(self, batch_size: int) -> int:
        if self.varies_size():
            # A batch's entries are fixed, so it has the most samples if each has only one entry.
            return batch_size * self.setting.entries
        return batch_size

    def fixed_batch_size(self, split: Split) -> int:
        return samples_per_chunk(self.setting_of(split))

    def before_sending(self, batch: ChannelBatch) -> ChannelBatch:
        """In a loader's worker, swap the prior for a small one, since it may hold a whole file.

        :meth:`after_receiving` puts the real one back.
        """
        return batch.with_prior(SalehValenzuela())

    def after_receiving(self, batch: ChannelBatch) -> ChannelBatch:
        return batch.with_prior(self.source)

    def sizes(self) -> dict[str, int]:
        """The values that a policy's ``FROM_DATA`` arguments take."""
        return {name: size(self.setting) for name, size in SIZES.items()}

    def setting_of(self, split: Split) -> Setting:
        """The link of a split. Only a test has the users' feedback."""
        if split is Split.TRAIN:
            return self.setting
        has_feedback = self.link_adaptation and split is Split.TEST
        return replace(self._at_speed_of(split), has_feedback=has_feedback)

    def _at_speed_of(self, split: Split) -> Setting:
        return replace(self.setting, speed_kmh=self._speeds.get(split, self.setting.speed_kmh))

    def trained_range(self) -> dict[str, list[float]]:
        """``[low, high]`` of each input that training covers, in the units of inference."""
        lowest, highest = (setting.conditions() for setting in self.training_extremes())
        names = self.range_of if self.range_of else tuple(lowest)
        return {name: [lowest[name], highest[name]] for name in names if name in lowest}

    def training_extremes(self) -> list[Setting]:
        """The link with every training range at its start, then at its end."""
        ranges = self.train_ranges or Ranges()
        return [setting for setting, _ in ranges.extremes(self.setting, self.source)]


class EstimationData(ChannelData):
    """The data module of channel estimation and prediction: SRS with the true uplink channel.

    The true channel is complex in the shape of the SRS, or has one subframe for a prediction.

    Args:
        horizon: Predict the one subframe that is this many after the last sounded one. With 0, the
            sounded subframes are estimated.
        **kwargs: The arguments of :class:`.ChannelData`, which describe the link.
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
        if self.setting.sounding.feedback_bits:
            raise InputError("Estimation is at the pilots' receiver, so it takes no feedback_bits.")


class PrecodingData(ChannelData):
    """The data module of precoding: SRS with the true channel of a later downlink subframe.

    That channel is complex ``[sample, antenna, user]``, with a last axis for any subcarriers.

    Args:
        downlink_snr_db: The transmit power over a user's noise power.
        downlink_subframe: Which subframe after the last sounded one is precoded, counted from 1.
        subcarrier_group: The number of neighbouring subcarriers that share a precoder.
        link_adaptation: Also test the throughput and the block error rate of 5G link adaptation,
            which chooses a modulation and coding scheme from the users' SINRs in an earlier frame.
            It needs Sionna.
        user_weights: One weight for each user, which multiplies its term of the objective.
        streams: The most data streams that a user is sent. By default one for each of its antennas.
        qam_order: Also test the uncoded bit error rate of QAM with so many points, such as 16.
        rf_chains: Makes the precoder hybrid: so many RF chains feed all antennas through phase
            shifters, whose phases are the same on all subcarriers.
        **kwargs: The arguments of :class:`.ChannelData`, which describe the link.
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
        rf_chains: int | None = None,
        **kwargs: Any,
    ) -> None:
        check_count("downlink_subframe", downlink_subframe, 1, MAX_SUBFRAMES)
        self.downlink_snr_db = downlink_snr_db
        self.downlink_subframe = downlink_subframe
        self.subcarrier_group = subcarrier_group
        self.link_adaptation, self.streams = link_adaptation, streams
        self.user_weights = tuple(map(float, user_weights or ()))
        self.qam_order, self.rf_chains = qam_order, rf_chains
        if qam_order is not None:
            check_qam_order(qam_order)
        if link_adaptation:  # Now, and not after a whole training.
            import_extra("sionna", "cdl")
        super().__init__(**kwargs)


def _first_given(*values: int | None) -> int:
    return next(value for value in values if value is not None)
