"""The paper's Transformer baselines: an encoder whose tokens are antennas."""

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError, check_positive, check_sizes
from pagnn_lightning.policies.pagnn.edges import Domain, EdgeEstimator, EdgePrecoder
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.devices import upload


def sinusoids(tokens: int, width: int) -> Tensor:
    """The positional encoding of Vaswani et al., ``[token, width]``."""
    radians_per_token = 10_000 ** (-torch.arange(0, width, 2) / width)
    phase = torch.arange(tokens)[:, None] * radians_per_token
    return torch.stack([phase.sin(), phase.cos()], -1).flatten(1)[:, :width]


class AntennaEncoder(nn.Module):
    """A pre-norm Transformer encoder between two linear maps, on ``[batch, antenna, feature]``."""

    def __init__(
        self, inputs: int, outputs: int, width: int, layers: int, heads: int, positions: bool
    ) -> None:
        super().__init__()
        check_positive(width=width, layers=layers, heads=heads)
        if width % heads:
            raise InputError(f"width must be a multiple of heads, but they are {width}, {heads}.")
        self.positions = positions
        self.embed = nn.Linear(inputs, width)
        self.layers = nn.Sequential()
        for _ in range(layers):
            self.layers.append(
                nn.TransformerEncoderLayer(
                    width, heads, 4 * width, dropout=0.0, batch_first=True, norm_first=True
                )
            )
        self.output = nn.Linear(width, outputs)

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.embed(tokens)
        if self.positions:
            hidden = hidden + upload(sinusoids(*hidden.shape[1:]), hidden)
        return self.output(self.layers(hidden))


class TransformerEstimator(EdgeEstimator):
    """A Transformer encoder whose tokens are the antennas. It estimates each user alone.

    A UPA's antennas are one sequence, as in the paper. The layers are pre-norm, with a feed-forward
    width of 4 × ``width`` and no dropout.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a token, which is a multiple of ``heads``.
        layers: The number of encoder layers.
        heads: The number of attention heads.
        domain: ``spatial`` for the SRS itself, or ``angular`` for its unitary DFT over the array.
        positional_encoding: Add sinusoids of each token's number. Without them the network is
            equivariant to the order of the antennas.
        skip: Add the SRS to the output. The paper does not.
    """

    method = "transformer"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        heads: int = 2,
        domain: Domain = "spatial",
        positional_encoding: bool = True,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(no_pe=not positional_encoding, angular=domain == "angular", skip=skip)
        features = 2 * subframes
        self.encoder = AntennaEncoder(features, features, width, layers, heads, positional_encoding)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        tokens = features.transpose(1, 2)  # [sample, user, antenna, feature]
        return self.encoder(tokens.flatten(0, 1)).view(tokens.shape).transpose(1, 2)


class TransformerPrecoder(EdgePrecoder):
    """A Transformer encoder whose tokens each hold one antenna's SRS from all users.

    It serves only the number of users that it is built for. Its layers are those
    of :class:`TransformerEstimator`.

    Args:
        users: The number of users, K.
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a token, which is a multiple of ``heads``.
        layers: The number of encoder layers.
        heads: The number of attention heads.
        skip: Add the last subframe's SRS to the output. The paper does not.
    """

    method = "transformer"

    def __init__(
        self,
        users: int = FROM_DATA,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        heads: int = 2,
        skip: bool = False,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(skip=skip)
        check_sizes(users=users)
        self.users = users
        inputs, outputs = 2 * subframes * users, 2 * users
        self.encoder = AntennaEncoder(inputs, outputs, width, layers, heads, positions=True)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        self.require_size("users", self.users, features.shape[2])
        tokens = features.mT.flatten(2)  # [sample, antenna, feature × user]
        return self.encoder(tokens).unflatten(2, (2, self.users)).mT
