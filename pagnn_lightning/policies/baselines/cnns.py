"""The paper's CNN baselines for estimation. They convolve along a ULA, and in 2-D over a UPA."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.pagnn.edges import (
    WIDEBAND_ORDER,
    Domain,
    EdgeEstimator,
    in_domain,
    to_features,
    to_vectors,
)
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform

Network = Callable[[Tensor], Tensor]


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
        """Map ``[feature, sample, user, antenna]``, each user alone."""
        if features.ndim == len(WIDEBAND_ORDER):  # Its image is of subcarriers and ports.
            images = features.permute(1, 3, 0, 2, 4)
            return self.blocks(images.flatten(0, 1)).view(images.shape).permute(2, 0, 3, 1, 4)
        rows = require_uniform(array, "A CNN").rows
        images = features.flatten(1, 2).transpose(0, 1).unflatten(-1, (rows, -1))
        return self.blocks(images).transpose(0, 1).reshape(features.shape)


class AttentionCNNEstimator(EdgeEstimator):
    """A CNN with squeeze-and-excitation after each block (Gao et al., 2021).

    Args:
        subframes: L_SRS.
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features.
        layers: Blocks before the kernel-1 output. The first has kernel 7, the others 5.
        domain: Whether the network sees the SRS or its DFT.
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
        kernels = [7, *[5] * (layers - 1)]
        axes = 2 if self.is_wideband else array_axes
        self.cnn = ArrayCNN(2 * subframes, width, kernels, axes, batch_norm, attention=True)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        self.require_axes(self.array_axes, array)
        return self.cnn(features, array)


class WidebandCNNEstimator(AttentionCNNEstimator):
    """The same CNN in 2-D, over ports and subcarriers or over angles and delays."""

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
        return self.cnn(features, array)


class DualCNNEstimator(EdgeEstimator):
    """A spatial CNN, then an angular one, each with a skip connection (Jiang et al., 2021).

    A reconstruction from the paper's description.

    Args:
        subframes: L_SRS.
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features.
        layers: Hidden layers of each CNN, with kernel 5.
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

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        def in_angles(network: Network, values: Tensor) -> Tensor:
            def of_vectors(angles: Tensor) -> Tensor:
                return to_vectors(network(to_features(angles)))

            return to_features(in_domain("angular", array, of_vectors, to_vectors(values)))

        return self.in_both_domains(features, array, in_angles)

    def in_both_domains(
        self, features: Tensor, array: AntennaArray, in_angles: Callable[[Network, Tensor], Tensor]
    ) -> Tensor:
        """``in_angles`` runs a map of features in the angular domain."""

        def refine(cnn: ArrayCNN, values: Tensor) -> Tensor:
            return values + cnn(values, array) if self.is_residual else cnn(values, array)

        self.require_axes(self.array_axes, array)
        return in_angles(partial(refine, self.angular), refine(self.spatial, features))
