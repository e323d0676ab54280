"""Policies that choose a reconfigurable surface's phases together with the precoder."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_choice, check_range
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.classical.bounds import Bound
from pagnn_lightning.policies.decision import Decision
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import Precoder, SimplestMethod
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.phases import unit_modulus
from pagnn_lightning.radio.soundings import random_rows
from pagnn_lightning.radio.surface import reflected
from pagnn_lightning.solvers.surface import alternate
from pagnn_lightning.solvers.wmmse import wmmse

Phases = Literal["optimised", "random", "off"]


class SurfacePrecoder(Precoder):
    """The base of precoders that also set the phases of a reconfigurable surface.

    A subclass defines ``forward(observation)``. Its SRS is the estimate of the paths, complex
    ``[sample, path, user, antenna]``, with one path over each element and then the direct one. It
    must return a :class:`Decision` with a complex ``precoder`` ``[sample, antenna, user]`` and
    complex ``phases`` ``[sample, element]``. Both may have any magnitudes. The precoder is then
    made to meet the constraint, and the phases get the modulus 1 and the link's ``phase_bits``.
    """

    link = "surface"

    def adapter(self, observation: Observation) -> Adapter | None:
        return None

    def baseline(self) -> SimplestMethod:
        words = "RZF with the surface aimed at one user"
        return SimplestMethod(AlternatingPrecoder(iterations=0), words)

    def decide(self, observation: Observation) -> Decision:
        if not observation.has_surface:
            raise InputError(f"{self.method} sets a surface's phases, so it needs SurfaceData.")
        problem = self.problem_in(observation)
        decision = self(replace(observation, problem=problem))
        samples, paths, users, antennas = observation.srs.shape
        shapes = [samples, antennas, users], [samples, paths - 1]
        if not isinstance(decision, Decision) or decision.phases is None:
            raise InputError(f"{type(self).__name__} must return a Decision with phases.")
        if (list(decision.precoder.shape), list(decision.phases.shape)) != shapes:
            raise InputError(
                f"{type(self).__name__} must return a precoder {shapes[0]} and phases {shapes[1]}, "
                f"but returned {list(decision.precoder.shape)} and {list(decision.phases.shape)}."
            )
        precoder = self._constrained(decision.precoder, observation)
        phases = self._allowed(decision.phases, observation)
        return replace(decision, precoder=precoder, phases=phases)

    def _allowed(self, phases: Tensor, observation: Observation) -> Tensor:
        return unit_modulus(phases, observation.phase_bits)


class AlternatingPrecoder(SurfacePrecoder):
    """Alternating optimisation of a surface's phases and the precoder.

    It takes the SRS, which is the LMMSE estimate of the paths, as the true paths.

    Args:
        iterations: The number of rounds, each of which updates both. With 0, the surface is aimed
            at one user.
    """

    method = "alternating"
    uses: ClassVar[tuple[Input, ...]] = ("downlink_snr", "problem", "user_weights")

    def __init__(self, iterations: int = 30) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations

    def forward(self, observation: Observation) -> Any:
        phases, precoder = alternate(
            observation.srs,
            observation.downlink_noise_power,
            self.iterations,
            self.problem_in(observation),
            observation.weight_table(),
            observation.phase_bits,
        )
        return Decision(precoder, phases=phases)


class PerfectSurfaceBound(Bound, AlternatingPrecoder):
    """:class:`AlternatingPrecoder` on the true paths, or WMMSE with a random surface or none.

    Args:
        iterations: The number of rounds, or of WMMSE updates if the phases are not optimised.
        phases: ``optimised``, ``random``, or ``off`` for a link with no surface.
    """

    method = "alternating-perfect"
    uses = ("true_channel", *AlternatingPrecoder.uses)

    def __init__(self, iterations: int = 50, phases: Phases = "optimised") -> None:
        super().__init__(iterations)
        check_choice("phases", phases, get_args(Phases))
        self.phases = phases
        self.name_variant(random_phases=phases == "random", no_surface=phases == "off")

    def forward(self, observation: Observation) -> Any:
        paths = self.truth(observation).channel
        if self.phases == "optimised":
            return super().forward(replace(observation, srs=paths))
        random = upload(random_rows(1, paths.shape[1] - 1, seed=0), paths)
        phases = self._allowed(random.expand(len(paths), -1), observation)
        problem = self.problem_in(observation)
        precoder = wmmse(
            reflected(paths, phases),
            observation.downlink_noise_power,
            self.iterations,
            objective=problem.objective,
            constraint=problem.constraint,
            user_weights=observation.weight_table(),
        )
        return Decision(precoder, phases=phases)

    def _allowed(self, phases: Tensor, observation: Observation) -> Tensor:
        phases = super()._allowed(phases, observation)
        return torch.zeros_like(phases) if self.phases == "off" else phases
