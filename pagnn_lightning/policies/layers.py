"""The edge-GNN's update equation and its parts, on ``[feature, sample, user, antenna]``."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive
from pagnn_lightning.policies import kernel
from pagnn_lightning.policies.positional import PositionalAttention
from pagnn_lightning.radio.arrays import AntennaArray


class EdgeLinear(nn.Linear):
    """The same linear map of every edge's features."""

    def forward(self, *parts: Tensor) -> Tensor:
        """Map the parts as if concatenated. A part may have axes of length 1, but not the first."""
        weights = self.weight.split([len(part) for part in parts], dim=1)
        first = parts[0].flatten(1)
        if self.bias is None:
            total = weights[0] @ first
        else:
            total = torch.addmm(self.bias[:, None], weights[0], first)
        shape = parts[0].shape[1:]
        for weight, part in zip(weights[1:], parts[1:], strict=True):
            if part.shape[1:] == shape:
                total = torch.addmm(total, weight, part.flatten(1))
            else:
                narrow = (weight @ part.flatten(1)).unflatten(1, part.shape[1:])
                total = (total.unflatten(1, shape) + narrow).flatten(1)
        return total.unflatten(1, shape)


class AntennaMean(nn.Module):
    """Equal weights for all antennas, which makes a layer equivariant to their order."""

    def pair_weights(self, array: AntennaArray) -> Tensor:
        """The weights as ``[antenna, antenna, 1]``."""
        return torch.full((array.antennas, array.antennas, 1), 1 / array.antennas)

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        return edges.mean(-1, keepdim=True)


class UserMean(nn.Module):
    """Equal weights for all users."""

    def forward(self, edges: Tensor, messages: Tensor) -> Tensor:
        return messages.mean(-2, keepdim=True)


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


class EdgeLayer(nn.Module):
    """d ← f_C(d, aggregate of f_P(d) over antennas, aggregate of f_P(d) over users).

    Args:
        inputs: Features of an edge before the update.
        outputs: Features after it.
        over_antennas: Builds the antenna aggregation, given a message's features, if any.
        over_users: The user aggregation, or None where users don't interact.
        messages: Features of f_P's output, or None for no f_P.
        hidden: Whether batch norm and a leaky ReLU follow.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        over_antennas: Callable[[int], nn.Module] | None,
        over_users: nn.Module | None,
        messages: int | None,
        hidden: bool,
    ) -> None:
        super().__init__()
        self.messages = messages
        self.process = EdgeLinear(inputs, messages, bias=False) if messages else nn.Identity()
        self.over_antennas = over_antennas(messages or inputs) if over_antennas else None
        self.over_users = over_users
        aggregated = (messages or inputs) * (bool(over_antennas) + bool(over_users))
        self.combine = EdgeLinear(inputs + aggregated, outputs, bias=not hidden)
        self.norm = nn.BatchNorm1d(outputs) if hidden else None

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        messages = self.process(edges)
        parts = [edges]
        if self.over_antennas:
            parts.append(self.over_antennas(messages, array))
        if self.over_users:
            parts.append(self.over_users(edges, messages))
        edges = self.combine(*parts)
        if self.norm is None:
            return edges
        normalized = self.norm(edges.flatten(1)[None])  # All edges as one long sequence.
        return nn.functional.leaky_relu(normalized, inplace=True).view_as(edges)

    def forward_fused(self, edges: Tensor, array: AntennaArray) -> Tensor:
        """The same with user attention, by the kernel, on ``[sample, antenna, user, feature]``."""
        parts: Any = self  # Only this kind of layer has all of them.
        maps = [parts.process, parts.over_users.query, parts.over_users.key]
        projected = edges @ _as_right_factor(torch.cat([linear.weight for linear in maps]))
        attention = parts.over_antennas.pair_weights(array).to(edges).expand(-1, -1, self.messages)
        sums = kernel.aggregate(projected, attention).flatten(0, 2)
        own, others = self.combine.weight.split([edges.shape[-1], sums.shape[-1]], dim=1)
        rows = (edges.flatten(0, 2) @ _as_right_factor(own)).addmm_(sums, others.T)
        if self.norm is None:
            rows = rows + self.combine.bias
        else:
            rows = nn.functional.leaky_relu(self.norm(rows), inplace=True)
        return rows.unflatten(0, edges.shape[:3])


def _as_right_factor(weight: Tensor) -> Tensor:
    """Wᵀ, stored narrow side first. So is its gradient, which MKL then finds 8 times as fast."""
    return weight.T.contiguous() if weight.shape[1] < weight.shape[0] else weight.T


class EdgeGNN(nn.ModuleList):
    """A stack of edge layers. Every GNN of the paper is one, with different aggregations.

    Args:
        sizes: Features of an edge at the input and after each layer.
        over_antennas: Builds a layer's antenna aggregation, given a message's features, if any.
        over_users: ``UserAttention``, which comes with a linear f_P, ``UserMean``, or None.
    """

    def __init__(
        self,
        sizes: list[int],
        over_antennas: Callable[[int], nn.Module] | None,
        over_users: type[UserAttention] | type[UserMean] | None = None,
    ) -> None:
        super().__init__()
        self._can_fuse = over_users is UserAttention and over_antennas is not None
        for depth, (inputs, outputs) in enumerate(pairwise(sizes), start=2):
            messages: int | None = None
            users: nn.Module | None = None
            if over_users is UserAttention:
                messages = max(inputs, outputs)
                users = UserAttention(inputs, messages)
            elif over_users is UserMean:
                users = UserMean()
            hidden = depth < len(sizes)
            self.append(EdgeLayer(inputs, outputs, over_antennas, users, messages, hidden))

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        layers: list[Any] = list(self)
        if (
            self._can_fuse
            and all(_is_as_built(part) for layer in layers for part in layer.modules())
            and kernel.serves(edges, [layer.messages for layer in layers])
        ):
            edges = edges.permute(1, 3, 2, 0).contiguous()
            for layer in layers:
                edges = layer.forward_fused(edges, array)
            return edges.permute(3, 0, 2, 1)
        for layer in layers:
            edges = layer(edges, array)
        return edges


def _is_as_built(module: nn.Module) -> bool:
    """The fused path calls no ``forward``, so it would miss a subclass's, and any hook."""
    own = (EdgeLayer, EdgeLinear, UserAttention, AntennaMean, PositionalAttention, nn.BatchNorm1d)
    hooks = module._forward_hooks or module._forward_pre_hooks or module._backward_hooks
    return type(module) in own and not hooks and "forward" not in vars(module)


def layer_sizes(inputs: int, width: int, layers: int, outputs: int) -> list[int]:
    """Features at the input and after each of ``layers`` layers."""
    check_positive(width=width, layers=layers)
    return [inputs, *[width] * (layers - 1), outputs]


def antenna_mean(features: int) -> nn.Module:
    """The antenna aggregation of a GNN with no positional attention."""
    return AntennaMean()
