"""The linear map from a channel to fewer pilots, and the best linear way back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.radio.devices import upload, without_autocast

# A direction of the pilots that W passes with less than this share of its largest gain is noise.
LEAST_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Operator:
    """The pilots y = Φh + n of a channel h, and their LMMSE back-projection Wy.

    With the channel's long-term covariance C and the noise power σ², W = CΦᴴ(ΦCΦᴴ + σ²I)⁻¹. The
    methods act on axis 1 of ``[sample, antenna or pilot, ...]``, alike for every user, subframe and
    subcarrier.

    Attributes:
        matrix: Φ, complex ``[pilot, antenna]``.
        back_projection: W, ``[antenna, pilot]``.
        covariance: C, ``[antenna, antenna]``.
        estimated_power: The mean power of an entry of Wy, a scalar.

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

    @classmethod
    def of(cls, matrix: Tensor, covariance: Tensor, noise_power: float) -> "Operator":
        """From Φ, C and σ². W is differentiable, so that pilots can be learned."""
        exact = matrix.to(torch.complex128)
        cross = upload(covariance, exact) @ exact.mH
        noise = noise_power * torch.eye(len(exact), dtype=exact.dtype, device=exact.device)
        back_projection = torch.linalg.solve_ex(exact @ cross + noise, cross, left=False).result
        estimated_power = (back_projection * cross.conj()).real.sum(1).mean()  # tr(WΦC)/N
        return cls(matrix, back_projection.to(matrix.dtype), covariance, estimated_power.detach())

    @property
    def pilots(self) -> int:
        return len(self.matrix)

    def apply(self, channel: Tensor) -> Tensor:
        """Φh."""
        return _along_axis_1(self.matrix, channel)

    def back_project(self, received: Tensor) -> Tensor:
        """Wy, which is the LMMSE estimate of the channel."""
        return _along_axis_1(self.back_projection, received)

    def received(self, back_projected: Tensor) -> Tensor:
        """The pilots y, from Wy. Only noise in directions that no channel reaches is lost."""
        inverse = torch.linalg.pinv(self.back_projection.to(torch.complex128), rtol=LEAST_GAIN)
        return _along_axis_1(inverse, back_projected)

    def least_squares(self, received: Tensor) -> Tensor:
        """The weakest channel that explains the pilots best, Φ⁺y."""
        inverse = torch.linalg.pinv(self.matrix.to(torch.complex128), rtol=LEAST_GAIN)
        return _along_axis_1(inverse, received)


@without_autocast
def _along_axis_1(matrix: Tensor, values: Tensor) -> Tensor:
    return (values.movedim(1, -1) @ upload(matrix, values).mT).movedim(-1, 1)
