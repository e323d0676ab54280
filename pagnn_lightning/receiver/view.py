"""How the input is measured for a model: which axes count as further users, and which as samples.

The model itself is given its subcarriers by the policy's adapter.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.radio.arrays import (
    AntennaArray,
    DualPolarizedArray,
    UniformArray,
    UnknownArray,
)
from pagnn_lightning.radio.axes import Axis, ports_to_users, split_subcarriers, users_to_ports
from pagnn_lightning.receiver.read import Chunk, Source


@dataclass(frozen=True)
class View:
    """A model's view.

    Attributes:
        array: The antennas that it is given.
        polarizations: How many times the input's ports hold them. Each is a user of its own.
        parts: Each sample's band is measured as so many samples. For a narrowband model that is
            one for each subcarrier.
    """

    array: AntennaArray
    polarizations: int = 1
    parts: int = 1

    @classmethod
    def of(cls, model: Model, array: AntennaArray, source: Source) -> "View":
        panel, count = array.panel, source.polarizations * array.polarizations
        parts = 1 if model.policy.is_wideband else source.subcarriers
        if (
            count == 1
            or not model.takes_all_ports
            or (model.policy.is_wideband and not source.band)
        ):
            return cls(panel, count, parts)
        if count == 2 and isinstance(panel, UniformArray):
            return cls(DualPolarizedArray(panel), 1, parts)
        return cls(UnknownArray(count * panel.antennas), 1, parts)

    @property
    def is_whole(self) -> bool:
        """Whether it leaves the input as it is."""
        return self.polarizations == 1 and self.parts == 1

    def measured(self, chunk: Chunk) -> Chunk:
        """A chunk as its powers are measured."""
        srs = split_subcarriers(ports_to_users(chunk.srs, self.polarizations), self.parts)
        return Chunk(np.add.outer(chunk.samples * self.parts, np.arange(self.parts)).ravel(), srs)

    def on_ports(self, values: Tensor, srs: Tensor) -> Tensor:
        """Values for each user of this view, to broadcast against that SRS with all its ports."""
        if self.polarizations == 1 or values.shape[Axis.USER] == 1:
            return values
        each = values.expand(-1, srs.shape[Axis.ANTENNA] // self.polarizations, *values.shape[2:])
        return users_to_ports(each, self.polarizations)

    def noise_table(self, table: np.ndarray) -> np.ndarray:
        """Noise powers ``[sample, user]``, likewise."""
        return np.tile(table, self.polarizations).repeat(self.parts, 0)


def is_active(srs: Tensor) -> Tensor:
    """False for a user whose SRS is all zero: ``[sample, 1, user, 1, subcarrier]``."""
    return (srs != 0).any((1, 3), keepdim=True)
