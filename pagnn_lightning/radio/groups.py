"""Precoding resource groups (PRGs): neighbouring subcarriers that share a precoder."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.devices import take


@dataclass(frozen=True)
class Groups:
    """Runs of ``size`` subcarriers, from the first on. The last run may be shorter."""

    subcarriers: int
    size: int

    @property
    def counts(self) -> Tensor:
        """The subcarriers in each, ``[group]``."""
        return (self.subcarriers - self._firsts).clamp(max=self.size)

    @property
    def centres(self) -> Tensor:
        """The number of each one's centre subcarrier, ``[group]``."""
        return self._firsts + self.counts // 2

    @property
    def shares(self) -> Tensor:
        """Each one's share of the band, ``[group]``."""
        return self.counts.double() / self.subcarriers

    def representatives(self, most: int) -> Tensor:
        """Up to ``most`` evenly spaced subcarriers of each group, by number: ``[group, pick]``."""
        count = min(most, self.size, self.subcarriers)
        # The middles of so many equal parts of each group.
        offsets = self.counts[:, None] * (2 * torch.arange(count) + 1) // (2 * count)
        return self._firsts[:, None] + offsets

    def split(self, values: Tensor) -> Tensor:
        """``[..., subcarrier]`` to ``[..., group, member]``, with zeros to fill the last."""
        size = min(self.size, self.subcarriers)
        missing_in_last = -self.subcarriers % size
        return pad(values, (0, missing_in_last)).unflatten(-1, (-1, size))

    def at_centres(self, values: Tensor) -> Tensor:
        """``[..., subcarrier]`` to ``[..., group]``."""
        return values if self.size == 1 else take(values, -1, self.centres)

    def spread(self, values: Tensor) -> Tensor:
        """``[..., group]`` to ``[..., subcarrier]``."""
        if self.size == 1:
            return values
        return take(values, -1, torch.arange(self.subcarriers) // self.size)

    @property
    def _firsts(self) -> Tensor:
        return torch.arange(0, self.subcarriers, self.size)
