"""What a policy tells a task about its training: the settings that suit it, and its past."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

Optimizer = Literal["adam", "muon"]


@dataclass(frozen=True)
class Recipe:
    """The settings of a training from scratch, wherever the user gives none.

    Each shipped network has those of its shipped config.

    Attributes:
        learning_rate: The optimiser's peak rate.
        batch_size: Training samples on each rank.
        steps: The length of a training whose trainer sets none. By default, the task's.
        long_run_decay: Adam's weight decay in a long training.
        optimizer: The one that the rate is meant for.
        momentum: Muon's.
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
