"""Complex PA-GNN: first some layers for each user alone, and then some between the users."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, get_args

from torch import Tensor, nn

from pagnn_lightning.errors import InputError, check_positive, check_range, check_sizes
from pagnn_lightning.policies.complex_pagnn.frames import PLACES, SHAPES_PER_AXIS, Conditions, Frame
from pagnn_lightning.policies.complex_pagnn.gate import Gate
from pagnn_lightning.policies.complex_pagnn.layers import (
    ComplexLayer,
    ComplexLinear,
    UserPositions,
    WithinUsers,
)
from pagnn_lightning.policies.complex_pagnn.operator_step import OperatorStep, PilotAttention
from pagnn_lightning.policies.embedding import Embedding
from pagnn_lightning.policies.pagnn.backbone import OutputsFor, checked_outputs_for, pooled
from pagnn_lightning.policies.pairs import to_complex, to_pairs
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.operator import Operator

Ablation = Literal["complex", "gate", "bound", "tapers", "positions"]
AfterLayer = Callable[[int, Tensor], Tensor]
GAIN_BOUND = 2.0
READ_OUT_SCALE = 0.3


class ComplexPAGNN(nn.Module):
    """This project's network, from complex ``[sample, antenna, user, feature]`` to the same axes.

    Its linear maps are complex and have no bias. So turning one user's features by a phase turns
    that user's outputs alike, and changes no other's. No weight depends on the number of antennas,
    users or subcarriers.

    A layer mixes the features, weighs them by a learned taper along the array, and transforms them
    to twice as many beams as there are antennas along each axis. A *gate*, which is a small real
    network, finds a gain for each beam from the beams' powers and coherences. The beams are scaled
    by those gains, transformed back, and added to the features. In ``user_layers``, each user also
    adds the others' features, weighted by a complex dot-product attention.

    Args:
        inputs: The number of complex features of an edge. Give them a mean power of about 1.
        outputs: The number of complex features of the result.
        width: The number of complex features of a hidden edge, which must be even.
        layers: The number of layers that take each user alone, which come first.
        user_layers: The number of later layers, which have attention over the users too.
        gate_width: The number of hidden units of a gate.
        outputs_for: Each ``edge``; or each ``antenna`` or ``user``, as the mean of its edges.
        conditions: How many real numbers about the whole link the gates get, such as an SNR.
        delay_share: If given, there is an axis of subcarriers before the features. The gates of
            ``layers`` then act on this share of the delays, which are each user's strongest and at
            least 32, and ``user_layers`` act on each subcarrier.
        without: For an ablation, the part to leave out: the ``complex`` structure of the linear
            maps, the ``gate``'s dependence on the input, the ``bound`` on its gains, ``tapers``, or
            all attention by the antennas' ``positions``, for which their mean then stands.
        embedding: An :class:`Embedding` whose vectors are the beams, in place of plane waves.
        user_antennas: The antennas of each user, which are consecutive entries of the user axis.
            With several, each layer has a second attention among them.
        embedded_users: Give each of that many users an embedding of its own, by its number.
        operator_step: After each of ``layers``, pull the features back towards the received pilots.
            The input is then the LMMSE estimate from fewer pilots than antennas, and is scaled to a
            mean power of 1.
        unplaced: The number of entries that follow the array's on the antenna axis, such as a
            surface's direct path. No gate touches them.
        panels_share_gains: Whether a gate gives all polarisations the same gains. If not, each is
            gated by its own beams, as the sites of a cell-free network must be. The attention over
            the users still spans them all.

    Example:
        >>> import torch
        >>> from pagnn_lightning.radio import UniformArray
        >>> gnn = ComplexPAGNN(inputs=3, outputs=1, outputs_for="antenna")
        >>> features = torch.randn(100, 16, 8, 3, dtype=torch.cfloat)
        >>> gnn(features, UniformArray(16)).shape  # [sample, antenna, feature]
        torch.Size([100, 16, 1])
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int = 12,
        layers: int = 2,
        user_layers: int = 6,
        gate_width: int = 32,
        outputs_for: OutputsFor = "edge",
        conditions: int = 0,
        delay_share: float | None = None,
        without: Ablation | None = None,
        embedding: Embedding | None = None,
        user_antennas: int = 1,
        embedded_users: int = 0,
        operator_step: bool = False,
        unplaced: int = 0,
        panels_share_gains: bool = True,
    ) -> None:
        super().__init__()
        check_sizes(users=user_antennas * max(embedded_users, 1))
        check_positive(inputs=inputs, outputs=outputs)
        check_positive(width=width, layers=layers, gate_width=gate_width)
        check_range("user_layers", user_layers, 0)
        check_range("conditions", conditions, 0)
        if delay_share is not None:
            check_range("delay_share", delay_share, 0, 1)
        if width % 2:
            raise InputError(f"The gate pairs features, so the width must be even, not {width}.")
        if without not in (None, *get_args(Ablation)):
            raise InputError(f"without must be one of {get_args(Ablation)}, but is {without}.")
        self.inputs, self.outputs_for = inputs, checked_outputs_for(outputs_for)
        self.conditions, self.delay_share, self.embedding = conditions, delay_share, embedding
        self.unplaced = unplaced
        mixes_parts = without == "complex"
        bound = None if without == "bound" else GAIN_BOUND
        sees_input = without != "gate"

        def stack(count: int, has_delays: bool, between_users: bool) -> nn.ModuleList:
            taper_axes = 3 if has_delays else 2  # Across the panel, up it, and along the band.
            shapes = 0 if without in ("tapers", "positions") else SHAPES_PER_AXIS * taper_axes
            steps = nn.ModuleList()
            for _ in range(count):
                if embedded_users:
                    steps.append(UserPositions(width, embedded_users * user_antennas))
                gate = None
                if without != "positions":
                    places = PLACES + conditions
                    gate = Gate(
                        width, places, gate_width, has_delays, bound, sees_input, panels_share_gains
                    )
                steps.append(ComplexLayer(width, gate, shapes, between_users, mixes_parts))
                if user_antennas > 1:
                    steps.append(WithinUsers(width, user_antennas, mixes_parts))
            return steps

        self.embed = ComplexLinear(inputs, width, mixes_parts)
        self.layers = stack(layers, has_delays=delay_share is not None, between_users=False)
        self.user_layers = stack(user_layers, has_delays=False, between_users=True)
        self.read_out = ComplexLinear(width, outputs, mixes_parts, READ_OUT_SCALE)
        self.operator_steps = nn.ModuleList(
            OperatorStep(inputs, width, mixes_parts) for _ in range(layers if operator_step else 0)
        )

    def forward(
        self,
        features: Tensor,
        array: AntennaArray,
        conditions: Conditions = (),
        after_layer: AfterLayer | None = None,
        operator: Operator | None = None,
    ) -> Tensor:
        """Run the network.

        Args:
            features: Complex ``[sample, antenna, user, feature]``. With a ``delay_share``, it has
                an axis of subcarriers before the features.
            array: The antennas' geometry. Its polarisations are panels that share their gains.
            conditions: As many numbers as it was built for, each of a size of about 1.
            after_layer: A step of your own after each layer. It maps the layer's number, from 0,
                and the hidden features to new ones. Those are real and imaginary parts,
                ``[2, width, sample, user, panel, antenna, subcarrier]``. In ``user_layers`` each
                subcarrier is a sample.
            operator: The observation's operator, for a network with an ``operator_step``.

        Returns:
            Complex, with the axes of ``features`` but for one that ``outputs_for`` averages over.
        """
        has_subcarriers = self.delay_share is not None
        axes = ["antennas", "users", "subcarriers"] if has_subcarriers else ["antennas", "users"]
        is_right = features.is_complex() and features.ndim == len(axes) + 2
        if not is_right or features.shape[-1] != self.inputs:
            raise InputError(
                f"The network takes complex [samples, {', '.join(axes)}, {self.inputs} features], "
                f"but is given {features.dtype} of the shape {list(features.shape)}."
            )
        pairs = to_pairs(features.movedim(-1, 3))
        output = self.on_pairs(pairs, array, conditions, after_layer=after_layer, operator=operator)
        return pooled(to_complex(output).movedim(3, -1), self.outputs_for)

    def on_pairs(
        self,
        features: Tensor,
        array: AntennaArray,
        conditions: Conditions = (),
        subcarrier_group: int = 1,
        profile_features: int | None = None,
        after_layer: AfterLayer | None = None,
        operator: Operator | None = None,
    ) -> Tensor:
        """Each edge's outputs in real arithmetic, from ``[2, sample, antenna, user, feature]``.

        Any subcarriers come last, as in the SRS. ``user_layers`` run on the centre of each
        ``subcarrier_group``, and the whole group gets that output. The strongest delays are those
        of the first ``profile_features`` features, and by default of all.

        :meta private:
        """
        self._check(features, array, conditions, operator)
        inputs = _to_edges(features, array)
        attention = None
        if self.operator_steps and operator:
            attention = PilotAttention(operator, inputs)
            inputs = attention.input_gain * inputs
        edges = embedded = self.embed(inputs)

        def after_own_layer(number: int, edges: Tensor) -> Tensor:
            if attention:
                edges = self.operator_steps[number](edges, inputs, embedded, attention)
            return after_layer(number, edges) if after_layer else edges

        profiled = inputs[:, :profile_features]
        frame = Frame(profiled, array.panel, self.delay_share, conditions, self.embedding)
        edges = _through(self.layers, edges, frame, after_own_layer, first_number=0)

        groups = Groups(edges.shape[-1], subcarrier_group)
        centres = groups.at_centres(edges).movedim(-1, 3)  # [2, feature, sample, group, ...]
        edges = centres.flatten(2, 3).unsqueeze(-1)
        frame = Frame(edges, array.panel, None, conditions, self.embedding)
        first_number = sum(isinstance(step, ComplexLayer) for step in self.layers)
        edges = _through(self.user_layers, edges, frame, after_layer, first_number)

        outputs = self.read_out(edges).squeeze(-1).unflatten(2, centres.shape[2:4]).movedim(3, -1)
        return _from_edges(groups.spread(outputs), features.shape)

    def _check(
        self,
        features: Tensor,
        array: AntennaArray,
        conditions: Conditions,
        operator: Operator | None,
    ) -> None:
        if self.operator_steps and operator is None:
            raise InputError(
                "The network has an operator_step, so it needs a --data.sounding with fewer pilots."
            )
        antennas = features.shape[2] - self.unplaced
        if antennas != array.antennas:
            raise InputError(f"The array has {array.antennas} antennas, the input {antennas}.")
        if len(conditions) != self.conditions:
            raise InputError(
                f"The network takes {self.conditions} conditions, but is given {len(conditions)}."
            )


def _through(
    steps: nn.ModuleList,
    edges: Tensor,
    frame: Frame,
    after_layer: AfterLayer | None,
    first_number: int,
) -> Tensor:
    number = first_number
    for step in steps:
        edges = step(edges, frame)
        if after_layer is not None and isinstance(step, ComplexLayer):
            edges = after_layer(number, edges)
            number += 1
    return edges


def _to_edges(features: Tensor, array: AntennaArray) -> Tensor:
    """To the layers' ``[2, feature, sample, user, panel, antenna, subcarrier]``."""
    _, samples, _, users, inputs = features.shape[:5]
    subcarriers = math.prod(features.shape[5:])
    panels = features.reshape(2, samples, array.polarizations, -1, users, inputs, subcarriers)
    return panels.permute(0, 5, 1, 4, 2, 3, 6)


def _from_edges(edges: Tensor, input_shape: Sequence[int]) -> Tensor:
    """The way back from :func:`_to_edges`, with any number of features."""
    panels = edges.permute(0, 2, 4, 5, 3, 1, 6)
    return panels.reshape(*input_shape[:4], -1, *input_shape[5:])
