"""Complex PA-GNN on the elements of a reconfigurable surface."""

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.complex_pagnn.backbone import Ablation, ComplexPAGNN
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.operator import Operator


class SurfacePAGNNEstimator(Estimator):
    """Estimates each user's paths, as the first stage of a :class:`TwoStagePrecoder`.

    The surface is the network's array, and the base station's antennas are its features. The direct
    path is one more vertex, which only the operator's step joins to the others. No weight depends
    on the elements, the users or the pilots.

    The paths' long-term mean is a further input. Where the lines of sight have known phases, it
    gives the network the reference for them, which a user's pilots alone could not.

    Args:
        antennas: The base station's.
        width: The complex features of an edge.
        layers: Their updates.
        gate_width: The hidden units of a gate.
        without: For an ablation, the part to leave out.
    """

    method = "surface-pagnn-complex"
    link = "surface"
    recipe = Recipe(learning_rate=0.02, batch_size=4, steps=4000, optimizer="muon", momentum=0.9)

    def __init__(
        self,
        antennas: int = FROM_DATA,
        width: int = 8,
        layers: int = 4,
        gate_width: int = 16,
        without: Ablation | None = None,
    ) -> None:
        super().__init__()
        self.antennas = antennas
        if without is not None:
            self.name_variant(**{f"no_{without}": True})
        self.gnn = ComplexPAGNN(
            inputs=antennas + 1,
            outputs=antennas,
            width=width,
            layers=layers,
            user_layers=0,
            gate_width=gate_width,
            without=without,
            operator_step=True,
            unplaced=1,
        )

    def forward(self, observation: Observation) -> Tensor:
        srs, operator = observation.srs, observation.operator
        if not (observation.has_surface and operator):
            raise InputError(f"{self.method} estimates a surface's paths, so it needs SurfaceData.")
        self.require_size("antennas", self.antennas, srs.shape[-1])
        mean = torch.zeros_like(srs) if operator.mean is None else upload(operator.mean, srs)
        # The direct path is tens of dB stronger than an element's, so each is scaled to power 1.
        scales = upload(operator.covariance.diagonal().real.sqrt(), srs.real)
        whitened = _in_units_of(scales, operator)
        surprise = (srs - mean) / scales[:, None, None]
        reference = (mean / scales[:, None, None])[..., :1].expand(*srs.shape[:3], 1)
        features = torch.cat([surprise, reference * whitened.estimated_power.sqrt()], -1)
        correction = self.gnn(features, observation.array, operator=whitened)
        return srs + correction * scales[:, None, None]


def _in_units_of(scales: Tensor, operator: Operator) -> Operator:
    """The operator on paths that have been divided by their ``scales``, ``[path]``."""
    like = scales.to(torch.complex64)
    matrix = upload(operator.matrix, like) * scales
    back_projection = upload(operator.back_projection, like) / scales[:, None]
    covariance = upload(operator.covariance, like) / scales.outer(scales)
    explained = back_projection * (covariance @ matrix.mH).conj()
    return Operator(matrix, back_projection, covariance, explained.real.sum(1).mean().detach())
