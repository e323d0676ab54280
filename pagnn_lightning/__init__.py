"""Learn MU-MISO channel estimation and precoding with positional attention."""

from typing import TYPE_CHECKING, Any

from pagnn_lightning.errors import InputError, OutOfRangeWarning

if TYPE_CHECKING:
    from pagnn_lightning.inference.api import estimate, load, plan, precode
    from pagnn_lightning.inference.tracker.channel_tracker import ChannelTracker

__version__ = "0.2.0"
__all__ = [
    "ChannelTracker",
    "InputError",
    "OutOfRangeWarning",
    "estimate",
    "load",
    "plan",
    "precode",
]


def __getattr__(name: str) -> Any:
    """Import torch only when a function is used, so that ``pagnn --help`` is instant."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pagnn_lightning.inference import api
    from pagnn_lightning.inference.tracker import channel_tracker

    return getattr(channel_tracker if name == "ChannelTracker" else api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
