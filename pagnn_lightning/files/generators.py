"""How each channel generator lays out its array. All of them have users receive y = Hx."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pagnn_lightning.errors import InputError

GeneratorName = Literal["sionna", "deepmimo", "quadriga"]
UpaOrder = Literal["horizontal", "vertical"]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Generator:
    """A generator's conventions.

    Attributes:
        axes: The names of an array's axes, given its shape.
        upa_order: Which index of a UPA runs fastest.
        from_the_top: Whether its rows are numbered downwards.
        polarization: Where the polarisation is among the indices of a port, if it can have one.
    """

    axes: Callable[[Shape], str]
    upa_order: UpaOrder
    from_the_top: bool = False
    polarization: Literal["slowest", "fastest"] | None = None


def _sionna(shape: Shape) -> str:
    """batch, rx, rx antenna, tx, tx antenna, path, time. The base station has more antennas."""
    is_uplink = len(shape) > 4 and shape[2] > shape[4]
    link = "rx,antenna,user,tx" if is_uplink else "user,rx,tx,antenna"
    return f"sample,{link},time" if len(shape) == 6 else f"sample,{link},path,time"


def _deepmimo(shape: Shape) -> str:
    return "sample,rx,antenna,subcarrier" + ",time" * (len(shape) == 5)


def _quadriga(shape: Shape) -> str:
    """rx antenna, tx antenna, path, snapshot. Only ``squeeze`` leaves a matrix of many rows."""
    return "antenna,sample" if len(shape) == 2 and shape[0] > 2 else "rx,antenna,path,sample"


GENERATORS: dict[str, Generator] = {
    "sionna": Generator(_sionna, "vertical", from_the_top=True, polarization="slowest"),
    "deepmimo": Generator(_deepmimo, "horizontal"),
    "quadriga": Generator(_quadriga, "vertical", polarization="fastest"),
}


def generator_named(name: str | None) -> Generator | None:
    if name is not None and name not in GENERATORS:
        raise InputError(f"Unknown layout {name!r}; use {', '.join(GENERATORS)}.")
    return GENERATORS.get(str(name))
