"""A precoder with the named parts that it has with a hybrid array, feedback or a surface."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.constraints import Constraint, PerAntennaPower, TotalPower
from pagnn_lightning.radio.devices import without_autocast
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.surface import reflected
from pagnn_lightning.solvers.hybrid import factorise


@dataclass(frozen=True)
class Decision:
    """What a precoder decides on a link with RF chains, feedback, a surface or fewer pilots.

    A part that the link or the policy does not have is None. On a wideband link, all but ``analog``
    have a last axis of subcarriers.

    Args:
        precoder: The whole precoder, complex ``[sample, antenna, user]``. All scores are of this.
        analog: A hybrid array's phase shifters, complex ``[sample, antenna, chain]`` of modulus 1.
        digital: Its baseband precoder, complex ``[sample, chain, user]``. The whole precoder is
            ``analog @ digital``.
        bits: Each user's report, boolean ``[sample, user, bit]``.
        phases: A surface's reflection coefficients, complex ``[sample, element]`` of modulus 1.
        estimate: The channel that a first stage has estimated, in the shape of the SRS.
    """

    precoder: Tensor
    analog: Tensor | None = None
    digital: Tensor | None = None
    bits: Tensor | None = None
    phases: Tensor | None = None
    estimate: Tensor | None = None

    def in_effect(self, truth: Tensor) -> tuple[Tensor, Tensor]:
        """The channel and the precoder from which the rates follow, given a batch's true channel.

        With a surface, ``truth`` is the paths, and the channel is their sum under the ``phases``.
        """
        channel = truth if self.phases is None else reflected(truth, self.phases)
        return channel, self.precoder


def as_decision(decision: Tensor | Decision) -> Decision:
    return decision if isinstance(decision, Decision) else Decision(decision)


def precoder_of(decision: Tensor | Decision) -> Tensor:
    """The precoder in effect. A decision that has no parts is that precoder itself."""
    return as_decision(decision).precoder


@without_autocast
def hybrid_decision(wanted: Tensor, observation: Observation, constraint: Constraint) -> Decision:
    """The hybrid precoder that stands in for ``wanted``, with as much power as that has.

    ``wanted`` is ``[sample, antenna, stream]``, and then any subcarriers.
    """
    if type(constraint) not in (TotalPower, PerAntennaPower):
        raise InputError(
            f"A hybrid precoder can only be scaled into a constraint, which "
            f"{type(constraint).__name__} may not allow; use TotalPower or PerAntennaPower."
        )
    groups, chains = observation.groups, observation.rf_chains
    assert chains
    on_band = wanted.reshape(*wanted.shape[:3], groups.subcarriers)
    analog, digital = factorise(groups.at_centres(on_band), chains, observation.phase_bits)
    digital = groups.spread(digital)
    product = torch.einsum("sac,sckf->sakf", analog, digital)
    as_strong = product * _amplitude_ratio(on_band, product)
    factor = _amplitude_ratio(constraint.project(as_strong), product)
    digital = (factor * digital).reshape(*digital.shape[:2], *wanted.shape[2:])
    return Decision((factor * product).reshape(wanted.shape), analog, digital)


def _amplitude_ratio(wanted: Tensor, given: Tensor) -> Tensor:
    """The factor on each subcarrier's precoder that gives it the power of the wanted one."""
    wanted_power, own_power = (power(each).sum((1, 2), keepdim=True) for each in (wanted, given))
    is_sent = own_power > 0
    return (wanted_power.where(is_sent, 1) / own_power.where(is_sent, 1)).sqrt()
