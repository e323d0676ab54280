"""The paper's CNN baselines for estimation. They convolve along a ULA, and in 2-D over a UPA."""

from itertools import pairwise

from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.pagnn.edges import (
    Domain,
    EdgeEstimator,
    from_features,
    in_angles,
    to_features,
)
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform


class SqueezeExcitation(nn.Module):
    """Scale each feature by a gate computed from all the features' means."""

    def __init__(self, width: int) -> None:
        super().__init__()
        narrow = max(width // 2, 1)
        self.gate = nn.Sequential(
            nn.Linear(width, narrow), nn.ReLU(), nn.Linear(narrow, width), nn.Sigmoid()
        )

    def forward(self, images: Tensor) -> Tensor:
        return images * self.gate(images.mean((2, 3)))[..., None, None]


class ArrayCNN(nn.Module):
    """Blocks of convolution, batch norm and ReLU over the array, then a kernel-1 output."""

    def __init__(
        self,
        features: int,
        width: int,
        kernels: list[int],
        array_axes: int,
        batch_norm: bool,
        attention: bool = False,
    ) -> None:
        super().__init__()
        check_positive(width=width)
        check_range("array_axes", array_axes, 1, 2)
        self.blocks = nn.Sequential()
        sizes = pairwise([features, *[width] * len(kernels)])
        for (inputs, outputs), kernel in zip(sizes, kernels, strict=True):
            shape = (kernel if array_axes == 2 else 1, kernel)
            convolution = nn.Conv2d(inputs, outputs, shape, padding="same", bias=not batch_norm)
            norm = nn.BatchNorm2d(outputs) if batch_norm else nn.Identity()
            self.blocks.extend([convolution, norm, nn.ReLU(inplace=True)])
            if attention:
                self.blocks.append(SqueezeExcitation(outputs))
        self.blocks.append(nn.Conv2d(width, features, 1))

    def forward(self, features: Tensor, array: AntennaArray) -> Tensor:
        """Map ``[sample, antenna, user, feature]``. Each user is an image of the array."""
        rows = require_uniform(array, "A CNN").rows
        images = features.movedim(1, -1).unflatten(-1, (rows, -1))
        return self.on_images(images).flatten(-2).movedim(-1, 1)

    def on_images(self, images: Tensor) -> Tensor:
        """Map ``[sample, user, feature, row, column]``."""
        return self.blocks(images.flatten(0, 1).contiguous()).view(images.shape)


class AttentionCNNEstimator(EdgeEstimator):
    """A CNN with squeeze-and-excitation after each block (Gao et al., 2021).

    It convolves along a ULA, or with square kernels over a UPA, and takes each user alone.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        array_axes: The kind of array that it serves: 1 for a ULA, 2 for a UPA.
        width: The number of hidden features.
        layers: The number of blocks before the output layer, whose kernel is 1. The first block's
            kernel is 7, and the others' is 5.
        domain: ``spatial`` for the SRS itself, or ``angular`` for its unitary DFT over the array.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add the SRS to the output. The paper does not.
    """

    method = "cnn-attention"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        array_axes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "spatial",
        batch_norm: bool = False,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(angular=domain == "angular", skip=skip)
        check_positive(layers=layers)
        self.array_axes = array_axes
        kernels = [7] + [5] * (layers - 1)
        image_axes = 2 if self.is_wideband else array_axes
        self.cnn = ArrayCNN(2 * subframes, width, kernels, image_axes, batch_norm, attention=True)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        self.require_axes(self.array_axes, array)
        return self.cnn(features, array)


class WidebandCNNEstimator(AttentionCNNEstimator):
    """:class:`AttentionCNNEstimator` in 2-D, over antennas and subcarriers or angles and delays.

    Its arguments are that class's.
    """

    method = "wideband-cnn-attention"
    recipe = Recipe(learning_rate=0.003, batch_size=4)
    is_wideband = True

    def __init__(
        self,
        subframes: int = FROM_DATA,
        array_axes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        batch_norm: bool = False,
        skip: bool = True,
    ) -> None:
        super().__init__(subframes, array_axes, width, layers, domain, batch_norm, skip)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        images = features.permute(0, 2, 4, 3, 1)  # [sample, user, feature, subcarrier, port]
        return self.cnn.on_images(images).permute(0, 4, 1, 3, 2)


class DualCNNEstimator(EdgeEstimator):
    """A spatial CNN, then an angular one, each with a skip connection (Jiang et al., 2021).

    A reconstruction from the paper's description.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        array_axes: The kind of array that it serves: 1 for a ULA, 2 for a UPA.
        width: The number of hidden features.
        layers: The number of hidden layers of each CNN, with a kernel of 5.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add each CNN's input to its output. It is on, as part of this network's design.
    """

    method = "dual-cnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        array_axes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        batch_norm: bool = False,
        skip: bool = True,
    ) -> None:
        super().__init__(subframes)
        self.name_variant(no_skip=not skip)
        self.is_residual = skip
        check_positive(layers=layers)
        self.array_axes = array_axes
        self.spatial = ArrayCNN(2 * subframes, width, [5] * layers, array_axes, batch_norm)
        self.angular = ArrayCNN(2 * subframes, width, [5] * layers, array_axes, batch_norm)

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        array = observation.array
        self.require_axes(self.array_axes, array)

        def refined(cnn: ArrayCNN, pairs: Tensor) -> Tensor:
            output = from_features(cnn(to_features(pairs), array))
            return pairs + output if self.is_residual else output

        spatial = refined(self.spatial, srs)
        return in_angles(lambda angles: refined(self.angular, angles), spatial, array)
