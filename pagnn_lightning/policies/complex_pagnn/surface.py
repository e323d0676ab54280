"""Complex PA-GNN on the elements of a reconfigurable surface."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.complex_pagnn.backbone import Ablation, ComplexPAGNN
from pagnn_lightning.policies.complex_pagnn.frames import Beams
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.pairs import Pair, to_pairs
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.operator import Operator

LEAST_BEAM_POWER = 0.03  # Of the mean. It keeps the logarithms finite.
FIRST_ELEMENT_GAIN = 6.0  # One element has little power in a beam.


class SurfacePAGNNEstimator(Estimator):
    """Estimates the paths over a surface, as the first stage of a :class:`TwoStagePrecoder`.

    The surface is the network's array, and the base station's antennas are its features. The direct
    path is one more vertex, which only the operator's step joins to the others. No weight depends
    on the elements, the users or the pilots.

    The paths' long-term mean is a further input. Where the lines of sight have known phases, it
    gives the network the reference for them, which a user's pilots alone could not. The gates also
    know each beam's long-term power, and how much of that the patterns reveal.

    Args:
        antennas: The number of the base station's antennas.
        width: The number of complex features of an edge, which must be even.
        layers: The number of layers.
        gate_width: The number of hidden units of a gate.
        without: For an ablation, the part to leave out, as in :class:`ComplexPAGNN`.
    """

    method = "surface-pagnn-complex"
    link = "surface"
    recipe = Recipe(learning_rate=0.02, batch_size=12, steps=3500, optimizer="muon", momentum=0.9)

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
            inputs=antennas + 2,
            outputs=antennas,
            width=width,
            layers=layers,
            user_layers=0,
            gate_width=gate_width,
            conditions=2,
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
        whitened = operator.in_units_of(scales)
        surprise = (srs - mean) / scales[:, None, None]
        reference = (mean / scales[:, None, None])[..., :1].expand(*srs.shape[:3], 1)
        # Alone, the first element has the same phase in every beam.
        first_alone = pad(reference[:, :1], (0, 0, 0, 0, 0, len(scales) - 1))
        references = torch.cat([reference, FIRST_ELEMENT_GAIN * first_alone], -1)
        features = torch.cat([surprise, references * whitened.estimated_power.sqrt()], -1)
        conditions = _beam_powers(observation.array, whitened)
        correction = self.gnn(features, observation.array, conditions, operator=whitened)
        return srs + correction * scales[:, None, None]


def _beam_powers(array: AntennaArray, operator: Operator) -> list[Tensor]:
    """Each beam's long-term power, and the part that the pilots reveal, as logarithms ``[beam]``.

    They tell the gates where users can be, and how well these patterns hear each direction.
    """
    covariance, matrix = operator.covariance, operator.matrix
    beams = Beams(array, None, covariance.real.dtype, covariance.device)

    def in_beams(left: Tensor, right: Tensor) -> Tensor:
        """The diagonal of left · rightᴴ in the beams. The direct path is in none."""
        one, other = (beams.analyse(Pair(*to_pairs(part[:-1].T))) for part in (left, right))
        return one.times_conjugate(other).real.sum(0)

    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    long_term = in_beams(covariance, identity)
    revealed = in_beams(operator.back_projection, covariance @ matrix.mH) / operator.estimated_power
    return [(powers + LEAST_BEAM_POWER).log() / 2 for powers in (long_term, revealed)]
