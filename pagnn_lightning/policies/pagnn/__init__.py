"""PA-GNN, in reading order.

1. ``layers``: the update equation of an edge.
2. ``attention``: its sum over antennas, weighted by ρ(n, n′) = f_A(EB(n, n′)).
3. ``embedding``: EB(n, n′).
4. ``edges``: from the SRS to edge features, and from those to a decision.
5. ``networks``: the estimator and the precoder.
"""

from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.networks import (
    PAGNNEstimator,
    PAGNNPrecoder,
    WidebandPAGNNEstimator,
    WidebandPAGNNPrecoder,
)

__all__ = [
    "PAGNNEstimator",
    "PAGNNPrecoder",
    "PositionalAttention",
    "WidebandPAGNNEstimator",
    "WidebandPAGNNPrecoder",
]
