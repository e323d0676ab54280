"""The axes of every channel, SRS and estimate, and rearranging a tensor by their names."""

from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor


class Axis(IntEnum):
    """The numbers of the axes of a channel, an SRS or an estimate.

    They are ``SAMPLE`` (0), ``ANTENNA`` (1), ``USER`` (2), ``SUBFRAME`` (3) and ``SUBCARRIER`` (4),
    so ``srs.mean(Axis.ANTENNA)`` averages over the antennas. A precoder has all but the subframe.
    On a narrowband link, the tensors that users give and get have no axis of subcarriers, and those
    inside the package have one of length 1.
    """

    SAMPLE = 0
    ANTENNA = 1
    USER = 2
    SUBFRAME = 3
    SUBCARRIER = 4

    def __index__(self) -> int:
        """``torch.compile`` recurses without end on the inherited one, as in ``shape[axis]``."""
        return self.value


Axes = Sequence[Axis]
WIDEBAND_AXES: Axes = tuple(Axis)
CHANNEL_AXES = WIDEBAND_AXES[: Axis.SUBCARRIER]
PRECODER_AXES: Axes = (Axis.SAMPLE, Axis.ANTENNA, Axis.USER)
# Choices of the axes that :func:`fold` keeps after the samples.
ALL_AXES: Axes = (Axis.ANTENNA, Axis.USER, Axis.SUBFRAME, Axis.SUBCARRIER)
NARROWBAND_AXES: Axes = (Axis.ANTENNA, Axis.USER, Axis.SUBFRAME)
BAND_AXES: Axes = (Axis.ANTENNA, Axis.SUBCARRIER)


def arrange(values: Tensor, order: Axes) -> Tensor:
    """From the standard order to that one."""
    return values.permute(list(order))


def restore(values: Tensor, order: Axes) -> Tensor:
    """From that order to the standard one."""
    return values.permute([order.index(axis) for axis in sorted(order)])


def fold(values: Tensor, kept: Axes) -> Tensor:
    """``[item, *kept]``, where the items run through the samples and all the other axes."""
    folded = _others(kept, WIDEBAND_AXES[: values.ndim])
    return arrange(values, [*folded, *kept]).flatten(0, len(folded) - 1)


def unfold(values: Tensor, kept: Axes, shape: Sequence[int]) -> Tensor:
    """The inverse of :func:`fold`, to the axes of ``shape``. The kept ones may differ in length."""
    folded = _others(kept, WIDEBAND_AXES[: len(shape)])
    return restore(values.unflatten(0, [shape[axis] for axis in folded]), [*folded, *kept])


def split_subcarriers(values: Tensor, parts: int) -> Tensor:
    """``[sample, ..., part × subcarrier]`` to ``[sample × part, ..., subcarrier]``."""
    return values.unflatten(-1, (parts, -1)).movedim(-2, 1).flatten(0, 1)


def join_subcarriers(values: Tensor, parts: int) -> Tensor:
    """The inverse of :func:`split_subcarriers`."""
    return values.unflatten(0, (-1, parts)).movedim(1, -2).flatten(-2)


def ports_to_users(values: Tensor, polarizations: int) -> Tensor:
    """Each polarisation of a user as a user of its own, on the antennas of one polarisation."""
    if polarizations == 1:
        return values
    return torch.cat(values.chunk(polarizations, Axis.ANTENNA), Axis.USER)


def users_to_ports(values: Tensor, polarizations: int) -> Tensor:
    """The inverse of :func:`ports_to_users`."""
    if polarizations == 1:
        return values
    return torch.cat(values.chunk(polarizations, Axis.USER), Axis.ANTENNA)


def _others(kept: Axes, axes: Axes) -> list[Axis]:
    return [axis for axis in axes if axis not in kept]
