"""PA-GNN for channel estimation and for end-to-end precoding, as the paper gives it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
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
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.directions import PAPER_DIRECTIONS

Directions = int | Literal["auto"]
WIDEBAND_LAG_WINDOW = 24  # Without a window, a wider band has lags that training never saw.


class Positional(Policy):
    """A policy with positional attention, whose directions may be left to the array.

    Until it meets one it has the paper's number of them. The attention's weights start at zero,
    so changing that number loses nothing.
    """

    def use_directions(self, count: int) -> None:
        layers = self._attention_layers().values()
        if count != PAPER_DIRECTIONS and any(layer.weight.any() for layer in layers):
            count = PAPER_DIRECTIONS  # The weights have been given values by hand.
        if count != PAPER_DIRECTIONS:
            for layer in layers:
                layer.restart_with(count)
        super().use_directions(count)

    def _attention_layers(self) -> dict[str, PositionalAttention]:
        parts = self.named_modules()
        return {name: part for name, part in parts if isinstance(part, PositionalAttention)}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._attention_layers():
            weight = state.get(f"{prefix}{name}.weight")
            if weight is not None and self.has_open_directions():
                self.use_directions(weight.shape[1] // 2)
        super()._load_from_state_dict(state, prefix, *rest)


class PAGNNEstimator(Positional, EdgeEstimator):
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
    recipe = Recipe(learning_rate=0.007)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: Directions = "auto",
        lag_window: int | None = None,
        gain: float = 1 / 16,
        batch_norm: bool = False,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), spatial=domain == "spatial", skip=skip)
        attention = _attention(self, gain, directions, lag_window, embedding)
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
    recipe = Recipe(learning_rate=0.01, batch_size=4)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: Directions = "auto",
        lag_window: int | None = WIDEBAND_LAG_WINDOW,
        gain: float = 1 / 16,
        batch_norm: bool = False,
        skip: bool = True,
        embedding: Embedding | None = None,
    ) -> None:
        attention = directions, lag_window, gain
        super().__init__(subframes, width, layers, domain, *attention, batch_norm, skip, embedding)


class PAGNNPrecoder(Positional, EdgePrecoder):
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
            ``auto`` takes those of the data that sizes it, and 1 treats each antenna as a user.
        embedded_users: Give each of that many users an embedding of its own, by its number.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        domain: Domain = "spatial",
        directions: Directions = "auto",
        lag_window: int | None = None,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
        user_antennas: int | Literal["auto"] = "auto",
        embedded_users: int = 0,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), angular=domain == "angular", skip=skip)
        attention = _attention(self, gain, directions, lag_window, embedding)
        sizes = layer_sizes(2 * subframes, width, layers, 2)
        if user_antennas == "auto":  # It is built before it has met any data.
            user_antennas = 1
        self.know_users(user_antennas, embedded_users)
        by_place = partial(
            PositionalUserAttention, user_antennas=user_antennas, users=embedded_users
        )
        is_plain = user_antennas == 1 and not embedded_users
        self.gnn = FusedEdgeGNN(sizes, attention, UserAttention if is_plain else by_place)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)


class WidebandPAGNNPrecoder(Positional, GroupEdgePrecoder):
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
    recipe = Recipe(learning_rate=0.003, batch_size=2)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        directions: Directions = "auto",
        lag_window: int | None = WIDEBAND_LAG_WINDOW,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(window=bool(lag_window), skip=skip)
        attention = _attention(self, gain, directions, lag_window, embedding)
        self.gather = GroupFeatures(2 * subframes, width, attention)
        sizes = layer_sizes(self.gather.outputs, width, layers, 2)
        self.gnn = FusedEdgeGNN(sizes, attention, UserAttention)


def _attention(
    policy: EdgePolicy,
    gain: float,
    directions: Directions,
    lag_window: int | None,
    own: Embedding | None,
) -> Callable[[int], PositionalAttention]:
    if own and policy.domain != "spatial":
        raise InputError("An embedding describes antennas, so give domain: spatial with it.")
    if own and lag_window and not policy.is_wideband:
        raise InputError("A lag_window fades the paper's embedding, so it excludes another.")
    count = PAPER_DIRECTIONS if directions == "auto" else int(directions)
    return lambda features: PositionalAttention(features, gain, count, lag_window, own)
