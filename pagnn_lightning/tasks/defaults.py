"""The usual settings of a training, for wherever the user has given none."""

from typing import Any

from pagnn_lightning.data.epochs import FRESH_EPOCH_BATCHES

Settings = dict[str, Any]

GRADIENT_CLIP = 1.0
WARMUP_FRACTION = 0.05
# From this length on, a training gets its recipe's weight decay. Without one, complex PA-GNN
# diverges after about twice as many steps.
LONG_RUN_STEPS = 10_000

# Fine-tuning on the data of the first training takes this share of the usual learning rate, chosen
# on validation data. Any more undoes what the end of the first training's schedule has gained.
RATE_ON_FAMILIAR_DATA = 0.01
FINE_TUNING_WARMUP = 0.2  # Adam's first steps are full-sized, however small the gradients are.

# A network can't overfit samples before it has met them again, and soon does after that.
PASSES_PER_VALIDATION = 3
LEAST_VALIDATION_STEPS, USUAL_VALIDATION_STEPS = 10, 500


def expected_steps(max_steps: int, max_epochs: int | None, one_pass: int | None) -> int:
    """About how long a trainer's limits make a training, or 0 if it has none."""
    limits = [max_steps] if max_steps > 0 else []
    if max_epochs is not None and max_epochs > 0:
        limits.append(max_epochs * (one_pass or FRESH_EPOCH_BATCHES))
    return min(limits, default=0)


def validation_steps(one_pass: int | None, accumulation: int, usual: int) -> int:
    """The steps between validations: fewer than ``usual`` if a pass over the data is short.

    Args:
        one_pass: The batches of a pass, or None if the samples are always fresh.
        accumulation: The batches of a step.
        usual: What suits fresh samples.
    """
    if one_pass is None:
        return usual
    needed = PASSES_PER_VALIDATION * one_pass // accumulation
    return min(usual, max(LEAST_VALIDATION_STEPS, needed))
