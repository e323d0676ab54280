"""How each channel generator lays out its array. All of them have users receive y = Hx."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Variable

GeneratorName = Literal["sionna", "deepmimo", "quadriga"]
UpaOrder = Literal["horizontal", "vertical"]
# A longer first axis is not taken for a user's antennas, `rx`: that one has been squeezed out.
MAX_USER_ANTENNAS = 4
# An array [..., path, time] with fewer than MIN_PATHS paths and at least MIN_SUBCARRIERS times is
# ambiguous, since it may be an OFDM channel [..., time, subcarrier].
MIN_PATHS = 4
MIN_SUBCARRIERS = 12


@dataclass(frozen=True)
class Generator:
    """A generator's conventions.

    Attributes:
        axes: The names of an array's axes.
        upa_order: Which index of a UPA runs fastest.
        from_the_top: Whether its rows are numbered downwards.
        polarization: Where the polarisation is among the indices of a port, if it can have one.
        drops_last_axes: Whether trailing axes of length 1 are dropped, as in MATLAB, in any file.
    """

    axes: Callable[[Variable], str]
    upa_order: UpaOrder
    from_the_top: bool = False
    polarization: Literal["slowest", "fastest"] | None = None
    drops_last_axes: bool = False


def _sionna(variable: Variable) -> str:
    """batch, rx, rx antenna, tx, tx antenna, path, time. The base station has more antennas."""
    shape = variable.shape
    if len(shape) == 6:
        if shape[0] > 1 and shape[3] == 1:  # Many drops around one base station.
            return "sample,user,rx,tx,antenna,time"
        raise InputError(
            f"{variable} has 6 axes, not Sionna's 7; add --axes user,rx,tx,antenna,path,time for "
            "Sionna RT's downlink, or sample,user,rx,tx,antenna,time if its paths are summed."
        )
    is_uplink = len(shape) == 7 and shape[2] > shape[4]
    link = "rx,antenna,user,tx" if is_uplink else "user,rx,tx,antenna"
    if len(shape) == 7 and shape[5] < MIN_PATHS and shape[6] >= MIN_SUBCARRIERS:
        raise InputError(
            f"{variable} may be an OFDM channel; add --axes sample,{link},time,subcarrier if it "
            f"is, or sample,{link},path,time."
        )
    return f"sample,{link},path,time"


def _deepmimo(variable: Variable) -> str:
    """user, rx antenna, tx antenna, subcarrier, and perhaps time. One MATLAB cell is one user."""
    is_one_cell = "{" in variable.name and ":" not in variable.name
    if is_one_cell and len(variable.shape) < 4:
        return "rx,antenna,subcarrier"
    if len(variable.shape) == 5:
        return "sample,rx,antenna,subcarrier,time"
    return "sample,rx,antenna,subcarrier"


def _quadriga(variable: Variable) -> str:
    """rx antenna, tx antenna, path, snapshot. Only ``squeeze`` leaves a matrix of many rows."""
    is_squeezed = len(variable.shape) == 2 and variable.shape[0] > MAX_USER_ANTENNAS
    return "antenna,sample" if is_squeezed else "rx,antenna,path,sample"


GENERATORS: dict[str, Generator] = {
    "sionna": Generator(_sionna, "vertical", from_the_top=True, polarization="slowest"),
    "deepmimo": Generator(_deepmimo, "horizontal"),
    "quadriga": Generator(_quadriga, "vertical", polarization="fastest", drops_last_axes=True),
}


def generator_named(name: str | None) -> Generator | None:
    if name is None:
        return None
    if name not in GENERATORS:
        raise InputError(f"Unknown layout {name!r}; use {', '.join(GENERATORS)}.")
    return GENERATORS[name]
