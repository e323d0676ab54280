"""PA-GNN for channel estimation and for end-to-end precoding, as the paper gives it."""

from typing import Any, Literal

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.backbone import PAGNN, AlongSubcarriers
from pagnn_lightning.policies.pagnn.edges import (
    Domain,
    EdgeEstimator,
    EdgePolicy,
    EdgePrecoder,
    GroupEdgePrecoder,
    GroupFeatures,
)
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.directions import PAPER_DIRECTIONS

Directions = int | Literal["auto"]
WIDEBAND_LAG_WINDOW = 24  # Without a window, a wider band has lags that training never saw.


class PAGNNPolicy(EdgePolicy):
    """A policy around :class:`PAGNN`, whose number of directions may be left to the array.

    Until it meets one it has the paper's number of them. The attention's weights start at zero,
    so changing that number loses nothing.
    """

    gnn: PAGNN

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        return self.gnn(features, array)

    def use_directions(self, count: int) -> None:
        """Resize each attention to that many directions, unless its weights are no longer zero."""
        layers = self._attention_layers().values()
        if count != PAPER_DIRECTIONS:
            if any(layer.weight.any() for layer in layers):
                count = PAPER_DIRECTIONS  # Resizing would erase weights that were set by hand.
            else:
                for layer in layers:
                    layer.restart_with(count)
        super().use_directions(count)

    def _attention_layers(self) -> dict[str, PositionalAttention]:
        parts = self.named_modules()
        return {name: part for name, part in parts if isinstance(part, PositionalAttention)}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._attention_layers():
            weight = state.get(f"{prefix}{name}.weight")
            if weight is not None and self.has_auto_directions():
                self.use_directions(weight.shape[1] // 2)
        super()._load_from_state_dict(state, prefix, *rest)


class PAGNNEstimator(PAGNNPolicy, EdgeEstimator):
    """PA-GNN with positional attention over antennas. Each user is estimated alone.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge, C_l.
        layers: The number of layers, N_L, the output layer included.
        domain: ``spatial`` for the SRS itself, or ``angular`` for its unitary DFT over the array.
        directions: M, the angles that the embedding samples. ``auto`` takes enough for the array.
            The paper's 128 alias on a ULA of more than 40 antennas.
        lag_window: Fade the attention to zero at this many half-wavelengths.
        gain: A constant factor on the positional attention, which sets how fast that learns.
        batch_norm: Normalise the hidden features over the batch.
        skip: Add the SRS to the output. The paper does not.
        embedding: An :class:`Embedding` in place of the paper's. It needs the spatial domain.
    """

    method = "pagnn"
    recipe = Recipe(learning_rate=0.007)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: Directions = "auto",
        lag_window: int | None = None,
        gain: float = 1 / 16,
        batch_norm: bool = False,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), spatial=domain == "spatial", skip=skip)
        _check_domain(domain, embedding)
        self.gnn = PAGNN(
            inputs=2 * subframes,
            outputs=2 * subframes,
            width=width,
            layers=layers,
            between_users=False,
            wideband=self.is_wideband,
            batch_norm=batch_norm,
            gain=gain,
            directions=_first_directions(directions),
            lag_window=lag_window,
            embedding=embedding,
        )


class WidebandPAGNNEstimator(PAGNNEstimator):
    """PA-GNN with positional attention over antennas and over subcarriers.

    Its arguments are those of :class:`PAGNNEstimator`. Its angular domain includes the delays.
    ``directions`` and ``lag_window`` hold along both, with a subcarrier as half a wavelength.
    """

    method = "wideband-pagnn"
    is_wideband = True
    recipe = Recipe(learning_rate=0.01, batch_size=4)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 4,
        domain: Domain = "angular",
        directions: Directions = "auto",
        lag_window: int | None = WIDEBAND_LAG_WINDOW,
        gain: float = 1 / 16,
        batch_norm: bool = False,
        skip: bool = True,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(
            subframes,
            width,
            layers,
            domain,
            directions,
            lag_window,
            gain,
            batch_norm,
            skip,
            embedding,
        )


