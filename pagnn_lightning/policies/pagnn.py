"""PA-GNN for channel estimation and for end-to-end precoding, as the paper gives it."""

from functools import partial

from torch import Tensor

from pagnn_lightning.policies.base import FROM_DATA
from pagnn_lightning.policies.edges import Domain, EdgeEstimator, EdgePrecoder
from pagnn_lightning.policies.layers import EdgeGNN, UserAttention, layer_sizes
from pagnn_lightning.policies.positional import PositionalAttention
from pagnn_lightning.radio.arrays import AntennaArray

# f_A's gain, chosen on validation data. Estimation sums over more antennas, so it needs less.
ESTIMATION_GAIN, PRECODING_GAIN = 1 / 64, 1 / 16


class PAGNNEstimator(EdgeEstimator):
    """PA-GNN with positional attention over antennas. Each user is estimated alone.

    Args:
        subframes: L_SRS.
        width: C_l, the features of a hidden edge.
        layers: N_L, the output layer included.
        domain: Whether the network sees the SRS or its DFT.
        directions: M, the angles that the embedding samples.
        lag_window: Fade the attention to zero at this many half-wavelengths.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: int = 128,
        lag_window: int | None = None,
    ) -> None:
        super().__init__(subframes, domain)
        attention = partial(
            PositionalAttention, gain=ESTIMATION_GAIN, directions=directions, lag_window=lag_window
        )
        self.name_variant(window=bool(lag_window), spatial=domain == "spatial")
        self.gnn = EdgeGNN(layer_sizes(2 * subframes, width, layers, 2 * subframes), attention)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)


class PAGNNPrecoder(EdgePrecoder):
    """PA-GNN with positional attention over antennas and dot-product attention over users.

    Args:
        subframes: L_SRS.
        width: C_l, the features of a hidden edge.
        layers: N_L, the output layer included.
        domain: Whether the network sees the SRS or its DFT.
        directions: M, the angles that the embedding samples.
        lag_window: Fade the attention to zero at this many half-wavelengths.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        domain: Domain = "spatial",
        directions: int = 128,
        lag_window: int | None = None,
    ) -> None:
        super().__init__(subframes, domain)
        attention = partial(
            PositionalAttention, gain=PRECODING_GAIN, directions=directions, lag_window=lag_window
        )
        self.name_variant(window=bool(lag_window), angular=domain == "angular")
        self.gnn = EdgeGNN(layer_sizes(2 * subframes, width, layers, 2), attention, UserAttention)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)
