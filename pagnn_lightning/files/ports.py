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
        """The array of one polarisation, and the number of polarisations.

        The array is the ``given`` one, checked against the file. Without that it is the UPA of the
        file's rows and columns, or None if the file has only an antenna axis.
        """
        ports = self.layout.sizes[0]
        polarizations = self.layout.size(POLARIZATION)
        antennas = ports // polarizations
        has_antenna_axis = "antenna" in self.layout.names
        if given is None:
            own_array = None if has_antenna_axis else self._own_upa()
            return own_array, polarizations

        panel, given_polarizations = one_polarization(given)
        if given_polarizations > 1:
            check_ports(given, ports)
            if polarizations == 1 and has_antenna_axis:
                return panel, given_polarizations
            given = panel
        given_antennas = antennas_in(given)
        may_be_dual = self.generator is not None and self.generator.polarization is not None
        if may_be_dual and given_antennas and 2 * given_antennas == antennas:
            return given, 2 * polarizations
        if given_antennas not in (None, antennas):
            name = f"--array {given}" if isinstance(given, str) else "--array"
            raise InputError(
                f"{self.path} has {antennas} antennas, but {name} has {given_antennas}; correct "
                "--array or the order of --axes."
            )
        is_uniform = isinstance(given, str) and given != "unknown"
        if has_antenna_axis or not is_uniform:
            return given, polarizations
        own = self._own_upa()
        if given != "upa" and make_array(given, antennas) != make_array(own, antennas):
            raise InputError(f"{self.path} has the axes of {own}, not of {given}; give that array.")
        return own, polarizations

    def _own_upa(self) -> str:
        """The array that the axes of rows and columns give."""
        rows, columns = (self.layout.size(name) for name in PANEL)
        return f"upa:{rows}x{columns}"

    def order(
        self, array: AntennaArray, polarizations: int, upa_order: UpaOrder | None
    ) -> np.ndarray:
        """The file's index of each port, by polarisation and then in the array's own order."""
        ports = self._by_polarization(polarizations * array.polarizations)
        panel, generator = array.panel, self.generator
        if not isinstance(panel, UniformArray) or "antenna" not in self.layout.names:
            return ports.ravel()
        if upa_order is None and generator:
            upa_order = generator.upa_order
        if upa_order == "vertical":
            ports = ports.reshape(-1, panel.columns, panel.rows).swapaxes(1, 2)
        ports = ports.reshape(-1, panel.rows, panel.columns)
        if generator and generator.from_the_top:
            ports = ports[:, ::-1]
        return ports.ravel()

    def _by_polarization(self, polarizations: int) -> np.ndarray:
        """The file's indices, ``[polarization, antenna]``."""
        numbers = np.arange(self.layout.sizes[0])
        alternates = self.generator is not None and self.generator.polarization == "fastest"
        if alternates and POLARIZATION not in self.layout.names:
            return numbers.reshape(-1, polarizations).T
        return numbers.reshape(polarizations, -1)
