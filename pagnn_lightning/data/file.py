"""A user's file as the source of channels."""

import math
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.change import doppler_of
from pagnn_lightning.data.pool import Pool, PooledSource
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.splitting import Shares, SplitKind, alike_labels, distinct_rows, divide
from pagnn_lightning.data.stream import FIXED_SEED
from pagnn_lightning.data.tracks import ANTENNA, TIME, Part, Tracks, mean_of_active
from pagnn_lightning.errors import InputError, check_count, check_range, warn_out_of_range
from pagnn_lightning.files.generators import GeneratorName, UpaOrder
from pagnn_lightning.files.reader import open_channels
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.solvers.covariance import shrunk_covariance

TEST_FRACTION = 0.2
MAX_TEST_POWER_DB = 6.0  # A test part that is further from the training's has another SNR.
# A given speed is contradicted beyond this factor. Few paths can show about that much by chance.
SPEED_FACTOR, SPEED_SLACK_KMH = 1.5, 3.0


class ChannelFile(PooledSource):
    """True channels from a file, which is read into memory. Noise is added as they are drawn.

    The file is split into blocks for training, validation and testing, with gaps between them.
    Tracks that are longer than the frame are cut into windows.

    Args:
        path: A .npy, .npz, .mat, HDF5 or .pt file.
        axes: Its axes in order, such as sample,user,antenna or antenna,user,time.
        variable: The array to read, or REAL,IMAG. Needed only if several could be meant.
        upa_order: Which index of a UPA runs fastest along the antenna axis.
        normalization: ``dataset`` scales the whole file so that its training part has a mean power
            of 1, which keeps the users' path losses. ``user`` scales each user to a power of 1.
        val_fraction: The share for validation.
        test_fraction: The share that is kept for testing. By default 0.2, or 0 with a test file.
        split_seed: Any other than 0 moves the blocks along the file. It is not the training seed,
            so all runs share a test set.
        layout: The generator that made the array, which gives its axes and its element order.
        wideband: Keep a sample's subcarriers and polarisations together. Otherwise each is a
            sample of its own.
        user_antennas: Those of each user. They are the axis ``rx``, or the users' in a generator's
            uplink, or else lie side by side on the user axis.
        split: The axis that is cut into blocks. ``auto`` takes the samples if there are six, and
            otherwise the longest of the three. ``random`` deals the samples out at random.
        gap: The samples, users or subframes that are left out between two blocks. By default as
            many as the channels stay alike over.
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
        normalization: Literal["dataset", "user"] = "dataset",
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
        _check_split(split, gap, legacy)
        self.path, self.test_path, self.upa_order = path, test_path, upa_order
        self._normalization, self._legacy = normalization, legacy
        self._speed_note = ""

        def read(location: str, argument: str) -> Tracks:
            # So that a checkpoint finds its data from any folder.
            self._arguments[argument] = str(Path(location).expanduser().resolve())
            reading = location, axes, variable, layout, user_antennas
            with open_channels(*reading, has_tracks=True, legacy_names=legacy) as opened:
                channels = opened.as_wideband() if wideband else opened.one_polarization_a_sample()
                return Tracks.read(channels, user_antennas or 1, legacy)

        shares = Shares(val_fraction, test_fraction, split_seed)
        self._division = divide(read(path, "path"), "random" if legacy else split, shares, gap)
        self._parts = dict(self._division.parts)
        self._tracks = self._parts[Split.TRAIN].tracks
        self._files = [self._tracks]
        if test_path:
            self._files.append(read(test_path, "test_path"))
            _check_test_file(*self._files)
            self._parts[Split.TEST] = Part.whole(self._files[-1])
        self._normalize()

    def _normalize(self) -> None:
        """All-zero users don't count, and nor do the zeros that pad a track."""
        powers = [tracks.powers() for tracks in self._files]  # Each is [sample, user, time].
        if self._legacy:  # It counted the padding.
            powers = [np.broadcast_to(each.mean(-1, keepdims=True), each.shape) for each in powers]
        training = self._parts[Split.TRAIN].share_of(powers[0])
        common = mean_of_active(training if training.any() else powers[0])
        for tracks, own in zip(self._files, powers, strict=True):
            tracks.scale(common if self._normalization == "dataset" else mean_of_active(own, -1))

    def account(self) -> str:
        sentences = [self._tracks.description, str(self._division), self._scaling()]
        if self.test_path:
            sentences += ["The test set is another file.", self._files[-1].description]
        sentences.append(self._speed_note)
        return " ".join(filter(None, sentences))

    def _scaling(self) -> str:
        scale = "each user" if self._normalization == "user" else "the training part"
        still = " With no time axis, each channel stands still." if self.is_static() else ""
        return f"The power of {scale} is scaled to 1.{still}"

    def own_sizes(self) -> dict[str, int]:
        tracks = self._tracks
        sizes = {"antennas": tracks.antennas, "user_antennas": tracks.user_antennas}
        sizes |= {"users": tracks.users} if tracks.users > 1 else {}
        return sizes | ({"subcarriers": tracks.subcarriers} if tracks.subcarriers else {})

    def unused_subcarriers(self) -> tuple[int, ...]:
        if not self._tracks.subcarriers:
            return ()
        is_unused = np.any([tracks.unused_subcarriers() for tracks in self._files], 0)
        return tuple(np.flatnonzero(is_unused).tolist())

    def is_static(self) -> bool:
        return self._tracks.subframes == 1

    def settle_speeds(self, setting: Setting, given: float | None) -> dict[Split, float]:
        if self.is_static():
            # Every config of release 0.1.0 holds the paper's speed, whether it was given or not.
            if given not in (None, 0, Setting.speed_kmh) and not self._legacy:
                raise InputError(
                    f"{self.path} has no time axis, so its users can't move at {given:g} km/h; "
                    "name that axis time, or leave --data.speed_kmh out."
                )
            return dict.fromkeys(Split, 0.0)
        measured = [self._measured_speed_kmh(tracks, setting) for tracks in self._files]
        shown = " and ".join(f"{speed:g}" for speed in measured)
        self._speed_note = (
            f"The channels change as at {shown} km/h, for a carrier of "
            f"{setting.carrier_hz / 1e9:g} GHz and subframes of {1e3 * setting.subframe_s:g} ms."
        )
        if given is None:
            return {Split.TRAIN: measured[0], Split.VAL: measured[0], Split.TEST: measured[-1]}
        if len(setting.subframe_numbers) > 1 and any(_differ(given, each) for each in measured):
            warn_out_of_range(
                f"{self._speed_note} The given {given:g} km/h is used; --data.speed_kmh null takes "
                f"the speed that {self.path} shows."
            )
        return dict.fromkeys(Split, given)

    def _measured_speed_kmh(self, tracks: Tracks, setting: Setting) -> float:
        noise_power = setting.noise_power if self.is_recording(Split.TRAIN) else 0.0
        shift_hz = (
            doppler_of(tracks.by_time(), noise_power / (1 + noise_power)) / setting.subframe_s
        )
        # Rounded, so that runs on different processors have the same setting.
        return float(f"{shift_hz / max_doppler_hz(1, setting.carrier_hz):.3g}")

    def check(self, setting: Setting) -> None:
        tracks = self._tracks
        if setting.user_antennas != tracks.user_antennas:
            raise InputError(
                f"Give the antennas of {self.path}'s users as --data.source.user_antennas."
            )
        if setting.walker_share:
            raise InputError(f"The users in {self.path} have their own speeds, so none can walk.")
        if setting.band and not tracks.subcarriers:
            raise InputError(
                f"To read {self.path} with subcarriers, add --data.source.wideband true."
            )
        if tracks.subcarriers not in (None, setting.subcarriers):
            raise InputError(
                f"{self.path} has {tracks.subcarriers} subcarriers, not {setting.subcarriers}."
            )
        if tracks.antennas != setting.array.antennas:
            raise InputError(
                f"{self.path} has {tracks.antennas} antennas, but the array has "
                f"{setting.array.antennas}; correct --data.array, --data.antennas or the order of "
                "the axes."
            )
        is_uniform = isinstance(setting.array.panel, UniformArray)
        _, polarizations = tracks.ports.panel(str(setting.array) if is_uniform else None)
        if is_uniform and polarizations != setting.array.polarizations:
            raise InputError(f"{self.path} has two polarisations; give --data.array as upa:RxCx2.")
        for each in self._files:
            if 1 < each.subframes < (needed := setting.subframe_numbers[-1]):
                raise InputError(
                    f"{each.ports.path} has {each.subframes} subframes, but this frame needs "
                    f"{needed}; lower --data.subframes or --data.downlink_subframe."
                )

    def prepare(self, split: Split, setting: Setting) -> None:
        path, name = self._parts[split].tracks.ports.path, split.name.lower()
        if not len(self.window_starts(split, setting)):
            raise InputError(
                f"{path} is too short for a {name} part with one frame of "
                f"{setting.subframe_numbers[-1]} subframes. {self._division} Give a longer track, "
                "other fractions or another --data.source.split."
            )
        if not self.available(split, setting):
            raise InputError(
                f"{path} has too few distinct channels for one {name} sample of {setting.users} "
                f"users. {self._division} Give more data, fewer --data.users or other fractions, "
                "and name each axis of independent channels sample."
            )
        if split is Split.TEST:
            self._warn_of_the_test_set()

    def _is_legacy(self, split: Split) -> bool:
        """A test file is newer than any stored run, so it is always used as a whole."""
        return self._legacy and not (split is Split.TEST and self.test_path)

    def _warn_of_the_test_set(self) -> None:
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
        part = self._parts[Split.TEST]
        power_db = 10 * math.log10(mean_of_active(part.share_of(part.tracks.powers())) or 1)
        if abs(power_db) > MAX_TEST_POWER_DB:
            warn_out_of_range(
                f"The test part of {part.tracks.ports.path} has a power of {power_db:+.0f} dB over "
                "the training's channels, so its SNRs differ by as much from those that are set."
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
        """Training takes every window. Those of a score don't overlap, so none counts twice."""
        if self._is_legacy(split) or self.is_static():
            return super().window_starts(split, setting)
        length = setting.subframe_numbers[-1]
        return self._parts[split].window_starts(length, 1 if split is Split.TRAIN else length)

    def make_pool(self, split: Split, setting: Setting) -> Pool:
        tracks, values = self._parts[split].tracks, self._values_of(split, setting.array)
        ports = tracks.user_antennas * tracks.antennas
        users = values.reshape(len(values) * tracks.users, ports, *values.shape[TIME:])
        return Pool(torch.from_numpy(users), distinct_rows(users), tracks.users)

    def covariance(self, array: AntennaArray) -> Tensor:
        unused = self.unused_subcarriers()
        training = self._values_of(Split.TRAIN, array)
        training = np.delete(training, unused, -1) if unused else training
        return self._covariance_along(ANTENNA, training)

    def frequency_covariance(self, band: Band) -> Tensor:
        covariance = self._covariance_along(-1, self._parts[Split.TRAIN].values())
        return covariance / covariance.diagonal().real[band.used].mean()

    def _covariance_along(self, axis: int, training: np.ndarray) -> Tensor:
        """Along one axis of ``[sample, user, antenna, time]`` and any subcarrier."""
        if not training.any():
            raise InputError(f"{self.path} has no training part to take a covariance from.")
        values = torch.from_numpy(training[:, :, :, :1] if self._legacy else training)
        # The covariance is checked on held-out vectors, which are held out as the test set is.
        if self._division.kind == "time":
            values = values.transpose(0, TIME)
            groups = torch.arange(len(values))
        else:
            groups = torch.from_numpy(self._tracks.origins[self._parts[Split.TRAIN].samples])
        vectors = values.movedim(axis, -1).flatten(0, -2)
        groups = groups.repeat_interleave(len(vectors) // len(values))
        if self._legacy:
            return shrunk_covariance(vectors, groups)
        is_active = vectors.any(1)
        return shrunk_covariance(vectors[is_active], groups[is_active])

    def _values_of(self, split: Split, array: AntennaArray) -> np.ndarray:
        part = self._parts[split]
        return part.values()[:, :, self._port_order(part.tracks, array)]

    def _port_order(self, tracks: Tracks, array: AntennaArray) -> np.ndarray:
        given = self.upa_order if self.upa_order == "vertical" else None  # Or it is the default.
        return tracks.ports.order(array, 1, given)


def _check_split(split: SplitKind, gap: int | None, legacy: bool) -> None:
    if split not in get_args(SplitKind):
        raise InputError(f"split must be one of {', '.join(get_args(SplitKind))}, but is {split}.")
    if legacy and (split not in ("auto", "random") or gap is not None):
        raise InputError(
            "A run of release 0.1.0 keeps its random split; for another split or a gap, also give "
            "--data.source.legacy false."
        )
    if gap is not None:
        check_count("gap", gap, 0, 10**9)
        if split == "random":
            raise InputError("A random split has no blocks to leave a gap between.")


def _check_test_file(main: Tracks, test: Tracks) -> None:
    path, test_path = main.ports.path, test.ports.path
    if path.samefile(test_path):
        raise InputError(f"test_path is {path} itself; leave it out to test on a part of the file.")
    for size in ("antennas", "subcarriers"):
        if (own := getattr(test, size)) != getattr(main, size):
            raise InputError(f"{test_path} has {own} {size}, but {path} has {getattr(main, size)}.")
    if (main.subframes == 1) != (test.subframes == 1):
        raise InputError(f"Only one of {path} and {test_path} has more than one subframe.")


def _differ(speed_kmh: float, other_kmh: float) -> bool:
    return max(speed_kmh, other_kmh) > SPEED_FACTOR * min(speed_kmh, other_kmh) + SPEED_SLACK_KMH
