"""Complex PA-GNN for channel estimation, prediction and end-to-end precoding."""

import math
from collections.abc import Iterator
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError, check_positive, check_range, check_sizes
from pagnn_lightning.policies.base import Input, Policy
from pagnn_lightning.policies.complex_pagnn.frames import PLACES, SHAPES_PER_AXIS, Frame
from pagnn_lightning.policies.complex_pagnn.gate import Gate
from pagnn_lightning.policies.complex_pagnn.layers import (
    ComplexLayer,
    ComplexLinear,
    UserPositions,
    WithinUsers,
)
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, interpolated_srs
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.axes import Axis

Ablation = Literal["complex", "gate", "bound", "tapers"]
GAIN_BOUND = 2.0
# The sum rate ignores the features' scale, so without a decay a long training lets it run away.
DECAY = 0.03


class ComplexPAGNN(Policy):
    """A stack of complex layers: first some for each user alone, then some between the users.

    Attributes:
        delay_share: The part of all delays on which a wideband network's gates act.
    """

    serves_arrays = "uniform"
    delay_share: ClassVar[float | None] = None

    def __init__(
        self,
        subframes: int,
        width: int,
        layers: int,
        user_layers: int,
        gate_width: int,
        without: Ablation | None,
        embedding: Embedding | None,
        sees_weights: bool = False,
        user_antennas: int = 1,
        embedded_users: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(users=user_antennas * (embedded_users or 1))
        check_sizes(subframes=subframes)
        check_positive(width=width, layers=layers, gate_width=gate_width)
        check_range("user_layers", user_layers, 0)
        if width % 2:
            raise InputError(f"The gate pairs features, so the width must be even, not {width}.")
        if without not in (None, *get_args(Ablation)):
            raise InputError(f"without must be one of {get_args(Ablation)}, but is {without}.")
        self.name_variant(**{f"no_{without}": bool(without)})
        self.subframes, self.embedding, self.sees_weights = subframes, embedding, sees_weights
        is_precoder, mixes_parts = isinstance(self, Precoder), without == "complex"

        def layer(has_delays: bool, between_users: bool) -> Iterator[nn.Module]:
            bound = None if without == "bound" else GAIN_BOUND
            sizes = width, PLACES + is_precoder, gate_width
            gate = Gate(*sizes, has_delays, bound, sees_input=without != "gate")
            shapes = 0 if without == "tapers" else SHAPES_PER_AXIS * (2 + has_delays)
            if embedded_users:
                yield UserPositions(width, embedded_users * user_antennas)
            yield ComplexLayer(width, gate, shapes, between_users, mixes_parts)
            if user_antennas > 1:
                yield WithinUsers(width, user_antennas, mixes_parts)

        def stack(count: int, *kind: bool) -> nn.ModuleList:
            return nn.ModuleList(part for _ in range(count) for part in layer(*kind))

        self.embed = ComplexLinear(subframes + sees_weights, width, mixes_parts)
        self.layers = stack(layers, bool(self.delay_share), False)
        self.user_layers = stack(user_layers, False, True)
        self.read_out = ComplexLinear(width, 1 if is_precoder else subframes, mixes_parts, 0.3)

    def _edges(self, observation: Observation) -> Tensor:
        """The SRS as ``[subframe, sample, user, polarization, antenna, subcarrier]``."""
        srs = interpolated_srs(observation)
        srs = srs.reshape(*srs.shape[: Axis.SUBCARRIER], observation.groups.subcarriers)
        ports = srs.unflatten(Axis.ANTENNA, (observation.array.polarizations, -1))
        return ports.permute(4, 0, 3, 1, 2, 5)

    def _each_user(self, srs: Tensor, observation: Observation) -> Tensor:
        self.require_size("subframes", self.subframes, len(srs))
        frame = self.frame(srs, observation, self.delay_share)
        if self.sees_weights:  # As a factor on the last subframe, it keeps the phase symmetry.
            weights = observation.table("weights")
            shares = weights / weights.mean(1, keepdim=True).clamp(min=1e-30) - 1
            srs = torch.cat([srs, srs[-1:] * shares[..., None, None, None]])
        return _through(self.layers, self.embed(srs), frame)

    def frame(self, edges: Tensor, link: Observation, delay_share: float | None = None) -> Frame:
        """A precoder's gates get the downlink SNR, as 0 at 10 dB and −1 at 20 dB."""
        snr = [math.log10(link.downlink_noise_power) + 1] if isinstance(self, Precoder) else []
        return Frame(edges, link.array.panel, delay_share, snr, self.embedding)

    def _restored(self, edges: Tensor) -> Tensor:
        """The way back from :meth:`_edges`."""
        values = edges.permute(1, 3, 4, 2, 0, 5).flatten(1, 2)
        return values if self.delay_share else values.squeeze(-1)


class ComplexPAGNNEstimator(ComplexPAGNN, Estimator):
    """Estimates each user alone. Trained with a horizon, it predicts.

    Args:
        subframes: L_SRS. Built for one, it estimates any number, each alone.
        width: The complex features of an edge.
        layers: Their updates.
        gate_width: The hidden units of a gate.
        without: For an ablation, the part to leave out.
        embedding: Gives the beams, in place of plane waves.
    """

    method = "pagnn-complex"
    recipe = Recipe(learning_rate=0.01, batch_size=8, steps=3000)

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 8,
        layers: int = 6,
        gate_width: int = 16,
        without: Ablation | None = None,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, width, layers, 0, gate_width, without, embedding)

    def forward(self, observation: Observation) -> Tensor:
        srs = self._edges(observation)
        parts = srs.split(1) if self.subframes == 1 else [srs]
        estimates = [self.read_out(self._each_user(part, observation)) for part in parts]
        return self._restored(torch.cat(estimates))


