"""The update equation of an edge (n, k), on features ``[feature, sample, user, antenna]``.

    d[n, k] ← f_C(d[n, k],  Σₙ′ f_A(EB(n, n′)) ⊙ m[n′, k],  Σₖ′ f_U(k, k′) ⊙ m[n, k′])

with the messages m = f_P(d). The paper's other GNNs replace either sum by a mean, or drop it.
On a wideband link an edge also has a subcarrier, and f_C gets a sum like the first along those.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import SubcarrierLine
from pagnn_lightning.radio.devices import take


class EdgeLayer(nn.Module):
    """One update of every edge.

    Args:
        inputs: Features of an edge before the update.
        outputs: Features after it.
        over_antennas: Builds the antenna aggregation, given a message's features, if any.
        over_users: The user aggregation, or None where users don't interact.
        messages: Features of f_P's output, or None for no f_P.
        hidden: Whether f_C ends in a leaky ReLU.
        batch_norm: Whether batch norm comes before that.
        has_subcarriers: Whether ``over_antennas`` also builds an aggregation over the subcarriers.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        over_antennas: Callable[[int], nn.Module] | None,
        over_users: nn.Module | None,
        messages: int | None,
        hidden: bool,
        batch_norm: bool,
        has_subcarriers: bool = False,
    ) -> None:
        super().__init__()
        self.hidden = hidden
        self.process = EdgeLinear(inputs, messages, bias=False) if messages else nn.Identity()
        self.over_antennas = over_antennas(messages or inputs) if over_antennas else None
        self.over_users = over_users
        self.over_subcarriers = None
        if over_antennas and has_subcarriers:
            self.over_subcarriers = AlongSubcarriers(over_antennas(messages or inputs))
        sums = sum(map(bool, (over_antennas, over_users, self.over_subcarriers)))
        aggregated = (messages or inputs) * sums
        self.combine = EdgeLinear(inputs + aggregated, outputs, bias=not (hidden and batch_norm))
        self.norm = nn.BatchNorm1d(outputs) if hidden and batch_norm else None

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        messages = self.process(edges)
        parts = [edges]
        if self.over_antennas:
            parts.append(self.over_antennas(messages, array))
        if self.over_users:
            parts.append(self.over_users(edges, messages))
        if self.over_subcarriers:
            parts.append(self.over_subcarriers(messages))
        edges = self.combine(*parts)
        if self.norm is None:
            return nn.functional.leaky_relu(edges) if self.hidden else edges
        normalized = self.norm(edges.flatten(1)[None])  # All edges as one long sequence.
        return nn.functional.leaky_relu(normalized, inplace=True).view_as(edges)


class AlongSubcarriers(nn.Module):
    """An aggregation over antennas, run along ``[feature, sample, subcarrier, user, antenna]``."""

    def __init__(self, aggregation: nn.Module) -> None:
        super().__init__()
        self.aggregation = aggregation

    def forward(self, messages: Tensor) -> Tensor:
        rows = messages.movedim(2, -1)
        return self.aggregation(rows, SubcarrierLine(rows.shape[-1])).movedim(-1, 2)


class GroupFeatures(nn.Module):
    """A wideband precoder's input: each edge, beside the sum of its messages along subcarriers.

    Args:
        inputs: Features of an edge.
        width: Features afterwards, if that leaves as many for the sum as there are inputs.
        over_subcarriers: Builds the aggregation, given a message's features.
    """

    def __init__(
        self, inputs: int, width: int, over_subcarriers: Callable[[int], nn.Module]
    ) -> None:
        super().__init__()
        self.outputs = max(width, 2 * inputs)
        self.process = EdgeLinear(inputs, self.outputs - inputs, bias=False)
        self.over_subcarriers = AlongSubcarriers(over_subcarriers(self.outputs - inputs))

    def forward(self, edges: Tensor, centres: Tensor) -> Tensor:
        """Keep the subcarriers at the groups' centres, each as a sample of its own."""
        messages = self.process(edges)
        parts = edges, self.over_subcarriers(messages).expand_as(messages)
        return torch.cat([take(part, 2, centres) for part in parts]).flatten(1, 2)


class UserAttention(nn.Module):
    """Σₖ′ f_U(k, k′) ⊙ m[k′], from the score Σₙ W_Q d[n, k] ⊙ W_K d[n, k′] / N of each feature.

    f_U is tanh(score)/K: the paper gives no normalisation, and a bounded one trains better.
    """

    def __init__(self, inputs: int, features: int) -> None:
        super().__init__()
        self.query = EdgeLinear(inputs, features, bias=False)
        self.key = EdgeLinear(inputs, features, bias=False)

    def forward(self, edges: Tensor, messages: Tensor) -> Tensor:
        users, antennas = edges.shape[-2:]
        score = self.query(edges) @ self.key(edges).mT  # [feature, sample, user, user]
        return ((score / antennas).tanh() / users) @ messages


