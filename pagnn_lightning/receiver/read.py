"""The first stage: a user's SRS behind one interface, and that of an array in memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import MAX_SUBFRAMES, InputError, check_range, check_sizes
from pagnn_lightning.files.layout import CANONICAL, SUBCARRIER, Layout
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import NARROWBAND, Band, checked_mask
from pagnn_lightning.radio.setting import CHUNK_ENTRIES
from pagnn_lightning.receiver.geometry import array_spec
from pagnn_lightning.receiver.noise_tables import noise_table, port_noise_powers
from pagnn_lightning.receiver.options import Options

TABLES = ("user_weights", "max_doppler_hz", "downlink_snr_db")


@dataclass(frozen=True)
class Chunk:
    """Some samples. As complex128, no scale of theirs overflows or vanishes.

    Attributes:
        samples: Their numbers.
        srs: With all five axes, the antennas by polarisation first, and zero if not sounded.
        place: Where they are in their source, for it to write their answers there.
    """

    samples: np.ndarray
    srs: Tensor
    place: Any = field(default=None, compare=False)

    def split(self, size: int) -> Iterator["Chunk"]:
        for first in range(0, len(self.samples), size):
            yield Chunk(self.samples[first : first + size], self.srs[first : first + size])


class Source:
    """SRS that can be gone through a block at a time, and what its holder knows of it.

    Attributes:
        antennas: Those of one of its ``polarizations``.
        array: What the user or the axes say of those antennas, if anything.
        has_subcarriers: Whether it could have a ``band``.
        band: If each sample holds all its subcarriers, those.
        noise_power: The user's, as one number or as ``[sample, user]``.
        port_noise: If it is given for each port, their amplitudes over the root of that mean.
        tables: What the user has given for each user, or for all alike, by its option's name.
        horizons: Those that are asked for.
        distinct_users: At most so many of its users move independently.
        warnings: About the way in which it has to be read.
    """

    samples: int
    antennas: int
    users: int
    subframes: int
    array: ArraySpec | AntennaArray | None
    has_subcarriers: bool
    polarizations: int = 1
    band: Band | None = None
    noise_power: float | np.ndarray | None = None
    port_noise: Tensor | None = None
    tables: dict[str, np.ndarray]
    horizons: tuple[float, ...]
    distinct_users: float = math.inf
    device: torch.device | str = "cpu"
    warnings: tuple[str, ...] = ()

    @property
    def subcarriers(self) -> int:
        """Those that one sample holds."""
        return (self.band or NARROWBAND).subcarriers

    def arrange(self, joins_subcarriers: bool) -> None:
        """Keep each sample's subcarriers together if a model would gain by that and it can be."""

    def order_ports(self, array: AntennaArray) -> None:
        """Give the antennas in this array's own order."""

    def blocks(self) -> Iterator[Chunk]:
        raise NotImplementedError

    def _take_noise(self, values: np.ndarray, layout: Layout) -> None:
        """Take the noise powers that the user gives for SRS with that layout."""
        of_ports = port_noise_powers(values, layout)
        if of_ports is None:
            self.noise_power = noise_table(values, layout)
        else:
            self.noise_power = float(of_ports.mean())
            self.port_noise = torch.from_numpy(np.sqrt(of_ports / of_ports.mean()))


class InMemory(Source):
    """A NumPy array or a tensor, seen with all five axes. It gathers its own answers."""

    def __init__(self, srs: Any, given: Options) -> None:
        self.is_tensor = isinstance(srs, Tensor)
        values: Any = srs.detach() if self.is_tensor else np.asarray(srs)
        self.shape = tuple(values.shape)
        sounded, group = given["sounded"], given["subcarrier_group"]
        if not (values.is_complex() if self.is_tensor else np.iscomplexobj(values)):
            raise InputError(f"srs must be complex, but is {values.dtype}; pass real + 1j * imag.")
        if not 2 <= values.ndim <= len(Axis):
            raise InputError(
                "srs must have the axes [sample, antenna, user, subframe], of which the last two "
                f"may be left out, or a fifth of subcarriers, but its shape is {list(self.shape)}."
            )
        self.values = values.reshape(self.shape + (1,) * (len(Axis) - values.ndim))
        self.samples, self.antennas, self.users, self.subframes, subcarriers = self.values.shape
        check_sizes(*self.values.shape[1:])
        self.has_subcarriers, self.sounded = values.ndim == len(Axis), None
        if self.has_subcarriers:
            self.band = Band(subcarriers, subcarrier_group=group)
            self.distinct_users = self.samples * self.users
        elif sounded is not None or group != 1:
            needs = "subcarrier_group" if sounded is None else "sounded"
            raise InputError(f"{needs} needs srs with a fifth axis, not {list(self.shape)}.")
        if sounded is not None:
            mask = sounded if isinstance(sounded, Tensor) else torch.tensor(np.array(sounded))
            self.sounded = checked_mask(mask, self.users, self.subframes, subcarriers)
        self.array = array_spec(given["array"])
        self.device = values.device if self.is_tensor else "cpu"
        named: Any = given
        self.tables = {name: as_numpy(named[name]) for name in TABLES if named[name] is not None}
        self.horizons = horizons_in(as_numpy(given["horizon"]))
        if given["noise_power"] is not None:
            names = (*CANONICAL, SUBCARRIER)[: values.ndim]
            layout = Layout(names, self.shape, self.has_subcarriers)
            self._take_noise(as_numpy(given["noise_power"]), layout)

    def blocks(self) -> Iterator[Chunk]:
        size = max(1, CHUNK_ENTRIES // math.prod(self.values.shape[1:]))
        for first in range(0, len(self.values), size):
            block: Any = self.values[first : first + size]
            block = block if self.is_tensor else torch.from_numpy(np.array(block, np.complex128))
            block = block.to("cpu", torch.complex128).resolve_conj()
            block = block if self.sounded is None else block.where(self.sounded, 0)
            if not block.sum().isfinite():
                self._refuse_any_not_finite(block, first)
            yield Chunk(first + np.arange(len(block)), block, slice(first, first + size))

    def empty(self, shape: list[int], is_complex: bool = True) -> Any:
        """Room for an answer of the SRS's own type."""
        like = self.values if is_complex else self.values.real
        if self.is_tensor:
            return like.new_empty(shape)
        return np.empty(shape, like.dtype.newbyteorder("="))

    def as_given(self, answer: Any) -> Any:
        """An answer with five axes, without those at its end that the SRS was given without."""
        shape = list(answer.shape)
        while len(shape) > len(self.shape) and shape[-1] == 1:
            shape.pop()
        return answer.reshape(shape)

    def _refuse_any_not_finite(self, block: Tensor, first: int) -> None:
        for sample, *others in (~block.isfinite()).nonzero()[:1].tolist():
            index = [first + sample, *others][: len(self.shape)]
            advice = "; leave such subcarriers out of sounded" if self.band else ""
            raise InputError(f"srs holds NaN or infinity, first at index {index}{advice}.")


def horizons_in(values: np.ndarray) -> tuple[float, ...]:
    """Whole ones are integers, as a user's own policy may expect."""
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise InputError(f"horizon must be a number or a list of numbers, not {values.tolist()!r}.")
    horizons = [int(each) if float(each).is_integer() else each for each in values.ravel().tolist()]
    for horizon in horizons:
        check_range("horizon", horizon, 0, MAX_SUBFRAMES)
    check_range("The count of horizons", len(horizons), 1, MAX_SUBFRAMES)
    return tuple(horizons)


def as_numpy(values: Any) -> np.ndarray:
    try:
        return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"The rows of {values} must be equally long.") from error
