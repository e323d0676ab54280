"""What every report is, and the passage of a channel through one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation, SpatialPrior
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.operator import Operator


@dataclass(frozen=True)
class FeedbackLink:
    """All that a user and the base station both know before any pilot is sent.

    Args:
        bits: The number of bits in a report.
        array: The base station's antennas.
        prior: Its ``covariance(array)`` is the long-term covariance of the channels.
        operator: The map from a channel to the pilots that a user receives.
    """

    bits: int
    array: AntennaArray
    prior: SpatialPrior
    operator: Operator


class Report(Configurable):
    """The base of feedback formats. A subclass defines :meth:`encode` and :meth:`decode`.

    Give one to a :class:`TwoStagePrecoder`. If the link has ``feedback_bits``, that calls both for
    each batch. Neither needs a gradient, since training passes it through the report as if that
    were exact. Below, a *vector* is the channel of one user in one sample.
    """

    def encode(self, channel: Tensor, link: FeedbackLink) -> Tensor:
        """Quantise the users' channel estimates, as each user would do alone.

        Args:
            channel: The estimates, complex ``[vector, antenna]``.
            link: What the users and the base station both know.

        Returns:
            The reports, boolean ``[vector, bit]``, with exactly ``link.bits`` bits each.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode.")

    def decode(self, bits: Tensor, link: FeedbackLink) -> Tensor:
        """Rebuild the channels from the reports, as the base station does.

        Args:
            bits: The result of :meth:`encode`, boolean ``[vector, bit]``.
            link: What the users and the base station both know.

        Returns:
            Complex ``[vector, antenna]``. Each vector may be off by a common phase.
        """
        raise NotImplementedError(f"{type(self).__name__} must define decode.")


def fed_back(observation: Observation, report: Report) -> tuple[Tensor, Observation]:
    """The bits ``[sample, user, bit]`` that report the ``srs``, and the base station's observation.

    The values of the latter's ``srs`` follow from the bits alone. Their gradient passes the
    quantiser as if it were exact, so that the users' half and the pilots can be trained.
    """
    if not (observation.feedback_bits and observation.operator):
        raise InputError("A report needs the link's feedback_bits, and the pilots' operator.")
    link = FeedbackLink(
        observation.feedback_bits, observation.array, observation.prior, observation.operator
    )
    samples, antennas, users, _ = observation.srs.shape
    channel = observation.srs.transpose(1, 2).reshape(samples * users, antennas)
    fixed = channel.detach()
    with torch.no_grad():
        bits = report.encode(fixed, link)
        if bits.dtype != torch.bool or bits.shape != (len(channel), link.bits):
            raise InputError(
                f"{type(report).__name__}.encode must return boolean [vector, {link.bits} bits], "
                f"but returned {bits.dtype} of shape {list(bits.shape)}."
            )
        reported = report.decode(bits, link)
        # The factor that takes the estimate nearest to its report, which has another phase.
        energy = power(fixed).sum(1, keepdim=True)
        factor = (fixed.conj() * reported).sum(1, keepdim=True) / energy.clamp(min=1e-12)
    reported = reported + factor * (channel - fixed)
    srs = reported.view(samples, users, antennas, 1).transpose(1, 2)
    return bits.view(samples, users, -1), replace(observation, srs=srs, feedback_bits=None)


def to_bits(numbers: Sequence[Tensor], widths: Sequence[int], length: int) -> Tensor:
    """Whole numbers ``[vector]``, each in so many bits, and then zeros: ``[vector, length]``."""
    fields = []
    for number, width in zip(numbers, widths, strict=True):
        places = torch.arange(width, device=number.device)
        fields.append((number[:, None] >> places) % 2 == 1)
    return torch.nn.functional.pad(torch.cat(fields, 1), (0, length - sum(widths)))


def from_bits(bits: Tensor, widths: Sequence[int]) -> list[Tensor]:
    """The inverse of :func:`to_bits`."""
    numbers = []
    for field in bits[:, : sum(widths)].split(list(widths), 1):
        places = torch.arange(field.shape[1], device=bits.device)
        numbers.append((field.long() << places).sum(1))
    return numbers


@dataclass(frozen=True)
class Scale:
    """2^bits equal cells from ``low`` to ``high``. A value beyond them falls into the last."""

    low: float
    high: float
    bits: int

    def cell(self, values: Tensor) -> Tensor:
        """The number of each value's cell."""
        position = (values - self.low) / (self.high - self.low) * 2**self.bits
        return position.clamp(0, 2**self.bits - 1).long()

    def middle(self, cells: Tensor) -> Tensor:
        """The value that stands for each of these cells."""
        return self.low + (self.high - self.low) * (cells + 0.5) / 2**self.bits
