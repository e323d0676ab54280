"""A GNN whose edges lie on a grid, such as antennas × users or transmitters × receivers.

A layer has one aggregation for each axis. For the paper's edge (n, k), with messages m = f_P(d):

    d[n, k] ← f_C(d[n, k],  Σₙ′ f_A(EB(n, n′)) ⊙ m[n′, k],  Σₖ′ f_U(k, k′) ⊙ m[n, k′])

The first sum is a positional attention, and the second a dot-product attention. A mean in place of
either gives the paper's other GNNs.

A network takes ``[sample, *axes, feature]``. Its layers work on ``[feature, sample, *reversed
axes]``, such as ``[feature, sample, user, antenna]``. A linear map of all edges is then one matrix
product, and so is a sum over the antennas.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.radio.arrays import AntennaArray


class Aggregation(nn.Module):
    """The base of what each edge gathers along one axis. A subclass defines ``forward``."""

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        """Combine the messages along one axis. An :class:`EdgeLayer` calls it in each update.

        It must return a real tensor in the shape of the messages, or of length 1 along ``dim``.

        Args:
            messages: Real ``[feature, sample, *reversed axes]``, with the grid's first axis last.
            array: The positions along this axis, if the network was called with any for it.
            dim: The index of this axis in ``messages``, counted from the end.
            edges: The features that the messages were made from, with the same axes.
        """
        raise NotImplementedError


class MeanAggregation(Aggregation):
    """The mean of the messages. The order along the axis does not matter to it."""

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        return messages.mean(dim, keepdim=True)


class MaxAggregation(Aggregation):
    """The largest message, for each feature. The order along the axis does not matter to it."""

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        return messages.amax(dim, keepdim=True)


class DotProductAttention(Aggregation):
    """Attention Σₖ′ f_U(k, k′) ⊙ m[k′] to the messages m along an axis of length K.

    For the edges d, the score of (k, k′) is the mean of W_Q d[k] ⊙ W_K d[k′] over the other axes.
    f_U is tanh(score)/K: the paper gives no normalisation, and a bounded one trains better.

    Args:
        inputs: The number of features of an edge.
        messages: The number of features of a message.
    """

    def __init__(self, inputs: int, messages: int) -> None:
        super().__init__()
        self.query = EdgeLinear(inputs, messages, bias=False)
        self.key = EdgeLinear(inputs, messages, bias=False)

    def forward(
        self, messages: Tensor, array: AntennaArray | None, dim: int, edges: Tensor
    ) -> Tensor:
        shape = messages.movedim(dim, 2).shape

        def as_rows(values: Tensor) -> Tensor:  # [feature, sample, place, the other axes]
            return values.movedim(dim, 2).reshape(*shape[:3], -1)

        query, key = as_rows(self.query(edges)), as_rows(self.key(edges))
        places, others = key.shape[2:]
        score = query @ key.mT / others  # [feature, sample, place, place]
        sums = (score.tanh() / places) @ as_rows(messages)
        return sums.view(shape).movedim(2, dim)


class EdgeLayer(nn.Module):
    """One layer of an :class:`EdgeGNN`: a linear map of each edge and of what it has gathered.

    Args:
        inputs: The number of features of an edge before the update.
        outputs: The number of features after it.
        aggregations: For each axis of the grid in turn, its name and its :class:`Aggregation`. With
            None, the edges along it don't interact. The layer keeps each as ``over_NAME``.
        messages: The width of a linear map f_P from edges to messages. With None there is no map.
        hidden: Whether the layer ends in a leaky ReLU. An output layer does not.
        batch_norm: Whether batch norm comes before that ReLU.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        aggregations: Mapping[str, Aggregation | None],
        messages: int | None = None,
        hidden: bool = True,
        batch_norm: bool = False,
    ) -> None:
        super().__init__()
        check_positive(inputs=inputs, outputs=outputs)
        self.inputs, self.axes, self.hidden = inputs, tuple(aggregations), hidden
        self.process = EdgeLinear(inputs, messages, bias=False) if messages else nn.Identity()
        aggregated = 0
        for axis, aggregation in aggregations.items():
            self.add_module(f"over_{axis}", aggregation)
            if aggregation is not None:
                aggregated += messages or inputs
        has_norm = hidden and batch_norm
        self.combine = EdgeLinear(inputs + aggregated, outputs, bias=not has_norm)
        self.norm = nn.BatchNorm1d(outputs) if has_norm else None

    def forward(self, edges: Tensor, **arrays: AntennaArray) -> Tensor:
        """Update real ``[feature, sample, *reversed axes]``. ``arrays`` are as for the network."""
        messages = self.process(edges)
        parts = [edges]
        for number, axis in enumerate(self.axes):
            aggregation = getattr(self, f"over_{axis}")
            if aggregation is not None:
                dim = -1 - number  # The axes are reversed, so the first one is last.
                parts.append(aggregation(messages, arrays.get(axis), dim, edges))
        edges = self.combine(*parts)
        if self.norm is not None:
            sequence = edges.flatten(1)[None]  # [1, feature, edge]
            edges = self.norm(sequence).view_as(edges)
        return leaky_relu(edges) if self.hidden else edges


