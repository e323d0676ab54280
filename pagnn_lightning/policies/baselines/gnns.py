"""The paper's GNN baselines: PA-GNN's parts without the positional attention."""

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range, check_sizes
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.pagnn.edges import (
    Domain,
    EdgeEstimator,
    EdgePrecoder,
    GroupEdgePrecoder,
    GroupFeatures,
)
from pagnn_lightning.policies.pagnn.layers import (
    DotProductAttention,
    EdgeGNN,
    EdgeLayer,
    MeanAggregation,
    layer_sizes,
)
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis

COORDINATES = 3


def mean_gnn(
    axes: tuple[str, ...], inputs: int, width: int, layers: int, outputs: int, batch_norm: bool
) -> EdgeGNN:
    """A GNN with a mean over each of these axes."""
    means = {axis: MeanAggregation() for axis in axes}
    return EdgeGNN(
        EdgeLayer(before, after, means, hidden=hidden, batch_norm=batch_norm)
        for before, after, hidden in layer_sizes(inputs, width, layers, outputs)
    )


def gnn_2d(inputs: int, width: int, layers: int) -> EdgeGNN:
    """A precoding GNN with a mean over the antennas, and attention over the users."""
    gnn = EdgeGNN()
    for before, after, hidden in layer_sizes(inputs, width, layers, outputs=2):
        messages = max(before, after)
        aggregations = {
            "antennas": MeanAggregation(),
            "users": DotProductAttention(before, messages),
        }
        gnn.append(EdgeLayer(before, after, aggregations, messages, hidden, batch_norm=True))
    return gnn


def append_positions(features: Tensor, array: AntennaArray) -> Tensor:
    """Add each antenna's (x, y, z) to the features of its edges."""
    positions = _scaled_positions(array, features.dtype, features.device)
    by_antenna = features.movedim(Axis.ANTENNA, -2)  # [..., antenna, feature]
    appended = torch.cat([by_antenna, positions.expand(*by_antenna.shape[:-1], -1)], -1)
    return appended.movedim(-2, Axis.ANTENNA)


@constant
def _scaled_positions(array: AntennaArray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``[antenna, 3]``, with each coordinate scaled to [−1, 1]."""
    positions = array.positions()
    centred = positions - positions.mean(0)
    scaled = centred / centred.abs().amax(0).clamp(min=1e-9)
    return scaled.to(device, dtype, non_blocking=True)


def _input_features(subframes: int, input_positions: bool) -> int:
    return 2 * subframes + (COORDINATES if input_positions else 0)


class VanillaGNNEstimator(EdgeEstimator):
    """The paper's GNN baseline for estimation, which knows nothing of the antennas' positions.

    A layer maps each edge's features, their mean over the antennas and their mean over the users.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge.
        layers: The number of layers, the output layer included.
        domain: ``spatial`` for the SRS itself, or ``angular`` for its unitary DFT over the array.
        input_positions: Append the antenna's position to the input: the paper's ablation.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add the SRS to the output. The paper does not.
    """

    method = "vanilla-gnn"
    recipe = Recipe(learning_rate=0.03)
    grid_axes: tuple[str, ...] = ("antennas", "users")

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "spatial",
        input_positions: bool = False,
        batch_norm: bool = False,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(positions=input_positions, angular=domain == "angular", skip=skip)
        self.input_positions = input_positions
        inputs = _input_features(subframes, input_positions)
        self.gnn = mean_gnn(self.grid_axes, inputs, width, layers, 2 * subframes, batch_norm)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        if self.input_positions:
            features = append_positions(features, array)
        return self.gnn(features)


class WidebandVanillaGNNEstimator(VanillaGNNEstimator):
    """:class:`VanillaGNNEstimator` with a mean over the subcarriers too.

    Its arguments are that class's. Its angular domain is that of angles and delays.
    """

    method = "wideband-vanilla-gnn"
    recipe = Recipe(learning_rate=0.03, batch_size=4)
    is_wideband = True
    grid_axes = ("antennas", "users", "subcarriers")

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        input_positions: bool = False,
        batch_norm: bool = False,
        skip: bool = True,
    ) -> None:
        super().__init__(subframes, width, layers, domain, input_positions, batch_norm, skip)


class GNN2DPrecoder(EdgePrecoder):
    """The paper's baseline GNN-2D: PA-GNN with a mean in place of the positional attention.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge.
        layers: The number of layers, the output layer included.
        input_positions: Append the antenna's position to the input: the paper's ablation.
        skip: Add the last subframe's SRS to the output. The paper does not.
    """

    method = "gnn-2d"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        input_positions: bool = False,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(positions=input_positions, skip=skip)
        self.input_positions = input_positions
        self.gnn = gnn_2d(_input_features(subframes, input_positions), width, layers)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        if self.input_positions:
            features = append_positions(features, array)
        return self.gnn(features)


class WidebandGNN2DPrecoder(GroupEdgePrecoder):
    """:class:`WidebandPAGNNPrecoder` with means in place of its positional attentions.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge.
        layers: The number of layers, the output layer included.
        skip: Add the last subframe's SRS to the output.
    """

    method = "wideband-gnn-2d"
    recipe = Recipe(learning_rate=0.01, batch_size=2)

    def __init__(
        self, subframes: int = FROM_DATA, width: int = 32, layers: int = 5, skip: bool = False
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(skip=skip)
        self.gather = GroupFeatures(2 * subframes, width, lambda features: MeanAggregation())
        self.gnn = gnn_2d(self.gather.outputs, width, layers)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features)


class GNN1D2DPrecoder(EdgePrecoder):
    """The paper's baseline GNN-1D2D: a GNN over users that sees all antennas, and then GNN-2D.

    It serves only the number of antennas that it is built for. It is a reconstruction from the
    paper's description. The first GNN's output is appended to the SRS, so GNN-2D loses nothing to
    it.

    Args:
        antennas: The number of antennas, N.
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge.
        layers: The number of layers of GNN-2D, the output layer included.
        user_layers: The number of layers of the first GNN.
        user_width: The number of hidden features of a user in the first GNN.
        skip: Add the last subframe's SRS to the output. The paper does not.
    """

    method = "gnn-1d2d"

    def __init__(
        self,
        antennas: int = FROM_DATA,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        user_layers: int = 2,
        user_width: int = 512,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(skip=skip)
        check_sizes(antennas=antennas)
        check_range("user_layers", user_layers, 1)
        self.antennas = antennas
        edge_features = 2 * subframes
        user_features = edge_features * antennas
        self.user_gnn = mean_gnn(
            ("users",), user_features, user_width, user_layers, user_features, batch_norm=True
        )
        self.gnn = gnn_2d(2 * edge_features, width, layers)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        self.require_size("antennas", self.antennas, array.antennas)
        users = features.movedim(Axis.ANTENNA, -1).flatten(2)  # [sample, user, feature × antenna]
        refined = self.user_gnn(users).unflatten(2, (-1, self.antennas)).movedim(-1, Axis.ANTENNA)
        return self.gnn(torch.cat([features, refined], -1))
