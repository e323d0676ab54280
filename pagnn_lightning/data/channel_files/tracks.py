"""A file's channels in memory, and the part of them that one split has."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.layout import POLARIZATION_AS_SAMPLE, Layout
from pagnn_lightning.files.ports import Ports
from pagnn_lightning.files.reader import Channels

SAMPLE, USER, ANTENNA, TIME, SUBCARRIER = range(5)  # The axes of ``Tracks.values``.
# Samples that differ only along these axes come from the same channel realisation.
_SAME_CHANNEL = ("subcarrier", POLARIZATION_AS_SAMPLE, "rx", "tx", "path")


@dataclass
class Tracks:
    """All of one file. Without a time axis it has one subframe, and if narrowband one subcarrier.

    Attributes:
        values: ``[sample, user, antenna, time, subcarrier]``. The antennas are in the file's
            order, and a user's own antennas lie side by side on the user axis.
        origins: ``[sample]``, the number of the channel realisation that each sample comes from.
            The subcarriers of one channel, say, are several samples with one origin.
        user_antennas: How many antennas each user has.
        ports: What the file says of its antennas.
        description: How it was read, as sentences.
        unit: The amplitude in the file that is 1 in ``values``.
    """

    values: np.ndarray
    origins: np.ndarray
    user_antennas: int
    ports: Ports
    description: str
    unit: np.ndarray | float = 1.0

    @classmethod
    def read(cls, channels: Channels, user_antennas: int, legacy: bool) -> "Tracks":
        """Read an open file whole. With ``legacy``, each of its samples is a channel of its own."""
        values = channels.whole().swapaxes(USER, ANTENNA)
        if not values.any():
            raise InputError(
                f"{channels.path} holds only zeros; check its variable, or save it again."
            )
        is_used = channels.is_used(np.arange(len(values)))
        same_channel = () if legacy else _SAME_CHANNEL
        origins = renumbered(_origins(channels.layout, same_channel)[is_used])
        return cls(values[is_used], origins, user_antennas, channels.ports, str(channels))

    @property
    def path(self) -> Path:
        return self.ports.path

    @property
    def users(self) -> int:
        return self.values.shape[USER] // self.user_antennas

    @property
    def antennas(self) -> int:
        return self.values.shape[ANTENNA]

    @property
    def subframes(self) -> int:
        return self.values.shape[TIME]

    @property
    def subcarriers(self) -> int:
        return self.values.shape[SUBCARRIER]

    @property
    def is_static(self) -> bool:
        return self.subframes == 1

    @property
    def origin_count(self) -> int:
        return int(self.origins.max()) + 1

    def unused_subcarriers(self) -> np.ndarray:
        """A mask ``[subcarrier]`` of the subcarriers that are zero in the whole file."""
        return np.logical_not(self.values.any((SAMPLE, USER, ANTENNA, TIME)))

    def one_user_a_sample(self) -> "Tracks":
        """The same channels with one user in each sample, whose origin is that user's number."""
        samples, _, *rest = self.values.shape
        values = self.values.reshape(samples * self.users, self.user_antennas, *rest)
        return replace(self, values=values, origins=np.tile(np.arange(self.users), samples))

    def by_origin(self) -> np.ndarray:
        """The values grouped by their origins, ``[origin, vector, antenna]``."""
        values = np.moveaxis(self.values[self.origins.argsort(kind="stable")], ANTENNA, -1)
        return values.reshape(self.origin_count, -1, self.antennas)

    def by_time(self) -> np.ndarray:
        """The values as ``[time, sample, user, subcarrier, antenna]``."""
        return np.moveaxis(self.values, (TIME, ANTENNA), (0, -1))

    def powers(self) -> np.ndarray:
        """The mean power per entry on the subcarriers in use, ``[sample, user, time]``.

        Each of a user's own antennas gets the mean over all of them.
        """
        subcarriers_in_use = np.count_nonzero(~self.unused_subcarriers())
        powers = np.square(np.abs(self.values)).mean(ANTENNA).sum(-1) / subcarriers_in_use
        by_user = powers.reshape(len(powers), self.users, self.user_antennas, self.subframes)
        return by_user.mean(2).repeat(self.user_antennas, USER)

    def scale(self, power: np.ndarray) -> None:
        """Divide the values by √power, in place. It is one number, or ``[sample, user]``."""
        amplitude = np.sqrt(np.where(power > 0, power, 1))
        if amplitude.ndim:
            amplitude = np.expand_dims(amplitude, (ANTENNA, TIME, SUBCARRIER))
        self.unit = amplitude
        self.values = (self.values / amplitude).astype(np.complex64, order="C")


@dataclass(frozen=True)
class Part:
    """Some samples of a file, at some of its times.

    Attributes:
        tracks: The file.
        samples: A mask ``[sample]`` of the file's samples that it has.
        times: A mask ``[time]`` of the file's subframes that it has.
    """

    tracks: Tracks
    samples: np.ndarray
    times: np.ndarray

    @classmethod
    def whole(cls, tracks: Tracks) -> "Part":
        return cls(tracks, np.ones(len(tracks.values), bool), np.ones(tracks.subframes, bool))

    def values(self) -> np.ndarray:
        """Its share of the file's values, with its stretches of time one after the other."""
        return self.tracks.values[self.samples].compress(self.times, TIME)

    def share_of(self, powers: np.ndarray) -> np.ndarray:
        """Its own samples and times, out of the whole file's powers ``[sample, user, time]``."""
        return powers[self.samples][:, :, self.times]

    def window_starts(self, length: int, step: int) -> np.ndarray:
        """Where windows begin in :meth:`values`. None runs from one stretch into the next."""
        stretch_numbers, _ = ndimage.label(self.times)  # 0 is for the times that it lacks.
        starts = [np.empty(0, int)]
        first = 0
        for subframes in np.bincount(stretch_numbers)[1:]:
            starts.append(first + np.arange(0, subframes - length + 1, step))
            first += subframes
        return np.concatenate(starts)


def renumbered(labels: np.ndarray) -> np.ndarray:
    """The labels as 0, 1, 2, … in their order, with no number left out."""
    return np.unique(labels, return_inverse=True)[1]


def mean_of_active(powers: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the powers that are not zero, or 0 if all are."""
    return np.asarray(powers.sum(axis) / np.maximum(1, np.count_nonzero(powers, axis)))


def _origins(layout: Layout, same_channel: tuple[str, ...]) -> np.ndarray:
    """The number of each sample's channel realisation, ``[sample]``.

    The axes named ``sample`` tell realisations apart. If there are none, all the axes that became
    samples do, except those in ``same_channel``.
    """
    names = [layout.names[axis] for axis in layout.sample_axes]
    counted = {"sample"} if "sample" in names else set(names) - set(same_channel)
    sizes = zip(names, layout.sample_shape, strict=True)
    shape = [size if name in counted else 1 for name, size in sizes]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.broadcast_to(numbers, layout.sample_shape).ravel()
