"""What a policy tells a task about its training: the settings that suit it, and its past."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

Optimizer = Literal["adam", "muon"]


@dataclass(frozen=True)
class Recipe:
    """A policy's own training settings, which hold wherever the user gives none.

    They are for a training from random weights. Set one as the class attribute ``recipe``. Each
    shipped network has the settings of its shipped config.

    Args:
        learning_rate: The peak learning rate.
        batch_size: The number of training samples in a batch, on each rank.
        steps: The number of training steps if the trainer sets none. With None, the task's.
        long_run_decay: Adam's weight decay in a long training.
        optimizer: ``adam`` or ``muon``, whichever the learning rate is meant for.
        momentum: The momentum of Muon.
    """

    learning_rate: float = 0.01
    batch_size: int = 32
    steps: int | None = None
    long_run_decay: float = 0.0
    optimizer: Optimizer = "adam"
    momentum: float = 0.95


@dataclass(frozen=True)
class Provenance:
    """Where trained weights have come from.

    Attributes:
        record: What a checkpoint says about their training.
        path: The file that they were read from, if any.
    """

    record: dict[str, Any]
    path: Path | None = None
