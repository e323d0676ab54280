"""Channel sources, the seeded stream of batches, and the data modules."""

from pagnn_lightning.data.cdl import CDL
from pagnn_lightning.data.drifting import DriftingPaths
from pagnn_lightning.data.file import ChannelFile
from pagnn_lightning.data.mixed import MixedChannels
from pagnn_lightning.data.modules import EstimationData, PrecodingData
from pagnn_lightning.data.ranges import Ranges
from pagnn_lightning.data.recording import SimulatedRecording, SRSFile
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource, Rayleigh, SalehValenzuela
from pagnn_lightning.data.stream import Batch
from pagnn_lightning.data.urban import Urban
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.draws import Draws

__all__ = [
    "CDL",
    "Batch",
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
    "Setting",
    "SimulatedRecording",
    "Split",
    "Truth",
    "Urban",
]
