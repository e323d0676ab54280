"""Complex PA-GNN for channel estimation, prediction and end-to-end precoding."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.complex_pagnn.backbone import Ablation, ComplexPAGNN
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.network import (
    SUBFRAME,
    NetworkEstimator,
    NetworkPolicy,
    NetworkPrecoder,
)
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe

# Weight decay. The sum rate ignores the features' scale, which a long training would let diverge.
DECAY = 0.03


class ComplexPAGNNPolicy(NetworkPolicy):
    """A policy around :class:`ComplexPAGNN`, whose input features are the subframes.

    Attributes:
        delay_share: The part of all delays on which a wideband network's gates act.
    """

    serves_arrays = "uniform"
    delay_share: ClassVar[float | None] = None
    gnn: ComplexPAGNN

    def __init__(self, subframes: int, without: Ablation | None) -> None:
        super().__init__(subframes)
        if without is not None:
            self.name_variant(**{f"no_{without}": True})
        # Weight files and checkpoints name the backbone's weights without "gnn.".
        self.register_state_dict_post_hook(_to_stored_keys)
        self.register_load_state_dict_pre_hook(_from_stored_keys)


def _to_stored_keys(policy: Any, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    for key in policy.gnn.state_dict():
        state[f"{prefix}{key}"] = state.pop(f"{prefix}gnn.{key}")


def _from_stored_keys(policy: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for key in policy.gnn.state_dict():
        if f"{prefix}{key}" in state:
            state[f"{prefix}gnn.{key}"] = state.pop(f"{prefix}{key}")


class ComplexPAGNNEstimator(ComplexPAGNNPolicy, NetworkEstimator):
    """A :class:`ComplexPAGNN` that estimates each user alone, or predicts if trained to.

    Its input features are the subframes of the SRS. It is given neither the noise power nor the
    speed.

    Args:
        subframes: The number of sounded subframes, L_SRS. Built for one, it estimates any number,
            each alone.
        width: The number of complex features of an edge, which must be even.
        layers: The number of layers.
        gate_width: The number of hidden units of a gate.
        without: For an ablation, the part to leave out, as in :class:`ComplexPAGNN`.
        embedding: An :class:`Embedding` whose vectors are the beams, in place of plane waves.
        operator_step: With fewer pilots than antennas, pull the features back towards the received
            pilots after each of ``layers``. ``auto`` does so if the data has such a sounding.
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
        operator_step: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(subframes, without)
        self.gnn = ComplexPAGNN(
            inputs=subframes,
            outputs=subframes,
            width=width,
            layers=layers,
            user_layers=0,
            gate_width=gate_width,
            delay_share=self.delay_share,
            without=without,
            embedding=embedding,
            operator_step=operator_step is True,
        )

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        return self.gnn.on_pairs(srs, observation.array, operator=observation.operator)


class WidebandComplexPAGNNEstimator(ComplexPAGNNEstimator):
    """:class:`ComplexPAGNNEstimator` with gates on each user's beams and strongest delays.

    It keeps a third of the delays, but at least 32. Its arguments are that class's.
    """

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
        operator_step: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(subframes, width, layers, gate_width, without, embedding, operator_step)


class ComplexPAGNNPrecoder(ComplexPAGNNPolicy, NetworkPrecoder):
    """A :class:`ComplexPAGNN` that finds the precoder from the SRS and the downlink SNR.

    It is given neither the SRS's noise power nor the speed. Its weights are tied only to the number
    of subframes.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        width: The number of complex features of an edge, which must be even.
        layers: The number of layers that take each user alone, which come first.
        user_layers: The number of later layers, which have attention over the users too.
        gate_width: The number of hidden units of a gate.
        without: For an ablation, the part to leave out, as in :class:`ComplexPAGNN`.
        embedding: An :class:`Embedding` whose vectors are the beams, in place of plane waves.
        sees_weights: Take the users' weights as a further input. With ``auto`` it does if it is
            sized by data that has weights.
        user_antennas: The number of each user's antennas, among which a layer then attends too.
            ``auto`` takes the data's number, and 1 treats each antenna as a user.
        embedded_users: Give each of that many users an embedding of its own, by its number.
        operator_step: With fewer pilots than antennas, pull the features back towards the received
            pilots after each of ``layers``. ``auto`` does so if the data has such a sounding.
    """

    method = "pagnn-complex"
    recipe = Recipe(
        learning_rate=0.02,
        batch_size=8,
        steps=1800,
        long_run_decay=DECAY,
        optimizer="muon",
        momentum=0.8,
    )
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
        operator_step: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(subframes, without)
        # Either is still "auto" if the network is built before it has met any data.
        self.sees_weights = False if sees_weights == "auto" else sees_weights
        user_antennas = 1 if user_antennas == "auto" else user_antennas
        self.tie_to_users(user_antennas, embedded_users)
        if self.sees_weights:
            self.uses = (*self.uses, "user_weights")  # type: ignore[misc]
        self.gnn = ComplexPAGNN(
            inputs=subframes + 1 if self.sees_weights else subframes,
            outputs=1,
            width=width,
            layers=layers,
            user_layers=user_layers,
            gate_width=gate_width,
            conditions=1,
            delay_share=self.delay_share,
            without=without,
            embedding=embedding,
            user_antennas=user_antennas,
            embedded_users=embedded_users,
            operator_step=operator_step is True,
        )

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        if self.sees_weights:
            srs = torch.cat([srs, _weights_feature(srs, observation)], SUBFRAME)
        # As a tensor, so that one compiled graph serves every SNR.
        noise_power = srs.new_ones(()) * observation.downlink_noise_power
        noise_level = noise_power.log10() + 1  # 0 at 10 dB, −1 at 20 dB.
        return self.gnn.on_pairs(
            srs,
            observation.array,
            conditions=[noise_level],
            subcarrier_group=observation.groups.size,
            profile_features=self.subframes,
            operator=observation.operator,
        )


def _weights_feature(srs: Tensor, observation: Observation) -> Tensor:
    """The last subframe's SRS times w/mean(w) − 1, for the users' weights w.

    Unlike the bare weights, this feature turns with a user's phase, as all the others do.
    """
    weights = observation.table("weights")  # [sample, user]
    excess = weights / weights.mean(1, keepdim=True).clamp(min=1e-30) - 1
    latest = srs.narrow(SUBFRAME, -1, 1)
    by_user = latest.flatten(SUBFRAME) * excess[:, None, :, None]
    return by_user.view(latest.shape)


class WidebandComplexPAGNNPrecoder(ComplexPAGNNPrecoder):
    """:class:`ComplexPAGNNPrecoder` for a wideband link, with that class's arguments.

    Its ``layers`` act on each user's beams and strongest delays, of which it keeps a fifth but at
    least 32. Its ``user_layers`` act on the centre of each group of subcarriers.
    """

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
        operator_step: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(
            subframes,
            width,
            layers,
            user_layers,
            gate_width,
            without,
            embedding,
            sees_weights,
            user_antennas,
            embedded_users,
            operator_step,
        )
