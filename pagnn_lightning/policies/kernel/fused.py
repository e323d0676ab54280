"""An edge GNN with user attention, rearranged for the C kernel."""

from typing import Any

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.kernel import native
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.layers import (
    AntennaMean,
    EdgeGNN,
    EdgeLayer,
    EdgeLinear,
    UserAttention,
)
from pagnn_lightning.radio.arrays import AntennaArray

_KNOWN = (EdgeLayer, EdgeLinear, UserAttention, AntennaMean, PositionalAttention, nn.BatchNorm1d)


class FusedEdgeGNN(EdgeGNN):
    """Gives what :class:`EdgeGNN` gives, by the kernel wherever that serves."""

    def forward(self, edges: Tensor, array: AntennaArray) -> Tensor:
        layers: list[Any] = list(self)
        if not (
            all(_is_as_built(part) for layer in layers for part in layer.modules())
            and native.serves(edges, [layer.process.out_features for layer in layers])
        ):
            return super().forward(edges, array)
        edges = edges.permute(1, 3, 2, 0).contiguous()
        for layer in layers:
            edges = _update(layer, edges, array)
        return edges.permute(3, 0, 2, 1)


def _update(layer: Any, edges: Tensor, array: AntennaArray) -> Tensor:
    """:meth:`EdgeLayer.forward` on ``[sample, antenna, user, feature]``."""
    maps = [layer.process, layer.over_users.query, layer.over_users.key]
    projected = edges @ _as_right_factor(torch.cat([linear.weight for linear in maps]))
    attention = _pair_weights(layer.over_antennas, array).to(edges)
    sums = native.aggregate(projected, attention.expand(-1, -1, layer.process.out_features))
    own, others = layer.combine.weight.split([edges.shape[-1], sums.shape[-1]], dim=1)
    rows = (edges.flatten(0, 2) @ _as_right_factor(own)).addmm_(sums.flatten(0, 2), others.T)
    rows = layer.norm(rows) if layer.norm else rows + layer.combine.bias
    if layer.hidden:
        rows = nn.functional.leaky_relu(rows, inplace=True)
    return rows.unflatten(0, edges.shape[:3])


def _pair_weights(aggregation: nn.Module, array: AntennaArray) -> Tensor:
    """The weights of the sum over antennas, ``[antenna, antenna, feature or 1]``."""
    antennas = array.antennas
    if not isinstance(aggregation, PositionalAttention):
        return torch.full((antennas, antennas, 1), 1 / antennas)
    by_lag = aggregation.lag_filter(array).T.contiguous()
    pairs = by_lag.index_select(0, aggregation.pair_lags(array))
    return pairs.unflatten(0, (antennas, antennas))


def _as_right_factor(weight: Tensor) -> Tensor:
    """Wᵀ, stored narrow side first. So is its gradient, which MKL then finds 8 times as fast."""
    return weight.T.contiguous() if weight.shape[1] < weight.shape[0] else weight.T


def _is_as_built(module: nn.Module) -> bool:
    """This path calls no ``forward``, so it would miss a subclass's, and any hook."""
    hooks = module._forward_hooks or module._forward_pre_hooks or module._backward_hooks
    return type(module) in _KNOWN and not hooks and "forward" not in vars(module)
