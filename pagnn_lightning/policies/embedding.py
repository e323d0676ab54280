"""A positional embedding of the user's own, for both PA-GNNs."""

import torch
from torch import Tensor

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.pairs import to_pairs
from pagnn_lightning.radio.arrays import AntennaArray


class Embedding(Configurable):
    """The base of a positional embedding of your own, for either PA-GNN.

    It gives M vectors a₁ … a_M over the antennas, in place of the paper's plane waves. A subclass
    defines :meth:`steering`. PA-GNN takes EB(n, n′) = [a₁[n]·a₁[n′]*, …], of which any channel
    covariance should be a weighted sum. Complex PA-GNN takes the vectors as its beams, and is given
    each one's index.

    Attributes:
        per_antenna: M/N, the vectors per antenna for complex PA-GNN. PA-GNN has M = ``directions``.

    Example:
        Waves from within 30° of broadside:

        >>> class Sector(Embedding):
        ...     def steering(self, array, count):
        ...         azimuth = torch.linspace(-1, 1, count) * torch.pi / 6
        ...         return array.steering(azimuth, 0 * azimuth)
    """

    per_antenna = 2

    def steering(self, array: AntennaArray, count: int) -> Tensor:
        """The embedding's vectors for an array.

        The result is cached and gets no gradient, so it must be the same on every call.

        Args:
            array: The antennas' geometry.
            count: The number of vectors that the network wants, M.

        Returns:
            Complex ``[count, antenna]``, with finite entries of a magnitude of about 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define steering.")


def vectors_of(embedding: Embedding, array: AntennaArray, count: int) -> Tensor:
    """The embedding's vectors as complex128 ``[count, antenna]``, after a check of them."""
    vectors = embedding.steering(array, count)
    shape = [count, array.antennas]
    if list(vectors.shape) != shape or not vectors.isfinite().all():
        raise InputError(
            f"{type(embedding).__name__}.steering must return finite values of the shape {shape}, "
            f"but returned the shape {list(vectors.shape)}."
        )
    return vectors.detach().to(torch.complex128)


@constant
def steering_pairs(
    embedding: Embedding, array: AntennaArray, count: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """:func:`vectors_of` as pairs, ``[2, count, antenna]``."""
    return to_pairs(vectors_of(embedding, array, count)).to(device, dtype, non_blocking=True)
