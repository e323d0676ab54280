"""PA-GNN for channel estimation and for end-to-end precoding, as the paper gives it."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import FROM_DATA
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.kernel.fused import FusedEdgeGNN
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.edges import (
    Domain,
    EdgeEstimator,
    EdgePolicy,
    EdgePrecoder,
    GroupEdgePrecoder,
)
from pagnn_lightning.policies.pagnn.layers import (
    EdgeGNN,
    GroupFeatures,
    PositionalUserAttention,
    UserAttention,
    layer_sizes,
)
from pagnn_lightning.radio.arrays import AntennaArray


class PAGNNEstimator(EdgeEstimator):
    """PA-GNN with positional attention over antennas. Each user is estimated alone.

    Args:
        subframes: L_SRS.
        width: C_l, the features of a hidden edge.
        layers: N_L, the output layer included.
        domain: Whether the network sees the SRS or its DFT.
        directions: M, the angles that the embedding samples. ``auto`` takes enough for the
            array. The paper's 128 alias on a ULA of more than 40 antennas.
        lag_window: Fade the attention to zero at this many half-wavelengths.
        gain: A constant factor on f_A, which sets how fast it learns beside the other weights.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add the SRS to the output. The paper does not.
        embedding: Replaces the paper's along the antennas, in the spatial domain.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: int | Literal["auto"] = 128,
        lag_window: int | None = None,
        gain: float = 1 / 64,
        batch_norm: bool = True,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), spatial=domain == "spatial", skip=skip)
        attention = _attention(self, gain, int(directions), lag_window, embedding)
        sizes = layer_sizes(2 * subframes, width, layers, 2 * subframes)
        self.gnn = EdgeGNN(
            sizes, attention, batch_norm=batch_norm, has_subcarriers=self.is_wideband
        )

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)


class WidebandPAGNNEstimator(PAGNNEstimator):
    """PA-GNN with positional attention over ports and over subcarriers.

    Its angular domain is that of angles and delays. ``directions`` and ``lag_window`` hold along
    both, with a subcarrier counted as half a wavelength.
    """

    method = "wideband-pagnn"
    is_wideband = True


class PAGNNPrecoder(EdgePrecoder):
    """PA-GNN with positional attention over antennas and dot-product attention over users.

    Args:
        subframes: L_SRS.
        width: C_l, the features of a hidden edge.
        layers: N_L, the output layer included.
        domain: Whether the network sees the SRS or its DFT.
        directions: M, the angles that the embedding samples. ``auto`` takes enough for the
            array. The paper's 128 alias on a ULA of more than 40 antennas.
        lag_window: Fade the attention to zero at this many half-wavelengths.
        gain: A constant factor on f_A, which sets how fast it learns beside the other weights.
        skip: Add the last subframe's SRS to the output. The paper does not.
        embedding: Replaces the paper's along the antennas, in the spatial domain.
        user_antennas: Those of each user, among which each layer then has a second attention.
        embedded_users: Give each of that many users an embedding of its own, by its number.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        domain: Domain = "spatial",
        directions: int | Literal["auto"] = 128,
        lag_window: int | None = None,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
        user_antennas: int = 1,
        embedded_users: int = 0,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), angular=domain == "angular", skip=skip)
        attention = _attention(self, gain, int(directions), lag_window, embedding)
        sizes = layer_sizes(2 * subframes, width, layers, 2)
        self.know_users(user_antennas, embedded_users)
        by_place = partial(
            PositionalUserAttention, user_antennas=user_antennas, users=embedded_users
        )
        is_plain = user_antennas == 1 and not embedded_users
        self.gnn = FusedEdgeGNN(sizes, attention, UserAttention if is_plain else by_place)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)


class WidebandPAGNNPrecoder(GroupEdgePrecoder):
    """Positional attention along the subcarriers, and then PA-GNN for each group of them.

    Args:
        subframes: L_SRS.
        width: C_l, the features of a hidden edge.
        layers: N_L, the output layer included.
        directions: M, along the ports and the subcarriers. ``auto`` takes enough for both.
        lag_window: Fade the attention to zero at this many half-wavelengths, or subcarriers.
        gain: A constant factor on f_A, which sets how fast it learns beside the other weights.
        skip: Add the last subframe's SRS to the output.
        embedding: Replaces the paper's along the antennas.
    """

    method = "wideband-pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        directions: int | Literal["auto"] = "auto",
        lag_window: int | None = None,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(window=bool(lag_window), skip=skip)
        attention = _attention(self, gain, int(directions), lag_window, embedding)
        self.gather = GroupFeatures(2 * subframes, width, attention)
        sizes = layer_sizes(self.gather.outputs, width, layers, 2)
        self.gnn = FusedEdgeGNN(sizes, attention, UserAttention)


def _attention(
    policy: EdgePolicy, gain: float, directions: int, lag_window: int | None, own: Embedding | None
) -> Callable[[int], PositionalAttention]:
    if own and policy.domain != "spatial":
        raise InputError("An embedding describes antennas, so give domain: spatial with it.")
    return lambda features: PositionalAttention(features, gain, directions, lag_window, own)
