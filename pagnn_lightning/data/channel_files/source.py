"""A user's file as the source of channels."""

from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.channel_files.checks import (
    check_length,
    check_link,
    check_split,
    check_test_file,
    power_db_of,
    warn_of_another_power,
)
from pagnn_lightning.data.channel_files.speed import measured_speed_kmh, speeds_differ
from pagnn_lightning.data.channel_files.splitting import (
    Shares,
    SplitKind,
    alike_labels,
    distinct_rows,
    divide,
)
from pagnn_lightning.data.channel_files.tracks import (
    ANTENNA,
    SUBCARRIER,
    TIME,
    Part,
    Tracks,
    mean_of_active,
)
from pagnn_lightning.data.channels.pool import Pool, PooledSource
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import FIXED_SEED
from pagnn_lightning.errors import InputError, check_choice, check_range, warn_out_of_range
from pagnn_lightning.files.generators import GeneratorName, UpaOrder
from pagnn_lightning.files.reader import open_channels
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.covariance import shrunk_covariance

Normalization = Literal["dataset", "user"]
TEST_FRACTION = 0.2
LEAST_STATED_POWER_DB = 0.5  # The account states a test part's power from this difference on.


class ChannelFile(PooledSource):
    """A source of true channels from a file, which is read into memory. Noise is added to them.

    The file is split into blocks for training, validation and testing, with gaps between them.
    Tracks that are longer than the frame are cut into windows.

    Args:
        path: A .npy, .npz, .mat, HDF5 or .pt file.
        axes: The names of its axes in order, such as ``sample,user,antenna``.
        variable: The name of the array to read, or two names as ``REAL,IMAG``. It is needed only if
            several could be meant.
        upa_order: Which index of a UPA runs fastest along the antenna axis: ``horizontal`` or
            ``vertical``.
        normalization: ``dataset`` scales the whole file so that its training part has a mean power
            of 1, which keeps the users' path losses. ``user`` scales each user to a power of 1.
        val_fraction: The share of the file that is kept for validation.
        test_fraction: The share that is kept for testing. By default 0.2, or 0 with a test file.
        split_seed: Any other than 0 moves the blocks along the file. It is not the training seed,
            so all runs share a test set.
        layout: The generator that made the array, which gives its axes and its element order:
            ``sionna``, ``deepmimo`` or ``quadriga``.
        wideband: Keep a sample's subcarriers and polarisations together. Otherwise each is a sample
            of its own.
        user_antennas: How many antennas each user has. They are on the axis ``rx``, or on the
            users' antenna axis in a generator's uplink, or else side by side on the user axis.
        split: The axis that is cut into blocks: ``samples``, ``users`` or ``time``. ``auto`` takes
            the samples if there are at least six, and otherwise the longest of the three.
            ``random`` assigns the samples at random.
        gap: How many samples, users or subframes are left out between two blocks. By default, the
            distance over which the channels stay alike.
        test_path: A second file, all of which is the test set. It is read as the first is.
        legacy: Set for runs of release 0.1.0. They keep their random split, which may leak, use
            only each track's start, and count an axis such as ``frame`` as samples.
    """

    def __init__(
        self,
        path: str,
        axes: str | None = None,
        variable: str | None = None,
        upa_order: UpaOrder = "horizontal",
        normalization: Normalization = "dataset",
        val_fraction: float = 0.1,
        test_fraction: float | None = None,
        split_seed: int = 0,
        layout: GeneratorName | None = None,
        wideband: bool = False,
        user_antennas: int | None = None,
        split: SplitKind = "auto",
        gap: int | None = None,
        test_path: str | None = None,
        legacy: bool = False,
    ) -> None:
        super().__init__()
        if test_fraction is None:
            test_fraction = 0.0 if test_path else TEST_FRACTION
        check_range("val_fraction", val_fraction, 0, 1)
        check_range("test_fraction", test_fraction, 0, round(1 - val_fraction, 9))
        check_range("split_seed", split_seed, 0)
        check_choice("upa_order", upa_order, get_args(UpaOrder))
        check_choice("normalization", normalization, get_args(Normalization))
        check_split(split, gap, legacy)
        self.path, self.test_path, self.upa_order = path, test_path, upa_order
        self._normalization, self._is_wideband, self._legacy = normalization, wideband, legacy
        self._speed_note = ""

        def read(location: str, argument: str) -> Tracks:
            # So that a checkpoint finds its data from any folder.
            self._arguments[argument] = str(Path(location).expanduser().resolve())
            with open_channels(
                location, axes, variable, layout, user_antennas, has_tracks=True, legacy=legacy
            ) as opened:
                channels = opened.as_wideband() if wideband else opened.one_polarization_a_sample()
                return Tracks.read(channels, user_antennas or 1, legacy)

        shares = Shares(val_fraction, test_fraction, split_seed)
        self._division = divide(read(path, "path"), "random" if legacy else split, shares, gap)
        self._parts = dict(self._division.parts)
        self._tracks = self._parts[Split.TRAIN].tracks
        self._files = [self._tracks]  # And then any test file.
        if test_path:
            test_tracks = read(test_path, "test_path")
            check_test_file(self._tracks, test_tracks)
            self._files.append(test_tracks)
            self._parts[Split.TEST] = Part.whole(test_tracks)
        self._normalize()

    def _normalize(self) -> None:
        """Scale to a power of 1. All-zero users don't count, and nor do zeros that pad a track."""
        powers = [tracks.powers() for tracks in self._files]  # Each is [sample, user, time].
        if self._legacy:  # Release 0.1.0 counted the padding.
            powers = [np.broadcast_to(each.mean(-1, keepdims=True), each.shape) for each in powers]
        training = self._parts[Split.TRAIN].share_of(powers[0])
        training_power = mean_of_active(training if training.any() else powers[0])
        for tracks, own_powers in zip(self._files, powers, strict=True):
            if self._normalization == "dataset":
                tracks.scale(training_power)
            else:
                tracks.scale(mean_of_active(own_powers, axis=-1))

    def account(self) -> str:
        sentences = [self._tracks.description, str(self._division), self._scaling()]
        if self.test_path:
            sentences += ["The test set is another file.", self._files[-1].description]
        if self._speed_note:
            sentences.append(self._speed_note)
        return " ".join(sentences)

    def _scaling(self) -> str:
        scaled = "each user" if self._normalization == "user" else "the training part"
        sentences = [f"The power of {scaled} is scaled to 1."]
        test_db = power_db_of(self._parts[Split.TEST])
        if abs(test_db) >= LEAST_STATED_POWER_DB:
            side = "higher" if test_db > 0 else "lower"
            sentences.append(f"The test part's power and SNRs are {abs(test_db):.1f} dB {side}.")
        if self.is_static():
            sentences.append("With no time axis, each channel stands still.")
        return " ".join(sentences)

    def own_sizes(self) -> dict[str, int]:
        tracks = self._tracks
        sizes = {"antennas": tracks.antennas, "user_antennas": tracks.user_antennas}
        if tracks.users > 1:  # Single users are dealt into groups of any size.
            sizes["users"] = tracks.users
        if self._is_wideband:
            sizes["subcarriers"] = tracks.subcarriers
        return sizes

    def unused_subcarriers(self) -> tuple[int, ...]:
        is_unused = np.any([tracks.unused_subcarriers() for tracks in self._files], axis=0)
        return tuple(np.flatnonzero(is_unused).tolist())

    def is_static(self) -> bool:
        return self._tracks.is_static

    def settle_speeds(self, setting: Setting, given: float | None) -> dict[Split, float]:
        if self.is_static():
            # Every config of release 0.1.0 holds the paper's speed, whether it was given or not.
            if given not in (None, 0, Setting.speed_kmh) and not self._legacy:
                raise InputError(
                    f"{self.path} has no time axis, so its users can't move at {given:g} km/h; "
                    "name that axis time, or leave --data.speed_kmh out."
                )
            return dict.fromkeys(Split, 0.0)
        noise_power = setting.noise_power if self.is_recording(Split.TRAIN) else 0.0
        measured = [measured_speed_kmh(tracks, setting, noise_power) for tracks in self._files]
        shown = " and ".join(f"{speed:g}" for speed in measured)
        self._speed_note = (
            f"The channels change as at {shown} km/h, for a carrier of "
            f"{setting.carrier_hz / 1e9:g} GHz and subframes of {1e3 * setting.subframe_s:g} ms."
        )
        if given is None:
            return {Split.TRAIN: measured[0], Split.VAL: measured[0], Split.TEST: measured[-1]}
        speed_matters = len(setting.subframe_numbers) > 1
        if speed_matters and any(speeds_differ(given, speed) for speed in measured):
            warn_out_of_range(
                f"{self._speed_note} The given {given:g} km/h is used; --data.speed_kmh null takes "
                f"the speed that {self.path} shows."
            )
        return dict.fromkeys(Split, given)

    def check(self, setting: Setting) -> None:
        check_link(self._tracks, setting)
        for tracks in self._files:
            check_length(tracks, setting)

    def prepare(self, split: Split, setting: Setting) -> None:
        part, name = self._parts[split], split.name.lower()
        if not len(self.window_starts(split, setting)):
            raise InputError(
                f"{part.tracks.path} is too short for a {name} part with one frame of "
                f"{setting.subframe_numbers[-1]} subframes. {self._division} Give a longer track, "
                "other fractions or another --data.source.split."
            )
        if not self.available(split, setting):
            raise InputError(
                f"{part.tracks.path} has too few distinct channels for one {name} sample of "
                f"{setting.users} users. {self._division} Give more data, fewer --data.users or "
                "other fractions, and name each axis of independent channels sample."
            )
        if split is Split.TEST:
            self._warn_of_a_leak()
            warn_of_another_power(part)

    def _is_legacy(self, split: Split) -> bool:
        """Whether a split is read as release 0.1.0 read it. That release had no test file."""
        is_test_file = split is Split.TEST and bool(self.test_path)
        return self._legacy and not is_test_file

    def _warn_of_a_leak(self) -> None:
        if self._is_legacy(Split.TEST):
            warn_out_of_range(
                f"This run keeps its old, random split of {self.path}. That may leak, since "
                "neighbours of its test samples were trained on. Test on another file with "
                "--data.source.test_path, or train again with --data.source.legacy false."
            )
        elif self._division.kind == "random" and not self.test_path:
            warn_out_of_range(
                f"A random split of {self.path} may leak, if its neighbouring samples are alike; "
                "leave --data.source.split out to test on a block of its own."
            )

    def available(self, split: Split, setting: Setting) -> int:
        windows = len(self.window_starts(split, setting))
        return windows * self.pool(split, setting).count(setting.users)

    def alike_test_samples(self, setting: Setting, samples: int) -> Tensor | None:
        if self._is_legacy(Split.TEST):
            return None
        members, times = self.picks(range(samples), FIXED_SEED, Split.TEST, setting)
        labels = alike_labels(self._parts[Split.TEST], members[:, 0], times[:, 0])
        return torch.from_numpy(labels)

    def window_starts(self, split: Split, setting: Setting) -> np.ndarray:
        """Training takes every window. Validation and test windows don't overlap.

        :meta private:
        """
        if self._is_legacy(split) or self.is_static():
            return super().window_starts(split, setting)
        length = setting.subframe_numbers[-1]
        step = 1 if split is Split.TRAIN else length
        return self._parts[split].window_starts(length, step)

    def make_pool(self, split: Split, setting: Setting) -> Pool:
        tracks = self._parts[split].tracks
        values = self._values_of(split, setting.array)
        # [sample × user, user's antenna × antenna, time, subcarrier]
        ports = tracks.user_antennas * tracks.antennas
        users = values.reshape(len(values) * tracks.users, ports, *values.shape[TIME:])
        return Pool(torch.from_numpy(users), distinct_rows(users), tracks.users)

    def covariance(self, array: AntennaArray) -> Tensor:
        training = self._values_of(Split.TRAIN, array)
        in_use = np.delete(training, list(self.unused_subcarriers()), SUBCARRIER)
        return self._covariance_along(ANTENNA, in_use)

    def frequency_covariance(self, band: Band) -> Tensor:
        covariance = self._covariance_along(SUBCARRIER, self._parts[Split.TRAIN].values())
        return covariance / covariance.diagonal().real[band.used].mean()

    def _covariance_along(self, axis: int, training: np.ndarray) -> Tensor:
        """The covariance along one axis of ``[sample, user, antenna, time, subcarrier]``."""
        if not training.any():
            raise InputError(f"{self.path} has no training part to take a covariance from.")
        if self._legacy:  # Release 0.1.0 took only each track's first subframe.
            training = training[:, :, :, :1]
        values = torch.from_numpy(training)
        # The covariance is checked on held-out groups, which are held out as the test set is.
        if self._division.kind == "time":
            values = values.transpose(0, TIME)
            groups = torch.arange(len(values))
        else:
            groups = torch.from_numpy(self._tracks.origins[self._parts[Split.TRAIN].samples])
        vectors = values.movedim(axis, -1).flatten(0, -2)
        groups = groups.repeat_interleave(len(vectors) // len(values))
        if self._legacy:  # It also counted the vectors of zeros.
            return shrunk_covariance(vectors, groups)
        is_active = vectors.any(1)
        return shrunk_covariance(vectors[is_active], groups[is_active])

    def _values_of(self, split: Split, array: AntennaArray) -> np.ndarray:
        """A split's values, with the antennas in the array's order."""
        part = self._parts[split]
        return part.values()[:, :, self._port_order(part.tracks, array)]

    def _port_order(self, tracks: Tracks, array: AntennaArray) -> np.ndarray:
        """The file's index of each of the array's antennas, ``[antenna]``."""
        # "horizontal" is only the default, so a generator's own order takes precedence over it.
        given = self.upa_order if self.upa_order == "vertical" else None
        return tracks.ports.order(array, polarizations=1, upa_order=given)
