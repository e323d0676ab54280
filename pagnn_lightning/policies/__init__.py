"""Every method, learned or not, as a module from the received SRS to a decision.

A policy is called with an :class:`Observation`, whose sounding reference signal (SRS) is complex
``[sample, antenna, user, subframe]``. On a wideband link, that and each result have a last axis of
subcarriers. The end of a class's name says what it returns:

- An :class:`Estimator` returns the channel, complex in the shape of the SRS.
- A *predictor* is an estimator that returns the one subframe at the observation's ``horizon``. Its
  ``posterior`` gives the error variance too.
- A :class:`Precoder` returns complex ``[sample, antenna, user]``.
- A *bound* is an estimator or a precoder that is also given the true channel.

A network's *edge* is a pair of an antenna and a user. The *robust step* is :func:`.robust_precoder`
on a predicted channel ĥ and its error covariance, with 1.25 times the real downlink noise. For a
group of subcarriers it takes the mean of ĥĥᴴ over them. For users with several antennas it is WMMSE
on ĥ, with a share of the error counted as noise.

A network that takes the argument ``subframes`` serves only that number of them, except that an
estimator built for one takes any number, each alone. On a wideband link, such a network starts from
the SRS interpolated linearly between the sounded subcarriers.

A policy's class attribute ``uses`` is a tuple of these names:

- ``noise_power`` and ``downlink_snr``: it needs the SRS's noise power, and the downlink SNR.
- ``motion``: it predicts beyond the last subframe. ``doppler``: it needs the speed for that.
- ``user_noise_power``, ``user_doppler`` and ``user_downlink_snr``: it takes one for each user.
- ``schedule``: it handles frequency hopping and missed soundings itself.
- ``problem``: it solves for any objective and constraint. ``user_weights``: it obeys those.
- ``streams``: it serves users with several antennas as such, and not each antenna as a user.
- ``srs_covariance``: its ``prior`` is to be the covariance of the whole input.
- ``true_channel``: it is a bound, whose observation is to hold the ``truth``.

.. data:: FROM_DATA

    The default of a constructor's ``antennas``, ``users``, ``subframes`` or ``array_axes``. It
    stands for the data's value. The policy then has no weights until a trainer starts, or until
    it is first called.
"""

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
