"""Every method, learned or not, as a module from received SRS to a decision."""

from pagnn_lightning.policies.adaptive.estimator import AdaptiveEstimator
from pagnn_lightning.policies.adaptive.predictor import AdaptivePrecoder, AdaptivePredictor
from pagnn_lightning.policies.adaptive.spectral import SpectralPrecoder, SpectralPredictor
from pagnn_lightning.policies.adaptive.wideband import WidebandAdaptiveEstimator
from pagnn_lightning.policies.adaptive.wideband_predictor import (
    WidebandAdaptivePrecoder,
    WidebandAdaptivePredictor,
)
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.baselines.cnns import (
    AttentionCNNEstimator,
    DualCNNEstimator,
    WidebandCNNEstimator,
)
from pagnn_lightning.policies.baselines.gnns import (
    GNN1D2DPrecoder,
    GNN2DPrecoder,
    VanillaGNNEstimator,
    WidebandGNN2DPrecoder,
    WidebandVanillaGNNEstimator,
)
from pagnn_lightning.policies.baselines.transformers import (
    TransformerEstimator,
    TransformerPrecoder,
)
from pagnn_lightning.policies.classical.bounds import (
    GenieClustersBound,
    GenieRaysBound,
    PerfectGroupBound,
    PerfectRZFBound,
    PerfectWMMSEBound,
)
from pagnn_lightning.policies.classical.cell_free import (
    CentralRZFPrecoder,
    LocalPrecoder,
    PerfectSitesBound,
    RobustSitesPrecoder,
)
from pagnn_lightning.policies.classical.estimators import (
    LMMSEEstimator,
    LSEstimator,
    OMPEstimator,
    SampleLMMSEEstimator,
)
from pagnn_lightning.policies.classical.gmm import GMMEstimator
from pagnn_lightning.policies.classical.precoders import (
    AutoregressivePrecoder,
    OutdatedRZFPrecoder,
    OutdatedWMMSEPrecoder,
    RZFPrecoder,
    WidebandWienerPrecoder,
    WienerPrecoder,
    WMMSEPrecoder,
)
from pagnn_lightning.policies.classical.predictors import (
    AutoregressivePredictor,
    WidebandWienerPredictor,
    WienerPredictor,
)
from pagnn_lightning.policies.classical.schedulers import (
    BlockDiagonalPrecoder,
    GreedyRZFPrecoder,
    GroupWMMSEPrecoder,
)
from pagnn_lightning.policies.classical.wideband import (
    CellLMMSEEstimator,
    ThresholdEstimator,
    UserLMMSEEstimator,
)
from pagnn_lightning.policies.complex_pagnn.backbone import ComplexPAGNN
from pagnn_lightning.policies.complex_pagnn.cell_free import CellFreePAGNNPrecoder
from pagnn_lightning.policies.complex_pagnn.policies import (
    ComplexPAGNNEstimator,
    ComplexPAGNNPrecoder,
    WidebandComplexPAGNNEstimator,
    WidebandComplexPAGNNPrecoder,
)
from pagnn_lightning.policies.complex_pagnn.surface import SurfacePAGNNEstimator
from pagnn_lightning.policies.decision import Decision
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.backbone import PAGNN
from pagnn_lightning.policies.pagnn.layers import (
    Aggregation,
    DotProductAttention,
    EdgeGNN,
    EdgeLayer,
    MaxAggregation,
    MeanAggregation,
)
from pagnn_lightning.policies.pagnn.policies import (
    PAGNNEstimator,
    PAGNNPrecoder,
    WidebandPAGNNEstimator,
    WidebandPAGNNPrecoder,
)
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.policies.reports.base import FeedbackLink, Report
from pagnn_lightning.policies.reports.beams import BeamReport
from pagnn_lightning.policies.reports.codebook import CodebookReport
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.surface import (
    AlternatingPrecoder,
    PerfectSurfaceBound,
    SurfacePrecoder,
)
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.policies.two_stage import TwoStagePrecoder

__all__ = [
    "FROM_DATA",
    "PAGNN",
    "AdaptiveEstimator",
    "AdaptivePrecoder",
    "AdaptivePredictor",
    "Aggregation",
    "AlternatingPrecoder",
    "AttentionCNNEstimator",
    "AutoregressivePrecoder",
    "AutoregressivePredictor",
    "BeamReport",
    "BlockDiagonalPrecoder",
    "CellFreePAGNNPrecoder",
    "CellLMMSEEstimator",
    "CentralRZFPrecoder",
    "CodebookReport",
    "ComplexPAGNN",
    "ComplexPAGNNEstimator",
    "ComplexPAGNNPrecoder",
    "Decision",
    "DotProductAttention",
    "DualCNNEstimator",
    "EdgeGNN",
    "EdgeLayer",
    "Embedding",
    "Estimate",
    "Estimator",
    "FeedbackLink",
    "GMMEstimator",
    "GNN1D2DPrecoder",
    "GNN2DPrecoder",
    "GenieClustersBound",
    "GenieRaysBound",
    "GreedyRZFPrecoder",
    "GroupWMMSEPrecoder",
    "LMMSEEstimator",
    "LSEstimator",
    "LocalPrecoder",
    "MaxAggregation",
    "MeanAggregation",
    "OMPEstimator",
    "Observation",
    "OutdatedRZFPrecoder",
    "OutdatedWMMSEPrecoder",
    "PAGNNEstimator",
    "PAGNNPrecoder",
    "PerfectGroupBound",
    "PerfectRZFBound",
    "PerfectSitesBound",
    "PerfectSurfaceBound",
    "PerfectWMMSEBound",
    "Policy",
    "PositionalAttention",
    "Precoder",
    "Prediction",
    "RZFPrecoder",
    "Recipe",
    "Report",
    "RobustSitesPrecoder",
    "SampleLMMSEEstimator",
    "SpectralPrecoder",
    "SpectralPredictor",
    "SurfacePAGNNEstimator",
    "SurfacePrecoder",
    "ThresholdEstimator",
    "TransformerEstimator",
    "TransformerPrecoder",
    "TwoStagePrecoder",
    "UserLMMSEEstimator",
    "VanillaGNNEstimator",
    "WMMSEPrecoder",
    "WidebandAdaptiveEstimator",
    "WidebandAdaptivePrecoder",
    "WidebandAdaptivePredictor",
    "WidebandCNNEstimator",
    "WidebandComplexPAGNNEstimator",
    "WidebandComplexPAGNNPrecoder",
    "WidebandGNN2DPrecoder",
    "WidebandPAGNNEstimator",
    "WidebandPAGNNPrecoder",
    "WidebandVanillaGNNEstimator",
    "WidebandWienerPrecoder",
    "WidebandWienerPredictor",
    "WienerPrecoder",
    "WienerPredictor",
]
