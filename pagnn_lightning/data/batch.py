"""A batch of any problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from pagnn_lightning.radio.devices import map_tensors, tensors_in


@dataclass(frozen=True)
class Batch:
    """What a policy sees, and what its decision is scored on.

    Each is a tensor ``[sample, ...]``, or a dict or a dataclass of such tensors.

    Args:
        observation: The policy's whole input.
        truth: What the task's loss and scores need, and the policy never sees.
    """

    observation: Any
    truth: Any = None

    def input_for(self, policy: nn.Module) -> Any:
        """The argument that ``policy`` is called with. By default it is the observation."""
        return self.observation

    @property
    def entries(self) -> int:
        """How many numbers the observation holds, which is a measure of the work that it takes.

        :meta private:
        """
        return sum(tensor.numel() for tensor in tensors_in(self.observation))

    def to(self, device: torch.device, non_blocking: bool = False) -> Self:
        """The batch on another device. A copy from the CPU is always non-blocking."""
        return self._map(lambda part: part.to(device, non_blocking=non_blocking or part.is_cpu))

    def pin_memory(self) -> Self:
        """A copy that a GPU can fetch while it computes. A loader calls this.

        :meta private:
        """
        return self._map(Tensor.pin_memory)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``change`` applied to each tensor that belongs on the policy's device."""
        return map_tensors(change, self)
