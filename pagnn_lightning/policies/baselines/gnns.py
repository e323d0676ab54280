"""The paper's GNN baselines: PA-GNN's parts without the positional attention."""

import torch
from torch import Tensor

from pagnn_lightning.errors import check_range, check_sizes
from pagnn_lightning.policies.kernel.fused import FusedEdgeGNN
from pagnn_lightning.policies.pagnn.edges import (
    Domain,
    EdgeEstimator,
    EdgePrecoder,
    GroupEdgePrecoder,
)
from pagnn_lightning.policies.pagnn.layers import (
    AntennaMean,
    EdgeGNN,
    GroupFeatures,
    UserAttention,
    UserMean,
    layer_sizes,
)
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.devices import upload


def append_positions(features: Tensor, array: AntennaArray) -> Tensor:
    """Add each antenna's (x, y, z), scaled to [−1, 1], to the features of its edges."""
    positions = array.positions()
    centred = positions - positions.mean(0)
    scaled = upload((centred / centred.abs().amax(0).clamp(min=1e-9)).T, features)
    return torch.cat([features, scaled.expand(*features.shape[1:-1], -1, -1).movedim(-2, 0)])


class VanillaGNNEstimator(EdgeEstimator):
    """Linear maps of an edge, its mean over antennas and its mean over users.

    Args:
        subframes: L_SRS.
        width: Features of a hidden edge.
        layers: Layers, the output layer included.
        domain: Whether the network sees the SRS or its DFT.
        input_positions: Append the antenna's position to the input: the paper's ablation.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add the SRS to the output. The paper does not.
    """

    method = "vanilla-gnn"
    recipe = Recipe(learning_rate=0.03)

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
        sizes = layer_sizes(2 * subframes + 3 * input_positions, width, layers, 2 * subframes)
        self.gnn = EdgeGNN(sizes, AntennaMean, UserMean, batch_norm, self.is_wideband)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        if self.input_positions:
            features = append_positions(features, array)
        return self.gnn(features, array)


class WidebandVanillaGNNEstimator(VanillaGNNEstimator):
    """The vanilla GNN with a mean over subcarriers too. Its angular domain includes the delays."""

    method = "wideband-vanilla-gnn"
    recipe = Recipe(learning_rate=0.03, batch_size=4)
    is_wideband = True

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
    """PA-GNN with a mean over antennas in place of the positional attention.

    Args:
        subframes: L_SRS.
        width: Features of a hidden edge.
        layers: Layers, the output layer included.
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
        sizes = layer_sizes(2 * subframes + 3 * input_positions, width, layers, 2)
        self.gnn = FusedEdgeGNN(sizes, AntennaMean, UserAttention)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        if self.input_positions:
            features = append_positions(features, array)
        return self.gnn(features, array)


class WidebandGNN2DPrecoder(GroupEdgePrecoder):
    """The wideband PA-GNN with means over antennas and subcarriers in place of its attention.

    Args:
        subframes: L_SRS.
        width: Features of a hidden edge.
        layers: Layers, the output layer included.
        skip: Add the last subframe's SRS to the output.
    """

    method = "wideband-gnn-2d"
    recipe = Recipe(learning_rate=0.01, batch_size=2)

    def __init__(
        self, subframes: int = FROM_DATA, width: int = 32, layers: int = 5, skip: bool = False
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(skip=skip)
        self.gather = GroupFeatures(2 * subframes, width, AntennaMean)
        sizes = layer_sizes(self.gather.outputs, width, layers, 2)
        self.gnn = FusedEdgeGNN(sizes, AntennaMean, UserAttention)


class GNN1D2DPrecoder(EdgePrecoder):
    """A GNN over users that sees all antennas at once, then GNN-2D. Tied to its antenna count.

    A reconstruction from the paper's description. The first GNN's output is appended to the
    SRS, so GNN-2D loses nothing to it.

    Args:
        antennas: N.
        subframes: L_SRS.
        width: Features of a hidden edge.
        layers: Layers of GNN-2D, the output layer included.
        user_layers: Layers of the first GNN.
        user_width: Hidden features of a user in the first GNN.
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
        inputs = 2 * subframes
        sizes = layer_sizes(inputs * antennas, user_width, user_layers, inputs * antennas)
        self.user_gnn = EdgeGNN(sizes, None, UserMean)
        sizes = layer_sizes(2 * inputs, width, layers, 2)
        self.gnn = FusedEdgeGNN(sizes, AntennaMean, UserAttention)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        self.require_size("antennas", self.antennas, array.antennas)
        users = features.movedim(-1, 1).flatten(0, 1)[..., None]  # [feature × antenna, ..., 1]
        refined = self.user_gnn(users, array)[..., 0].unflatten(0, (-1, self.antennas))
        return self.gnn(torch.cat([features, refined.movedim(1, -1)]), array)
