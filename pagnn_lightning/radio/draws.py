"""Random numbers that belong to a sample, not to the batch that it happens to be in."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Draws:
    """The random numbers of a batch, with an independent stream for each sample.

    A data module gives one to its ``draw``, or to its source's. Each call of a method takes new
    numbers from every stream, and returns them with a first axis of samples. A sample's numbers
    depend only on ``key``, its index and the calls so far, so the batch size, the rank and the
    device leave them unchanged. NumPy draws them because a CPU ``torch.Generator`` keeps only 32
    bits of its seed, with which a long run would meet its own test samples.

    Args:
        key: Non-negative integers that seed all the streams, such as a seed and the split.
        indices: The samples' numbers. They are kept as the list ``indices``.
        device: Where the results are put. It is kept as ``device``.
    """

    def __init__(
        self, key: Sequence[int], indices: Iterable[int], device: torch.device | str = "cpu"
    ) -> None:
        self.key = key
        self.indices = list(indices)
        self.device = device
        seeds: Any = [[*key, index] for index in self.indices]
        if max([*key, *self.indices]) < 2**32:  # NumPy seeds the same streams faster from uint32.
            seeds = np.array(seeds, np.uint32)
        self._streams = [np.random.Generator(np.random.PCG64(seed)) for seed in seeds]

    def uniform(self, *shape: int) -> Tensor:
        """Draw float32 ``[sample, *shape]``, uniform on [0, 1). ``shape`` is one sample's."""
        values = np.empty((len(self._streams), math.prod(shape)), np.float32)
        for stream, row in zip(self._streams, values, strict=True):
            stream.random(dtype=np.float32, out=row)
        return torch.from_numpy(values).view(-1, *shape).to(self.device, non_blocking=True)

    def symmetric(self, *shape: int) -> Tensor:
        """Draw float32 ``[sample, *shape]``, uniform on [−1, 1). ``shape`` is one sample's."""
        return 2 * self.uniform(*shape) - 1

    def complex_normal(self, *shape: int) -> Tensor:
        """Draw complex64 ``[sample, *shape]`` from CN(0, 1). ``shape`` is one sample's."""
        values = np.empty((len(self._streams), 2 * math.prod(shape)), np.float32)
        for stream, row in zip(self._streams, values, strict=True):
            stream.standard_normal(dtype=np.float32, out=row)
        pairs = torch.from_numpy(values).view(-1, *shape, 2).to(self.device, non_blocking=True)
        return torch.view_as_complex(pairs * math.sqrt(0.5))