class EdgeGNN(nn.ModuleList):
    """A GNN on a grid of edges, such as antennas × users, built from a list of :class:`EdgeLayer`.

    It maps real ``[sample, *axes, feature]`` to the same axes, which may have any lengths.

    Example:
        Transmit powers for K pairs of devices, from the K × K gains between them:

        >>> axes = {"transmitters": MeanAggregation(), "receivers": MaxAggregation()}
        >>> gnn = EdgeGNN([EdgeLayer(2, 32, axes), EdgeLayer(32, 1, axes, hidden=False)])
        >>> gains = torch.rand(100, 20, 20)  # [sample, transmitter, receiver]
        >>> is_own_link = torch.eye(20).expand_as(gains)
        >>> edges = gnn(torch.stack([gains, is_own_link], -1))
        >>> edges[..., 0].diagonal(dim1=1, dim2=2).sigmoid().shape  # [sample, pair]
        torch.Size([100, 20])
    """

    def forward(self, features: Tensor, **arrays: AntennaArray) -> Tensor:
        """Run the layers. ``arrays`` names the array of each axis with a positional attention."""
        first: EdgeLayer = self[0]  # type: ignore[assignment]
        if features.ndim != len(first.axes) + 2 or features.shape[-1] != first.inputs:
            raise InputError(
                f"The network takes [samples, {', '.join(first.axes)}, {first.inputs} features], "
                f"but is given the shape {list(features.shape)}."
            )
        edges = features_first(features)
        for layer in self:
            edges = layer(edges, **arrays)
        return features_last(edges)


class EdgeLinear(nn.Linear):
    """The same linear map of every edge's features, which come first."""

    def forward(self, *parts: Tensor) -> Tensor:
        return map_features(self.weight, parts, self.bias)


def map_features(weight: Tensor, parts: Sequence[Tensor], bias: Tensor | None = None) -> Tensor:
    """Map ``[feature, ...]`` parts as if they were concatenated, without copying them.

    Any part but the first may have axes of length 1, as a mean does.
    """
    weights = weight.split([part.shape[0] for part in parts], dim=1)
    first, shape = parts[0].flatten(1), parts[0].shape[1:]
    total = weights[0] @ first if bias is None else torch.addmm(bias[:, None], weights[0], first)
    for columns, part in zip(weights[1:], parts[1:], strict=True):
        if part.shape[1:] == shape:
            total = torch.addmm(total, columns, part.flatten(1))
        else:
            mapped = (columns @ part.flatten(1)).unflatten(1, part.shape[1:])
            # A sum in place stays in the cache, but on a view its gradient would take a copy.
            add = Tensor.add if total.requires_grad else Tensor.add_
            total = add(total.unflatten(1, shape), mapped).flatten(1)
    return total.unflatten(1, shape)


def features_first(features: Tensor) -> Tensor:
    """``[sample, *axes, feature]`` to ``[feature, sample, *reversed axes]``."""
    axes = range(1, features.ndim - 1)
    return features.permute(-1, 0, *reversed(axes)).contiguous()


def features_last(edges: Tensor) -> Tensor:
    """The inverse of :func:`features_first`."""
    axes = range(2, edges.ndim)
    return edges.permute(1, *reversed(axes), 0)


def layer_sizes(
    inputs: int, width: int, layers: int, outputs: int
) -> Iterator[tuple[int, int, bool]]:
    """For each layer: its inputs, its outputs, and whether it is hidden."""
    check_positive(width=width, layers=layers)
    for _ in range(layers - 1):
        yield inputs, width, True
        inputs = width
    yield inputs, outputs, False
