"""What each axis of a stored array means."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Box
from pagnn_lightning.radio.axes import CHANNEL_AXES

CANONICAL = tuple(axis.name.lower() for axis in CHANNEL_AXES)
ROLES = CANONICAL[1:]
PANEL = ("row", "column")  # They stand for the antenna axis, if there is none.
POLARIZATION, SUBCARRIER = "polarization", "subcarrier"
SOUNDING = "subframe as sample"
USER_ANTENNA = "user antenna"  # It runs within the user.


@dataclass(frozen=True)
class Layout:
    """A name and a length for each axis. Those with no role count samples.

    The subcarriers have a role only if it ``joins_subcarriers``.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    joins_subcarriers: bool = False

    @property
    def axes(self) -> list[tuple[str, int]]:
        return list(zip(self.names, self.shape, strict=True))

    @property
    def port_names(self) -> tuple[str, ...]:
        """The axes that make up the antennas, slowest first."""
        return (POLARIZATION, "antenna") if "antenna" in self.names else (POLARIZATION, *PANEL)

    def size(self, name: str) -> int:
        """The length of the axes of that name together, which is 1 if there is none."""
        return math.prod(size for axis, size in self.axes if axis == name)

    def varies_noise(self, name: str) -> bool:
        """Whether an axis counts samples or users, each of which can have its own noise."""
        return name in ("user", USER_ANTENNA) or name not in self._roles()

    @property
    def sample_axes(self) -> list[int]:
        return [axis for axis, name in enumerate(self.names) if name not in self._roles()]

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.sample_axes)

    @property
    def samples(self) -> int:
        return math.prod(self.sample_shape)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Antennas, users and subframes, and if it is wideband the subcarriers."""
        users, user_antennas, *others = map(self.size, self._roles()[len(self.port_names) :])
        return math.prod(map(self.size, self.port_names)), users * user_antennas, *others

    def without(self, role: str) -> "Layout":
        """The layout with one axis gone."""
        kept = [axis for axis, name in enumerate(self.names) if name != role]
        names, shape = tuple(self.names[a] for a in kept), tuple(self.shape[a] for a in kept)
        return replace(self, names=names, shape=shape)

    def resized(self, role: str, length: int) -> "Layout":
        """The layout with one axis at that length. If that is above 1, a missing one comes last."""
        if role not in self.names and length > 1:
            return replace(self, names=(*self.names, role), shape=(*self.shape, length))
        return replace(self, shape=tuple(length if n == role else size for n, size in self.axes))

    def with_streams(self, user_antennas: int, streams: int) -> "Layout":
        """The layout with each user's streams in place of its antennas."""
        if USER_ANTENNA in self.names:
            return self.resized(USER_ANTENNA, streams)
        return self.resized("user", self.size("user") // user_antennas * streams)

    def with_user_antennas(self, count: int) -> "Layout":
        """An axis ``rx`` or ``tx`` of that length holds them, unless the user axis does."""
        # In an uplink the users transmit, and the base station's antennas come before theirs.
        is_uplink = {"antenna", "user"} <= {*self.names} and self.names.index(
            "antenna"
        ) < self.names.index("user")
        for name in ("tx", "rx") if is_uplink else ("rx", "tx"):
            if self.names.count(name) == 1 and self.size(name) == count > 1:
                return replace(
                    self, names=tuple(USER_ANTENNA if n == name else n for n in self.names)
                )
        if self.size("user") % count or self.size("tx" if is_uplink else "rx") > 1:
            raise InputError(
                f"The users of an array with the axes {', '.join(self.names)} and the shape "
                f"{list(self.shape)} can't have {count} antennas each; name their axis rx."
            )
        return self

    def boxes(self, samples: int, is_fortran: bool) -> Iterator[Box]:
        """Cover the array with boxes of at most that many whole samples, in the file's order."""
        steps = list(self.shape)
        for axis in self.sample_axes if is_fortran else reversed(self.sample_axes):
            steps[axis] = max(1, min(samples, self.shape[axis]))
            samples //= self.shape[axis]
        cuts = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        ]
        return (box[::-1] for box in product(*cuts[::-1])) if is_fortran else product(*cuts)

    def samples_in(self, box: Box) -> np.ndarray:
        """The number of each of a box's samples, among all those in the order of the axes."""
        numbers = np.zeros((), np.int64)
        for axis in self.sample_axes:
            along = np.arange(box[axis].start, box[axis].stop)
            numbers = np.add.outer(numbers * self.shape[axis], along)
        return numbers.ravel()

    def index_along(self, name: str, samples: np.ndarray) -> np.ndarray:
        """Where these samples lie on one of the sample axes."""
        place = self.sample_axes.index(self.names.index(name))
        return np.unravel_index(samples, self.sample_shape)[place]

    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        """A box's values as ``[sample, *sizes]``."""
        return values.transpose(self._order()).reshape(-1, *self.sizes)

    def from_canonical(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The inverse of :meth:`to_canonical` for that box."""
        order = self._order()
        lengths = [box[axis].stop - box[axis].start for axis in order]
        return values.reshape(lengths).transpose(np.argsort(order))

    def _order(self) -> list[int]:
        return self.sample_axes + [self.names.index(n) for n in self._roles() if n in self.names]

    def _roles(self) -> tuple[str, ...]:
        return (
            *self.port_names,
            "user",
            USER_ANTENNA,
            "subframe",
            *[SUBCARRIER] * self.joins_subcarriers,
        )
