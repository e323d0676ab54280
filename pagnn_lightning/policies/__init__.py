"""Every method, learned or not, as a module from received SRS to a decision."""

from pagnn_lightning.policies.adaptive.estimator import AdaptiveEstimator
from pagnn_lightning.policies.adaptive.precoder import AdaptivePrecoder
from pagnn_lightning.policies.base import FROM_DATA, Estimator, Observation, Precoder
from pagnn_lightning.policies.bounds import (
    GenieClustersBound,
    GenieRaysBound,
    PerfectRZFBound,
    PerfectWMMSEBound,
)
from pagnn_lightning.policies.classical import (
    LMMSEEstimator,
    LSEstimator,
    OMPEstimator,
    OutdatedWMMSEPrecoder,
    WienerPrecoder,
)
from pagnn_lightning.policies.cnns import AttentionCNNEstimator, DualCNNEstimator
from pagnn_lightning.policies.gmm import GMMEstimator
from pagnn_lightning.policies.gnns import GNN1D2DPrecoder, GNN2DPrecoder, VanillaGNNEstimator
from pagnn_lightning.policies.pagnn import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.policies.transformers import TransformerEstimator, TransformerPrecoder

__all__ = [
    "FROM_DATA",
    "AdaptiveEstimator",
    "AdaptivePrecoder",
    "AttentionCNNEstimator",
    "DualCNNEstimator",
    "Estimator",
    "GMMEstimator",
    "GNN1D2DPrecoder",
    "GNN2DPrecoder",
    "GenieClustersBound",
    "GenieRaysBound",
    "LMMSEEstimator",
    "LSEstimator",
    "OMPEstimator",
    "Observation",
    "OutdatedWMMSEPrecoder",
    "PAGNNEstimator",
    "PAGNNPrecoder",
    "PerfectRZFBound",
    "PerfectWMMSEBound",
    "Precoder",
    "TransformerEstimator",
    "TransformerPrecoder",
    "VanillaGNNEstimator",
    "WienerPrecoder",
]