class PositionalUserAttention(UserAttention):
    """The paper's two remarks: further sums over the user axis, by where its entries lie.

    With several antennas a user, one is an attention among them, plus a weight for each lag
    between them. With an embedding along users, one has a weight for each pair of users.
    """

    def __init__(self, inputs: int, features: int, user_antennas: int, users: int) -> None:
        super().__init__(inputs, features)
        self.user_antennas = user_antennas
        self.within = UserAttention(inputs, features) if user_antennas > 1 else None
        self.lags = (
            nn.Parameter(torch.zeros(features, 2 * user_antennas - 1)) if self.within else None
        )
        ports = users * user_antennas
        self.pairs = nn.Parameter(torch.zeros(features, ports, ports)) if users else None

    def forward(self, edges: Tensor, messages: Tensor) -> Tensor:
        total = super().forward(edges, messages)
        if self.within and self.lags is not None:
            own, theirs = (x.unflatten(2, (-1, self.user_antennas)) for x in (edges, messages))
            places = torch.arange(self.user_antennas, device=edges.device)
            by_lag = self.lags[:, None, None, places[:, None] - places] @ theirs
            total = total + (self.within(own, theirs) + by_lag).flatten(2, 3)
        return total if self.pairs is None else total + self.pairs[:, None] @ messages


class UserMean(nn.Module):
    """Equal weights for all users."""

    def forward(self, edges: Tensor, messages: Tensor) -> Tensor:
        return messages.mean(-2, keepdim=True)


class AntennaMean(nn.Module):
    """Equal weights for all antennas, which makes a layer equivariant to their order."""

    def __init__(self, features: int) -> None:
        super().__init__()

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        return edges.mean(-1, keepdim=True)


class EdgeLinear(nn.Linear):
    """The same linear map of every edge's features."""

    def forward(self, *parts: Tensor) -> Tensor:
        return map_features(self.weight, parts, self.bias)


def map_features(weight: Tensor, parts: Sequence[Tensor], bias: Tensor | None = None) -> Tensor:
    """Map the parts as if concatenated. A part may have axes of length 1, but not the first."""
    weights = weight.split([len(part) for part in parts], dim=1)
    first, shape = parts[0].flatten(1), parts[0].shape[1:]
    total = weights[0] @ first if bias is None else torch.addmm(bias[:, None], weights[0], first)
    for columns, part in zip(weights[1:], parts[1:], strict=True):
        if part.shape[1:] == shape:
            total = torch.addmm(total, columns, part.flatten(1))
        else:
            narrow = (columns @ part.flatten(1)).unflatten(1, part.shape[1:])
            total = (total.unflatten(1, shape) + narrow).flatten(1)
    return total.unflatten(1, shape)


class EdgeGNN(nn.ModuleList):
    """A stack of edge layers. Every GNN of the paper is one, with different aggregations.

    Args:
        sizes: Features of an edge at the input and after each layer.
        over_antennas: Builds a layer's antenna aggregation, given a message's features, if any.
        over_users: ``UserMean``; what builds an attention, which comes with a linear f_P; or None.
        batch_norm: Whether the hidden layers have it.
        has_subcarriers: Whether the layers aggregate subcarriers as they do antennas.
    """

    def __init__(
        self,
        sizes: list[int],
        over_antennas: Callable[[int], nn.Module] | None,
        over_users: Callable[[int, int], UserAttention] | type[UserMean] | None = None,
        batch_norm: bool = True,
        has_subcarriers: bool = False,
    ) -> None:
        super().__init__()
        for depth, (inputs, outputs) in enumerate(pairwise(sizes), start=2):
            messages: int | None = None
            users: nn.Module | None = None
            if over_users is UserMean:
                users = UserMean()
            elif over_users:
                messages = max(inputs, outputs)
                users = over_users(inputs, messages)
            parts = (over_antennas, users, messages)
            hidden = depth < len(sizes)
            self.append(EdgeLayer(inputs, outputs, *parts, hidden, batch_norm, has_subcarriers))

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        for layer in self:
            edges = layer(edges, array)
        return edges


def layer_sizes(inputs: int, width: int, layers: int, outputs: int) -> list[int]:
    """Features at the input and after each of ``layers`` layers."""
    check_positive(width=width, layers=layers)
    return [inputs, *[width] * (layers - 1), outputs]
