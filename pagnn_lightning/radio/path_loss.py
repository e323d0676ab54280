"""The power that a link loses over its distance."""

from dataclasses import dataclass

from torch import Tensor

from pagnn_lightning.errors import check_range


@dataclass(frozen=True)
class PathLoss:
    """A loss of ``at_1m_db + per_decade_db · log₁₀ d`` dB, for the distance d in metres.

    Args:
        at_1m_db: The loss at a distance of 1 m.
        per_decade_db: The further loss for ten times the distance, which is ten times the path-loss
            exponent.
    """

    at_1m_db: float
    per_decade_db: float

    def __post_init__(self) -> None:
        check_range("at_1m_db", self.at_1m_db, -100, 300)
        check_range("per_decade_db", self.per_decade_db, 0, 100)

    def gain_db(self, offsets_m: Tensor) -> Tensor:
        """The gain in dB, which is minus the loss. A distance below 1 m counts as 1 m.

        Args:
            offsets_m: The vectors (x, y, z) between the ends of the links, real ``[..., 3]``.

        Returns:
            Real ``[...]``.
        """
        distances = offsets_m.norm(dim=-1).clamp(min=1)
        return -self.at_1m_db - self.per_decade_db * distances.log10()
