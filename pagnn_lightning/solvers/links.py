"""Users' channels as the ascent sees them: the map G from a precoder to what a user receives.

In the symbols of :mod:`~pagnn_lightning.solvers.ascent`, ``total`` is T, ``disturbance`` is J,
``priorities`` are α, and ``gaps`` are α(J⁻¹ − T⁻¹). With many users, each class gets T from the
transmit covariance Q = VVᴴ, so its work grows only linearly with them.

One sample's update is mostly the overhead of small operations, so these are kept few.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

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
        antennas, all_streams = beams.shape[2:]
        if all_streams <= antennas:
            gains = (rows.flatten(2, 4) @ beams).view(*rows.shape[:-1], all_streams)
            by_user = gains.unflatten(-1, precoder.shape[3:])
            own, total = (
                by_user.diagonal(0, 2, 5).movedim(-1, 2).contiguous(),
                _product(gains, gains.mH),
            )
        else:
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
        receivers = _solve(disturbance, own)  # U = J⁻¹HᴴVₖ
        # J⁻¹ − T⁻¹ = UEUᴴ, for the streams' error covariance E. That form has no cancelling.
        information = _product(own.mH, receivers)
        information.diagonal(dim1=-2, dim2=-1).add_(1)
        weighted_errors = _inverse(information) * shares
        filtered = _product(receivers.mH, self.rows)  # [..., stream, antenna]
        system = filtered.flatten(2, 4).mH @ _product(weighted_errors, filtered).flatten(2, 4)
        target = (filtered.sum(3) * shares[:, :, :, 0]).conj().permute(0, 1, 4, 2, 3)
        gap_trace = vecdot(receivers.flatten(2), _product(receivers, weighted_errors).flatten(2))
        return system, target, gap_trace.real


class OneAntenna:
    """Users for whom T and J are numbers."""

    def rates(self, total: Tensor, disturbance: Tensor) -> Tensor:
        return (total / disturbance).log2()

    def receivers_and_gaps(
        self, total: Tensor, disturbance: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        """α/J and α(1/J − 1/T), each ``[sample, group, user]``."""
        priorities = priorities.unsqueeze(1)
        receivers = priorities / disturbance
        return receivers, receivers.addcdiv(priorities, total, value=-1)


@dataclass(frozen=True)
class Moments(OneAntenna):
    """G(v) = vᴴRv, the expected power, for users with one antenna and an uncertain channel.

    Attributes:
        matrices: R = E[hhᴴ] over a group, ``[sample, group, user, antenna, antenna]``.
    """

    matrices: Tensor

    def received(self, precoder: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """T and J, ``[sample, group, user]``, and Rₖvₖ."""
        beams = precoder.squeeze(-1)
        covariance = torch.view_as_real(beams @ beams.mH).flatten(2)
        total = (covariance.unsqueeze(2) @ self._flat.mT).squeeze(2)
        as_rows = beams.mT.contiguous()  # They make the next product faster.
        own = (as_rows.unsqueeze(3) @ self.matrices.mT).squeeze(3)
        signal = vecdot(as_rows, own).real.clamp(min=0)
        disturbance = (total - signal).clamp(min=0) + noise.view(-1, 1, 1)
        return disturbance + signal, disturbance, own

    def gradient(
        self, total: Tensor, disturbance: Tensor, own: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        receivers, gaps = self.receivers_and_gaps(total, disturbance, priorities)
        system = (gaps.unsqueeze(2) @ self._flat).view(*gaps.shape[:2], *self.matrices.shape[3:], 2)
        target = (own * receivers.unsqueeze(3)).mT.unsqueeze(4)
        return torch.view_as_complex(system), target, gaps.sum(2)

    @cached_property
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
        beams = precoder.squeeze(-1)
        antennas, users = beams.shape[2:]
        if users <= antennas:
            gains = self.rows @ beams
            own, powers = gains.diagonal(0, 2, 3), (gains * gains.conj()).real
            signal, all_streams = powers.diagonal(0, 2, 3), powers.sum(3)
        else:
            own = vecdot(self.columns, beams, dim=2)
            signal = power(own)
            all_streams = vecdot(self.rows, self.rows @ (beams @ beams.mH)).real
        total = all_streams + noise.view(-1, 1, 1)
        return total, total - signal, own

    def gradient(
        self, total: Tensor, disturbance: Tensor, own: Tensor, priorities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        receivers, gaps = self.receivers_and_gaps(total, disturbance, priorities)
        system = (self.columns * gaps.unsqueeze(2)) @ self.rows
        target = self.columns * (own * receivers).unsqueeze(2)
        return system, target.unsqueeze(4), gaps.sum(2)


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


def _solve(matrices: Tensor, columns: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return columns / matrices.real
    return torch.linalg.solve_ex(matrices, columns)[0]


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices.real if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices)[0]


def _log_determinant(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return matrices.real[..., 0, 0].log()
    return torch.linalg.slogdet(matrices)[1]
