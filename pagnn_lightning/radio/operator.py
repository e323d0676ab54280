"""The linear map from a channel to fewer pilots, and the best linear way back."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pagnn_lightning.radio.devices import upload, without_autocast

# A direction of the pilots that W passes with less than this share of its largest gain is noise.
LEAST_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Operator:
    """The map y = Φh + n from a channel h to its pilots y, and the LMMSE estimate Wy from those.

    With the channel's long-term covariance C and the noise power σ², W = CΦᴴ(ΦCΦᴴ + σ²I)⁻¹. For a
    channel with the mean μ, the estimate is μ + W(y − Φμ). The methods act on axis 1 of complex
    tensors, alike for every user, subframe and subcarrier. Build one with :meth:`of`.

    Args:
        matrix: Φ, complex ``[pilot, antenna]``.
        back_projection: W, complex ``[antenna, pilot]``.
        covariance: C, complex ``[antenna, antenna]``. A data module's has double precision.
        estimated_power: The mean power of an entry of Wy, a scalar.
        mean: μ, in the shape of a batch with one sample and one user, or None if it is zero.

    Example:
        >>> operator = Operator.of(torch.eye(2, 8, dtype=torch.cfloat), torch.eye(8), 1.0)
        >>> received = operator.apply(torch.ones(1, 8, dtype=torch.cfloat))
        >>> operator.back_project(received).real
        tensor([[0.5000, 0.5000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000]])
    """

    matrix: Tensor
    back_projection: Tensor
    covariance: Tensor
    estimated_power: Tensor
    mean: Tensor | None = None

    @classmethod
    def of(
        cls, matrix: Tensor, covariance: Tensor, noise_power: float, mean: Tensor | None = None
    ) -> Self:
        """Build the operator. Its W is differentiable with respect to Φ, so pilots can be learned.

        Args:
            matrix: Φ, complex ``[pilot, antenna]``.
            covariance: C, ``[antenna, antenna]``.
            noise_power: σ², the noise variance of one pilot.
            mean: μ, in the shape of a batch with one sample and one user, or None if it is zero.
        """
        exact = matrix.to(torch.complex128)
        cross = upload(covariance, exact) @ exact.mH
        noise = noise_power * torch.eye(exact.shape[-2], dtype=exact.dtype, device=exact.device)
        back_projection = torch.linalg.solve_ex(exact @ cross + noise, cross, left=False).result
        estimated_power = (back_projection * cross.conj()).real.sum(-1).mean()  # tr(WΦC)/N
        back_projection = back_projection.to(matrix.dtype)
        return cls(matrix, back_projection, covariance, estimated_power.detach(), mean)

    @property
    def pilots(self) -> int:
        """The number of pilots, which are the rows of Φ."""
        return self.matrix.shape[-2]

    def of_samples(self, rows: slice) -> Self:
        """The operator of some samples of its batch. This one is the same for all.

        :meta private:
        """
        return self

    def in_units_of(self, scales: Tensor) -> Self:
        """The operator on channels less their mean, and divided by ``scales``, ``[antenna]``.

        :meta private:
        """
        like = scales.to(torch.complex64)
        matrix = upload(self.matrix, like) * scales
        back_projection = upload(self.back_projection, like) / scales[:, None]
        covariance = upload(self.covariance, like) / scales.outer(scales)
        explained = (back_projection * (covariance @ matrix.mH).conj()).real.sum(1).mean()
        return type(self)(matrix, back_projection, covariance, explained.detach())

    def apply(self, channel: Tensor) -> Tensor:
        """The pilots Φh without noise, ``[sample, pilot, ...]``, of ``[sample, antenna, ...]``."""
        return self._times(self.matrix, channel)

    def back_project(self, received: Tensor) -> Tensor:
        """The LMMSE estimate Wy, ``[sample, antenna, ...]``, from ``[sample, pilot, ...]``."""
        if self.mean is None:
            return self._times(self.back_projection, received)
        mean = upload(self.mean, received)
        return mean + self._times(self.back_projection, received - self.apply(mean))

    def received(self, back_projected: Tensor) -> Tensor:
        """Recover the pilots y, ``[sample, pilot, ...]``, from Wy, ``[sample, antenna, ...]``.

        Only the noise in directions that no channel reaches is lost.
        """
        inverse = _inverse(self.back_projection)
        if self.mean is None:
            return self._times(inverse, back_projected)
        mean = upload(self.mean, back_projected)
        return self.apply(mean) + self._times(inverse, back_projected - mean)

    def least_squares(self, received: Tensor) -> Tensor:
        """The minimum-norm LS estimate Φ⁺y, ``[sample, antenna, ...]``, from the pilots y."""
        return self._times(_inverse(self.matrix), received)

    @without_autocast
    def _times(self, matrix: Tensor, values: Tensor) -> Tensor:
        return (values.movedim(1, -1) @ upload(matrix, values).mT).movedim(-1, 1)


def _inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.pinv(matrix.to(torch.complex128), rtol=LEAST_GAIN)
