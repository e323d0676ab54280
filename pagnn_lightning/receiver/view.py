"""Which of the input's ports a model is given together."""

from dataclasses import dataclass

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.radio.arrays import (
    AntennaArray,
    DualPolarizedArray,
    RepeatedArray,
    UniformArray,
    UnknownArray,
)
from pagnn_lightning.receiver.read import Source


@dataclass(frozen=True)
class View:
    """A model's view.

    Attributes:
        array: The antennas that it is given.
        polarizations: How many times the input's ports hold them. Each is a user of its own.
    """

    array: AntennaArray
    polarizations: int = 1

    @classmethod
    def of(cls, model: Model, array: AntennaArray, source: Source) -> "View":
        panel, count = array.panel, source.polarizations * array.polarizations
        joins_ports = model.takes_all_ports and (source.band or not model.policy.is_wideband)
        if count == 1 or not joins_ports:
            return cls(panel, count)
        if count == 2 and isinstance(panel, UniformArray):
            return cls(DualPolarizedArray(panel))
        return cls(UnknownArray(count * panel.antennas))

    @property
    def all_ports(self) -> AntennaArray:
        """The array with all its polarisations."""
        if self.polarizations == 1:
            return self.array
        return RepeatedArray(self.polarizations * self.array.antennas, self.array)
