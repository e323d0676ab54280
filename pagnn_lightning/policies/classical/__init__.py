"""Methods with no gradients to follow, as thin wrappers of the solvers."""

from pagnn_lightning.policies.classical.estimators import (
    LMMSEEstimator,
    LSEstimator,
    OMPEstimator,
    SampleLMMSEEstimator,
)
from pagnn_lightning.policies.classical.precoders import (
    OutdatedWMMSEPrecoder,
    WienerPrecoder,
    WMMSEPrecoder,
)

__all__ = [
    "LMMSEEstimator",
    "LSEstimator",
    "OMPEstimator",
    "OutdatedWMMSEPrecoder",
    "SampleLMMSEEstimator",
    "WMMSEPrecoder",
    "WienerPrecoder",
]
