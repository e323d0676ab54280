"""How far a policy is from being equivariant to the order of the antennas and of the users."""

from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.policies.base import Policy, SizeError
from pagnn_lightning.policies.decision import precoder_of
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis


def symmetry_errors(policy: Policy, seen: Observation, other: Observation) -> dict[str, float]:
    """``antenna_error`` and ``user_error`` on one sample, as far as they can be measured.

    The sample is ``seen``. If it has a single user, that of the sample ``other`` is added to it.
    """
    is_bound = "true_channel" in policy.uses  # The truth would keep its own order.
    if is_bound or not policy.decision_axes:
        return {}
    errors = {"antenna_error": equivariance_error(policy, seen, Axis.ANTENNA)}
    if seen.srs.shape[Axis.USER] == seen.user_antennas:
        # The added user gets the first one's weight and SNRs.
        doubled = seen.rearranged(lambda values: torch.cat([values, values], Axis.USER))
        seen = replace(doubled, srs=torch.cat([seen.srs, other.srs], Axis.USER), sounded=None)
    errors["user_error"] = equivariance_error(policy, seen, Axis.USER)
    return {name: error for name, error in errors.items() if error is not None}


def equivariance_error(policy: Policy, seen: Observation, axis: Axis) -> float | None:
    """How far permuting the input is from permuting the output, relative to the output's norm.

    It takes one fixed permutation of the axis, and leaves the antennas' positions as they are.
    """
    size = seen.srs.shape[axis]
    if axis is Axis.USER:
        size //= seen.user_antennas
    if size < 2:
        return None
    # Odd indices, then even ones. For four or more, that is neither a shift nor a reflection,
    # either of which may be a symmetry of the array.
    order = torch.cat([torch.arange(1, size, 2), torch.arange(0, size, 2)])

    def permuted(values: Tensor, along: int = axis) -> Tensor:
        """A user's antennas, or its streams, stay together."""
        blocks = values.unflatten(along, (size, -1)).index_select(along, order)
        return blocks.flatten(along, along + 1)

    moved = seen.rearranged(permuted)  # Each user takes its weight and its SNRs along.
    if axis is Axis.USER and seen.sounded is not None and seen.sounded.ndim > 1:
        moved = replace(moved, sounded=permuted(seen.sounded, 0))
    try:
        expected = permuted(precoder_of(policy.decide(seen)))
    except SizeError:  # It is tied to one user.
        return None
    result = precoder_of(policy.decide(moved))
    return float((result - expected).norm() / expected.norm().clamp(min=1e-30))
