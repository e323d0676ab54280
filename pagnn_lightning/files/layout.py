"""What each axis of a stored array means."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Box, shape_text

CANONICAL = ("sample", "antenna", "user", "subframe")  # The default order of a file's axes.
ROLES = CANONICAL[1:]  # The usual axes within one sample.
PANEL = ("row", "column")  # They stand for the antenna axis, if there is none.
POLARIZATION = "polarization"
SUBCARRIER = "subcarrier"
USER_ANTENNA = "user antenna"  # It runs within the user.
# The subframe axis and the polarisation axis are renamed to these, to make each index a sample.
SOUNDING = "subframe as sample"
POLARIZATION_AS_SAMPLE = "polarization as sample"


@dataclass(frozen=True)
class Layout:
    """A name and a length for each axis of a stored array.

    The axes within one sample are called roles: the antennas, the users, the subframes, and with
    ``joins_subcarriers`` the subcarriers. Each index along any other axis is a separate sample.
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
        """Whether the noise power may differ along that axis: one of samples or of users."""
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
    def sizes(self) -> tuple[int, int, int, int]:
        """The antennas, users, subframes and subcarriers of one sample."""
        antennas = math.prod(self.size(name) for name in self.port_names)
        users = self.size("user") * self.size(USER_ANTENNA)
        subcarriers = self.size(SUBCARRIER) if self.joins_subcarriers else 1
        return antennas, users, self.size("subframe"), subcarriers

    def __str__(self) -> str:
        return f"{shape_text(self.shape)} as {', '.join(self.names)}"

    def renamed(self, old: str, new: str) -> "Layout":
        return replace(self, names=tuple(new if name == old else name for name in self.names))

    def without(self, role: str) -> "Layout":
        """The layout with one axis gone."""
        names = tuple(name for name in self.names if name != role)
        shape = tuple(size for name, size in self.axes if name != role)
        return replace(self, names=names, shape=shape)

    def resized(self, role: str, length: int) -> "Layout":
        """The layout with one axis at that length. If that is above 1, a missing one comes last."""
        if role not in self.names and length > 1:
            return replace(self, names=(*self.names, role), shape=(*self.shape, length))
        shape = tuple(length if name == role else size for name, size in self.axes)
        return replace(self, shape=shape)

    def with_streams(self, user_antennas: int, streams: int) -> "Layout":
        """The layout with each user's streams in place of its antennas."""
        if USER_ANTENNA in self.names:
            return self.resized(USER_ANTENNA, streams)
        return self.resized("user", self.size("user") // user_antennas * streams)

    def with_user_antennas(self, count: int) -> "Layout":
        """The layout for users with ``count`` antennas each.

        An axis ``rx`` or ``tx`` of that length is taken for their antennas. Without one, they must
        be consecutive entries of the user axis.
        """
        users_side, stations_side = ("tx", "rx") if self._is_uplink() else ("rx", "tx")
        for name in (users_side, stations_side):
            if count > 1 and self.names.count(name) == 1 and self.size(name) == count:
                return self.renamed(name, USER_ANTENNA)
        if self.size("user") % count or self.size(users_side) > 1:
            raise InputError(
                f"The users of an array with the axes {', '.join(self.names)} and the shape "
                f"{list(self.shape)} can't have {count} antennas each; name their axis rx."
            )
        return self

    def _is_uplink(self) -> bool:
        """Receivers come first, so in an uplink the station's antennas are before the users."""
        if "antenna" not in self.names or "user" not in self.names:
            return False
        return self.names.index("antenna") < self.names.index("user")

    def boxes(self, samples: int, is_fortran: bool) -> Iterator[Box]:
        """Cover the array with boxes of at most that many whole samples, in the file's order."""
        steps = list(self.shape)
        fastest_first = self.sample_axes if is_fortran else self.sample_axes[::-1]
        for axis in fastest_first:
            steps[axis] = max(1, min(samples, self.shape[axis]))
            samples //= self.shape[axis]
        cuts = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        ]
        if is_fortran:
            return (box[::-1] for box in product(*cuts[::-1]))
        return product(*cuts)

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
        """A box's values as ``[sample, antenna, user, subframe, subcarrier]``."""
        return values.transpose(self._order()).reshape(-1, *self.sizes)

    def from_canonical(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The inverse of :meth:`to_canonical` for that box."""
        order = self._order()
        lengths = [box[axis].stop - box[axis].start for axis in order]
        return values.reshape(lengths).transpose(np.argsort(order))

    def _order(self) -> list[int]:
        """The file's axes in the canonical order."""
        within_a_sample = [self.names.index(name) for name in self._roles() if name in self.names]
        return self.sample_axes + within_a_sample

    def _roles(self) -> tuple[str, ...]:
        roles = (*self.port_names, "user", USER_ANTENNA, "subframe")
        return (*roles, SUBCARRIER) if self.joins_subcarriers else roles