class PAGNNPrecoder(PAGNNPolicy, EdgePrecoder):
    """PA-GNN with positional attention over antennas and dot-product attention over users.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge, C_l.
        layers: The number of layers, N_L, the output layer included.
        domain: ``spatial`` for the SRS itself, or ``angular`` for its unitary DFT over the array.
        directions: M, the angles that the embedding samples. ``auto`` takes enough for the array.
            The paper's 128 alias on a ULA of more than 40 antennas.
        lag_window: Fade the attention to zero at this many half-wavelengths.
        gain: A constant factor on the positional attention, which sets how fast that learns.
        skip: Add the last subframe's SRS to the output. The paper does not.
        embedding: An :class:`Embedding` in place of the paper's. It needs the spatial domain.
        user_antennas: The number of each user's antennas, among which a layer then attends too.
            ``auto`` takes the data's number, and 1 treats each antenna as a user.
        embedded_users: Give each of that many users an embedding of its own, by its number.
    """

    method = "pagnn"

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        domain: Domain = "spatial",
        directions: Directions = "auto",
        lag_window: int | None = None,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
        user_antennas: int | Literal["auto"] = "auto",
        embedded_users: int = 0,
    ) -> None:
        super().__init__(subframes, domain, skip)
        self.name_variant(window=bool(lag_window), angular=domain == "angular", skip=skip)
        _check_domain(domain, embedding)
        if user_antennas == "auto":  # It is built before it has met any data.
            user_antennas = 1
        self.tie_to_users(user_antennas, embedded_users)
        self.gnn = PAGNN(
            inputs=2 * subframes,
            outputs=2,
            width=width,
            layers=layers,
            gain=gain,
            directions=_first_directions(directions),
            lag_window=lag_window,
            embedding=embedding,
            user_antennas=user_antennas,
            embedded_users=embedded_users,
        )


class WidebandPAGNNPrecoder(PAGNNPolicy, GroupEdgePrecoder):
    """Positional attention along the subcarriers, and then PA-GNN on the centre of each group.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of features of a hidden edge, C_l.
        layers: The number of layers, N_L, the output layer included.
        directions: M, along the antennas and the subcarriers. ``auto`` takes enough for both.
        lag_window: Fade the attention to zero at this many half-wavelengths, or subcarriers.
        gain: A constant factor on the positional attention, which sets how fast that learns.
        skip: Add the last subframe's SRS to the output.
        embedding: Replaces the paper's along the antennas, where the window then does not hold.
    """

    method = "wideband-pagnn"
    recipe = Recipe(learning_rate=0.003, batch_size=2)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 32,
        layers: int = 5,
        directions: Directions = "auto",
        lag_window: int | None = WIDEBAND_LAG_WINDOW,
        gain: float = 1 / 16,
        skip: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, skip=skip)
        self.name_variant(window=bool(lag_window), skip=skip)
        count = _first_directions(directions)

        def over_subcarriers(features: int) -> AlongSubcarriers:
            return AlongSubcarriers(PositionalAttention(features, gain, count, lag_window))

        self.gather = GroupFeatures(2 * subframes, width, over_subcarriers)
        self.gnn = PAGNN(
            inputs=self.gather.outputs,
            outputs=2,
            width=width,
            layers=layers,
            gain=gain,
            directions=count,
            lag_window=None if embedding else lag_window,
            embedding=embedding,
        )


def _first_directions(directions: Directions) -> int:
    """The number that a network is built with."""
    return PAPER_DIRECTIONS if directions == "auto" else int(directions)


def _check_domain(domain: Domain, embedding: Embedding | None) -> None:
    if embedding and domain != "spatial":
        raise InputError("An embedding describes antennas, so give domain: spatial with it.")