class WidebandComplexPAGNNEstimator(ComplexPAGNNEstimator):
    """Its gates act on each user's beams and strongest delays."""

    method = "wideband-pagnn-complex"
    recipe = Recipe(learning_rate=0.01, batch_size=2, steps=5000)
    is_wideband = True
    delay_share = 1 / 3

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 6,
        layers: int = 5,
        gate_width: int = 16,
        without: Ablation | None = None,
        embedding: Embedding | None = None,
    ) -> None:
        super().__init__(subframes, width, layers, gate_width, without, embedding)


class ComplexPAGNNPrecoder(ComplexPAGNN, Precoder):
    """Finds the precoder from the SRS and the downlink SNR.

    Args:
        subframes: L_SRS.
        width: The complex features of an edge.
        layers: Their updates for each user alone, which come first.
        user_layers: Their updates with attention over the users too.
        gate_width: The hidden units of a gate.
        without: For an ablation, the part to leave out.
        embedding: Gives the beams, in place of plane waves.
        sees_weights: Take the users' weights as a further input. With ``auto`` it does if it is
            sized by data that has weights.
        user_antennas: Those of each user, among which each layer then has a second attention.
            ``auto`` takes those of the data that sizes it, and 1 treats each antenna as a user.
        embedded_users: Give each of that many users an embedding of its own, by its number.
    """

    method = "pagnn-complex"
    recipe = Recipe(learning_rate=0.005, batch_size=8, steps=3600, long_run_decay=DECAY)
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "motion", "downlink_snr")

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 12,
        layers: int = 2,
        user_layers: int = 6,
        gate_width: int = 32,
        without: Ablation | None = None,
        embedding: Embedding | None = None,
        sees_weights: bool | Literal["auto"] = "auto",
        user_antennas: int | Literal["auto"] = "auto",
        embedded_users: int = 0,
    ) -> None:
        # Either is still "auto" if the network is built before it has met any data.
        sees_weights = False if sees_weights == "auto" else sees_weights
        user_antennas = 1 if user_antennas == "auto" else user_antennas
        sizes = subframes, width, layers, user_layers, gate_width
        super().__init__(*sizes, without, embedding, sees_weights, user_antennas, embedded_users)
        self.know_users(user_antennas, embedded_users)
        if sees_weights:
            self.uses = (*self.uses, "user_weights")  # type: ignore[misc]

    def forward(self, observation: Observation) -> Tensor:
        edges = self._each_user(self._edges(observation), observation)
        samples = edges.shape[1]
        # Each group's centre becomes a sample of its own.
        edges = observation.groups.at_centres(edges).movedim(-1, 2).flatten(1, 2).unsqueeze(-1)
        output = self.read_out(_through(self.user_layers, edges, self.frame(edges, observation)))
        output = output.squeeze(-1).unflatten(1, (samples, -1))
        precoder = self._restored(output.movedim(2, -1)).squeeze(Axis.SUBFRAME)
        precoder = self._first_streams(precoder, observation)
        return (
            observation.groups.spread(precoder)
            if self.delay_share
            else self._at_unit_power(precoder)
        )


class WidebandComplexPAGNNPrecoder(ComplexPAGNNPrecoder):
    """``layers`` act on each user's whole band, and ``user_layers`` on each group's centre."""

    method = "wideband-pagnn-complex"
    recipe = Recipe(learning_rate=0.01, batch_size=1, steps=4000, long_run_decay=DECAY)
    is_wideband = True
    delay_share = 1 / 5

    def __init__(
        self,
        subframes: int = FROM_DATA,
        width: int = 8,
        layers: int = 3,
        user_layers: int = 5,
        gate_width: int = 16,
        without: Ablation | None = None,
        embedding: Embedding | None = None,
        sees_weights: bool | Literal["auto"] = "auto",
        user_antennas: int | Literal["auto"] = "auto",
        embedded_users: int = 0,
    ) -> None:
        sizes = subframes, width, layers, user_layers, gate_width
        super().__init__(*sizes, without, embedding, sees_weights, user_antennas, embedded_users)


def _through(layers: nn.ModuleList, edges: Tensor, frame: Frame) -> Tensor:
    for layer in layers:
        edges = layer(edges, frame)
    return edges
