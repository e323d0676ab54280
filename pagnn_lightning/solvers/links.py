"""Users' channels as the ascent sees them: the map G from a precoder to what a user receives.

In the symbols of :mod:`~pagnn_lightning.solvers.ascent`, ``total`` is T, ``disturbance`` is J,
``priorities`` are α, and ``gaps`` are α(J⁻¹ − T⁻¹). Each class gets T from the transmit covariance
Q = VVᴴ, so its work grows only linearly with the users.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.radio.measures import power


@dataclass(frozen=True)
class KnownChannels:
    """G(V) = HᴴVVᴴH on each of some subcarriers of a group, for users with any antennas.

    Attributes:
        rows: Hᴴ, ``[sample, group, user, subcarrier, user's antenna, antenna]``.
    """

    rows: Tensor

    def received(self, precoder: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """T and J, ``[..., user's antenna, user's antenna]``, and HᴴVₖ."""
        beams, rows = precoder.flatten(3), self.rows
        rows_times_q = (rows.flatten(2, 4) @ (beams @ beams.mH)).view(rows.shape)
        own = _product(rows, precoder.movedim(2, 3)[:, :, :, None])
        total = _product(rows_times_q, rows.mH)
        total.diagonal(dim1=-2, dim2=-1).add_(noise.view(-1, 1, 1, 1, 1))
        return total, total - _product(own, own.mH), own

    def rates(self, total: Tensor, disturbance: Tensor) -> Tensor:
        """``[sample, group, user]`` in bit/s/Hz."""
        return (_log_determinant(total) - _log_determinant(disturbance)).mean(-1) / math.log(2)

    def gradient(
        self, total: Tensor, disturbance: Tensor, own: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The update's matrix without Λ, its right side, and Σ α·tr(J⁻¹ − T⁻¹)."""
        shares = (priorities / self.rows.shape[3])[:, None, :, None, None, None]
        receivers = _product(_inverse(disturbance), own) * shares
        # J⁻¹ − T⁻¹, with no cancelling.
        gaps = _product(receivers, _product(_inverse(total), own).mH)
        system = self.rows.flatten(2, 4).mH @ _product(gaps, self.rows).flatten(2, 4)
        target = _product(self.rows.flatten(3, 4).mH, receivers.flatten(3, 4)).movedim(3, 2)
        return system, target, gaps.diagonal(dim1=-2, dim2=-1).real.sum((2, 3, 4))


class OneAntenna:
    """Users for whom T and J are numbers."""

    def rates(self, total: Tensor, disturbance: Tensor) -> Tensor:
        return (total / disturbance).log2()


@dataclass(frozen=True)
class Moments(OneAntenna):
    """G(v) = vᴴRv, the expected power, for users with one antenna and an uncertain channel.

    Attributes:
        matrices: R = E[hhᴴ] over a group, ``[sample, group, user, antenna, antenna]``.
    """

    matrices: Tensor

    def received(self, precoder: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """T and J, ``[sample, group, user]``, and Rₖvₖ."""
        beams = precoder[..., 0]
        covariance = torch.view_as_real(beams @ beams.mH).flatten(2)
        total = (covariance[:, :, None] @ self._flat.mT)[:, :, 0].clamp(min=0)
        own = (beams.mT[..., None, :] @ self.matrices.mT)[..., 0, :]  # As rows, it is faster.
        signal = (beams.mH * own).real.sum(-1).clamp(min=0)
        disturbance = (total - signal).clamp(min=0) + noise[:, None, None]
        return disturbance + signal, disturbance, own

    def gradient(
        self, total: Tensor, disturbance: Tensor, own: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        receivers = priorities[:, None] / disturbance
        gaps = receivers * (total - disturbance) / total
        system = (gaps[:, :, None] @ self._flat).view(*gaps.shape[:2], *self.matrices.shape[3:], 2)
        return (
            torch.view_as_complex(system),
            (own * receivers[..., None]).mT[..., None],
            gaps.sum(2),
        )

    @property
    def _flat(self) -> Tensor:
        """Real and imaginary parts side by side, so that a real product gives tr(RQ)."""
        return torch.view_as_real(self.matrices).flatten(3)


@dataclass(frozen=True)
class KnownVectors(OneAntenna):
    """:class:`KnownChannels` for one antenna and one subcarrier, in half the operations.

    Attributes:
        rows: hᴴ, ``[sample, group, user, antenna]``.
        columns: h, ``[sample, group, antenna, user]``.
    """

    rows: Tensor
    columns: Tensor

    def received(self, precoder: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        beams = precoder[..., 0]
        rows_times_q = self.rows @ (beams @ beams.mH)
        total = (rows_times_q * self.columns.mT).sum(-1).real + noise[:, None, None]
        own = (self.rows * beams.mT).sum(-1)
        return total, total - power(own), own

    def gradient(
        self, total: Tensor, disturbance: Tensor, own: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        receivers = priorities[:, None] / disturbance
        gaps = receivers * power(own) / total
        system = (self.columns * gaps[:, :, None]) @ self.rows
        return system, (self.columns * (own * receivers)[:, :, None])[..., None], gaps.sum(2)


Link = KnownChannels | KnownVectors | Moments


def known_link(rows: Tensor) -> Link:
    """That of the rows of :class:`KnownChannels`."""
    if rows.shape[3:5] != (1, 1):
        return KnownChannels(rows)
    vectors = rows.flatten(2, 4)
    return KnownVectors(vectors, vectors.mH.resolve_conj().contiguous())


def _product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``. For a row or a column, a batch of tiny products would be far slower."""
    if left.shape[-1] == 1:
        return left * right
    if left.shape[-2] == right.shape[-1] == 1:
        return (left * right.mT).sum(-1, keepdim=True)
    return left @ right


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices.real if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices)[0]


def _log_determinant(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return matrices.real[..., 0, 0].log()
    return torch.linalg.slogdet(matrices)[1]
