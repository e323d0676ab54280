"""The settings of a training that follow from the policy, the data and the weights' past.

Tasks and the commands both take them from here, wherever the user has given none.
"""

from typing import Any

from pagnn_lightning.configurable import as_config
from pagnn_lightning.data.epochs import FRESH_EPOCH_BATCHES
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.policies.base import Policy

Settings = dict[str, Any]

GRADIENT_CLIP = 1.0
WARMUP_FRACTION = 0.05
EQUAL_POWER_FRACTION = 0.1
LONG_RUN_STEPS = 10_000  # Half as many as complex PA-GNN takes to diverge without a decay.

# Shares of the rate for a training from scratch, chosen on validation data.
RATE_ON_FAMILIAR_DATA = 0.01  # Any more undoes the end of the weights' own decay.
RATE_ON_THE_SUM_RATE = 0.1  # On new data. Where the loss is an error, the whole rate is best.
FINE_TUNING_WARMUP = 0.2  # Adam's first steps are full-sized, however small the gradients are.

# A network can't overfit samples before it has met them again, and soon does after that.
PASSES_PER_VALIDATION = 3
LEAST_VALIDATION_STEPS, USUAL_VALIDATION_STEPS = 10, 500


def scratch_settings(
    policy: Policy, optimizer: str, data: ChannelData | None = None, steps: int = 0
) -> Settings:
    """The arguments of any task for a training of that many steps from random weights."""
    needs_decay = optimizer == "adam" and steps >= LONG_RUN_STEPS
    return {
        "learning_rate": policy.recipe.learning_rate,
        "warmup_fraction": WARMUP_FRACTION,
        "weight_decay": policy.recipe.long_run_decay if needs_decay else 0.0,
        "equal_power_fraction": EQUAL_POWER_FRACTION,
        "log_loss": data is not None and takes_log_loss(policy) and _has_range_of_snrs(data),
    }


def fine_tuning_settings(
    scratch_rate: float,
    policy: type[Policy],
    record: dict[str, Any],
    data: ChannelData | None,
    has_own_problem: bool,
) -> Settings:
    """The arguments that differ for weights which are trained already.

    Args:
        scratch_rate: The learning rate that the network would have from random weights.
        policy: The network's class.
        record: What the weights' checkpoint says about their training.
        data: What they are now to be trained on, if that is known.
        has_own_problem: Whether the objective or the constraint is another than the paper's.
    """
    if data and _is_familiar(data, record) and not has_own_problem:
        share = RATE_ON_FAMILIAR_DATA
    elif policy.task == "precoding" and "posterior" not in policy.gives:
        share = RATE_ON_THE_SUM_RATE
    else:
        share = 1.0
    return {
        "learning_rate": round(share * scratch_rate, 12),
        "warmup_fraction": FINE_TUNING_WARMUP,
        "equal_power_fraction": 0.0,
    }


def takes_log_loss(policy: Policy) -> bool:
    """Whether it is an estimator that is trained on the plain MSE."""
    return getattr(policy, "learns_by", None) == "gradients" and "variance" not in policy.gives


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


def _has_range_of_snrs(data: ChannelData) -> bool:
    if data.source.is_recording(Split.TRAIN):
        return False
    lowest, highest = data.training_extremes()
    return lowest.uplink_snr_db != highest.uplink_snr_db


def _is_familiar(data: ChannelData, record: dict[str, Any]) -> bool:
    """Whether the weights were trained on the same channel model, and on all of its link."""
    trained_on = record["config"]["data"].get("init_args", {})
    known, source = trained_on.get("source"), as_config(data.source)
    if not known or known["class_path"] != source["class_path"]:
        return False
    if data.setting.gain_spread_db != trained_on.get("gain_spread_db", 0):
        return False
    covered = record.get("trained_range", {})
    return (
        known.get("init_args", {}).items() <= source.get("init_args", {}).items()
        and record.get("array_kind") == data.setting.array.kind
        and all(
            covered[name][0] - 1e-9 <= low and high <= covered[name][1] + 1e-9
            for name, (low, high) in data.trained_range().items()
            if name in covered
        )
    )
