"""Seeded samples of any problem, and the channel sources and data modules of a MU-MISO link.

A *source* draws true channels. A *data module*, such as :class:`EstimationData`
or :class:`PrecodingData`, adds noise to make the sounding reference signal (SRS) from them, and
gives a Lightning trainer its batches. For a problem of another kind, subclass :class:`SampledData`.
A *rank* is one process of a training on several devices.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.channel_files.source import ChannelFile
from pagnn_lightning.data.channels.cdl import CDL
from pagnn_lightning.data.channels.drifting import DriftingPaths
from pagnn_lightning.data.channels.mixed import MixedChannels
from pagnn_lightning.data.channels.modules import EstimationData, PrecodingData
from pagnn_lightning.data.channels.ranges import Ranges
from pagnn_lightning.data.channels.recording import SimulatedRecording
from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.channels.sources import ChannelSource, Rayleigh, SalehValenzuela
from pagnn_lightning.data.channels.urban import Urban
from pagnn_lightning.data.networks.cell_free import CellFreeData
from pagnn_lightning.data.networks.surface import SurfaceData
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import Setting

if TYPE_CHECKING:
    from pagnn_lightning.bridge import SRSFile

__all__ = [
    "CDL",
    "Batch",
    "CellFreeData",
    "ChannelBatch",
    "ChannelFile",
    "ChannelSource",
    "Draws",
    "DriftingPaths",
    "EstimationData",
    "MixedChannels",
    "PrecodingData",
    "Ranges",
    "Rayleigh",
    "SRSFile",
    "SalehValenzuela",
    "SampledData",
    "Setting",
    "SimulatedRecording",
    "Split",
    "SurfaceData",
    "Truth",
    "Urban",
]


def __getattr__(name: str) -> Any:
    """``SRSFile`` needs the receiver, so it is imported only when asked for."""
    if name != "SRSFile":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("pagnn_lightning.bridge"), name)


def load_all_classes() -> None:
    """Import those that are otherwise imported only when they are asked for."""
    import_module("pagnn_lightning.bridge")
