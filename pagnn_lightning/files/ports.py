"""Which antenna of which array each of a file's ports is."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.generators import Generator, UpaOrder
from pagnn_lightning.files.layout import PANEL, POLARIZATION, Layout
from pagnn_lightning.radio.array_specs import (
    ArraySpec,
    antennas_in,
    check_ports,
    make_array,
    one_polarization,
)
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray


@dataclass(frozen=True)
class Ports:
    """What a file's axes and its generator say of its antennas."""

    path: Path
    layout: Layout
    generator: Generator | None

    def panel(self, given: ArraySpec | None) -> tuple[ArraySpec | None, int]:
        """The array of one polarisation, where the user or the axes give it, and how many."""
        polarizations = self.layout.size(POLARIZATION)
        antennas = self.layout.sizes[0] // polarizations
        if given is not None and (each := one_polarization(given))[1] > 1:
            check_ports(given, self.layout.sizes[0])
            if polarizations == 1 and "antenna" in self.layout.names:
                return each
            given = each[0]
        fixed = None if given is None else antennas_in(given)
        if self.generator and self.generator.polarization and fixed and 2 * fixed == antennas:
            return given, 2 * polarizations
        if fixed not in (None, antennas):
            name = f"--array {given}" if isinstance(given, str) else "--array"
            raise InputError(
                f"{self.path} has {antennas} antennas, but {name} has {fixed}; correct --array or "
                "the order of --axes."
            )
        is_free = given == "unknown" or not isinstance(given, str | None)
        if "antenna" in self.layout.names or is_free:
            return given, polarizations
        own = "upa:{}x{}".format(*map(self.layout.size, PANEL))
        if given not in (None, "upa") and make_array(given, antennas) != make_array(own, antennas):
            raise InputError(f"{self.path} has the axes of {own}, not of {given}; give that array.")
        return own, polarizations

    def order(
        self, array: AntennaArray, polarizations: int, upa_order: UpaOrder | None
    ) -> np.ndarray:
        """The file's index of each port, by polarisation and then in the array's own order."""
        array, polarizations = array.panel, polarizations * array.polarizations
        numbers, generator = np.arange(self.layout.sizes[0]), self.generator
        ports: np.ndarray = numbers.reshape(polarizations, -1)
        if POLARIZATION not in self.layout.names and generator:
            is_fastest = generator.polarization == "fastest"
            ports = numbers.reshape(-1, polarizations).T if is_fastest else ports
        if not isinstance(array, UniformArray) or "antenna" not in self.layout.names:
            return ports.ravel()
        if (upa_order or (generator and generator.upa_order)) == "vertical":
            ports = ports.reshape(-1, array.columns, array.rows).swapaxes(1, 2)
        ports = ports.reshape(-1, array.rows, array.columns)
        return (ports[:, ::-1] if generator and generator.from_the_top else ports).ravel()
