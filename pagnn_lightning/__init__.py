"""Learn MU-MISO channel estimation and precoding with positional attention."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pagnn_lightning.errors import InputError, OutOfRangeWarning

if TYPE_CHECKING:
    from pagnn_lightning.beam_patterns import plot_beams
    from pagnn_lightning.deploy.served import ServedPolicy as ServedPolicy
    from pagnn_lightning.receiver.api import estimate, load, plan, precode
    from pagnn_lightning.receiver.tracker.channel_tracker import ChannelTracker
    from pagnn_lightning.studies.api import study, study_figure

__version__ = "0.2.0"
__all__ = [
    "ChannelTracker",
    "InputError",
    "OutOfRangeWarning",
    "estimate",
    "load",
    "plan",
    "plot_beams",
    "precode",
    "study",
    "study_figure",
]
_MODULES = {
    **dict.fromkeys(["estimate", "load", "plan", "precode"], "receiver.api"),
    "plot_beams": "beam_patterns",
    "ServedPolicy": "deploy.served",  # Registered models import it from here.
    "ChannelTracker": "receiver.tracker.channel_tracker",
    **dict.fromkeys(["study", "study_figure"], "studies.api"),
}


def __getattr__(name: str) -> Any:
    """Import torch only when a function is used, so that ``pagnn --help`` is instant."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
