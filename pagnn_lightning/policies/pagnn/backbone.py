"""PA-GNN: positional attention over the antennas, and dot-product attention over the users."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.layers import (
    Aggregation,
    DotProductAttention,
    EdgeGNN,
    EdgeLayer,
    layer_sizes,
)
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import SubcarrierLine
from pagnn_lightning.radio.directions import PAPER_DIRECTIONS

OutputsFor = Literal["edge", "antenna", "user"]


class PAGNN(EdgeGNN):
    """The paper's network, from real features ``[sample, antenna, user, feature]`` to outputs.

    Args:
        inputs: The number of input features of an edge.
        outputs: The number of features of the result.
        width: The number of features of a hidden edge, C_l.
        layers: The number of layers, N_L, the output layer included.
        outputs_for: Each ``edge``; or each ``antenna`` or ``user``, as the mean of its edges.
        between_users: Whether the layers attend to the other users. If not, each is on its own.
        wideband: Whether there is an axis of subcarriers before the features, which then has a
            positional attention too.
        batch_norm: Normalise the hidden features over the batch.
        gain: As for :class:`PositionalAttention`, like the next three.
        directions: The embedding's M angles. The paper's 128 serve a ULA of up to 40 antennas.
        lag_window: In half-wavelengths along the antennas, and in subcarriers along those.
        embedding: Replaces the paper's along the antennas, where ``lag_window`` then does not hold.
        user_antennas: The number of each user's antennas, which are consecutive on the user axis.
        embedded_users: Give each of that many users an embedding of its own, by its number.

    Example:
        >>> from pagnn_lightning.radio import UniformArray
        >>> gnn = PAGNN(inputs=4, outputs=1, outputs_for="user")
        >>> gnn(torch.randn(100, 16, 8, 4), UniformArray(16)).shape  # [sample, user, feature]
        torch.Size([100, 8, 1])
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int = 32,
        layers: int = 5,
        outputs_for: OutputsFor = "edge",
        between_users: bool = True,
        wideband: bool = False,
        batch_norm: bool = True,
        gain: float = 1 / 16,
        directions: int = PAPER_DIRECTIONS,
        lag_window: int | None = None,
        embedding: Embedding | None = None,
        user_antennas: int = 1,
        embedded_users: int = 0,
    ) -> None:
        super().__init__()
        self.outputs_for = checked_outputs_for(outputs_for)
        if not between_users and (user_antennas > 1 or embedded_users):
            raise InputError("user_antennas and embedded_users need the attention between_users.")
        antenna_window = None if wideband and embedding else lag_window
        for before, after, hidden in layer_sizes(inputs, width, layers, outputs):
            # Only with attention over the users is there an f_P, which may widen the messages.
            messages = max(before, after) if between_users else None
            features = before if messages is None else messages
            aggregations: dict[str, Aggregation | None] = {
                "antennas": PositionalAttention(
                    features, gain, directions, antenna_window, embedding
                ),
                "users": None,
            }
            if between_users:
                aggregations["users"] = UserAttention(
                    before, features, user_antennas, embedded_users
                )
            if wideband:
                attention = PositionalAttention(features, gain, directions, lag_window)
                aggregations["subcarriers"] = AlongSubcarriers(attention)
            self.append(EdgeLayer(before, after, aggregations, messages, hidden, batch_norm))

    def forward(self, features: Tensor, array: AntennaArray) -> Tensor:  # type: ignore[override]
        return pooled(super().forward(features, antennas=array), self.outputs_for)


class UserAttention(DotProductAttention):
    """The attention over users, with two optional extensions that the paper suggests.

    With several antennas a user, it adds an attention among them, and a weight for each lag between
    them. With an embedding along the users, it adds a weight for each pair of users.
    """

    def __init__(self, inputs: int, messages: int, user_antennas: int, embedded_users: int) -> None:
        super().__init__(inputs, messages)
        self.user_antennas, self.embedded_users = user_antennas, embedded_users
        if user_antennas > 1:
            self.within = DotProductAttention(inputs, messages)
            self.lags = nn.Parameter(torch.zeros(messages, 2 * user_antennas - 1))
        if embedded_users:
            ports = embedded_users * user_antennas
            self.pairs = nn.Parameter(torch.zeros(messages, ports, ports))

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        sums = super().forward(messages, array, dim, edges)
        messages, edges = messages.movedim(dim, 2), edges.movedim(dim, 2)
        if self.user_antennas > 1:
            sums = sums + self._within_users(messages, edges).movedim(2, dim)
        if self.embedded_users:
            sums = sums + _weighted_sums(self.pairs, messages).movedim(2, dim)
        return sums

    def _within_users(self, messages: Tensor, edges: Tensor) -> Tensor:
        def by_user(values: Tensor) -> Tensor:  # [feature, sample × user, user's antenna, ...]
            return values.unflatten(2, (-1, self.user_antennas)).flatten(1, 2)

        places = torch.arange(self.user_antennas, device=edges.device)
        by_lag = _weighted_sums(self.lags[:, places[:, None] - places], by_user(messages))
        attended = self.within(by_user(messages), None, 2, by_user(edges))
        return (attended + by_lag).reshape(messages.shape)


class AlongSubcarriers(Aggregation):
    """Runs a positional attention along evenly spaced subcarriers, however many they are."""

    def __init__(self, aggregation: PositionalAttention) -> None:
        super().__init__()
        self.aggregation = aggregation

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        return self.aggregation(messages, SubcarrierLine(messages.shape[dim]), dim)


def _weighted_sums(weights: Tensor, messages: Tensor) -> Tensor:
    """``[feature, place, place]`` times ``[feature, sample, place, ...]``."""
    return (weights[:, None] @ messages.flatten(3)).view(messages.shape)


def checked_outputs_for(outputs_for: OutputsFor) -> OutputsFor:
    if outputs_for not in get_args(OutputsFor):
        raise InputError(f"outputs_for must be edge, antenna or user, but is {outputs_for}.")
    return outputs_for


def pooled(edges: Tensor, outputs_for: OutputsFor) -> Tensor:
    """``[sample, antenna, user, ...]`` as it is, or its mean over the users or the antennas."""
    if outputs_for == "antenna":
        return edges.mean(2)
    if outputs_for == "user":
        return edges.mean(1)
    return edges
