"""The settings that suit weights which are trained already."""

from typing import Any

from pagnn_lightning.configurable import as_config
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.inference.models.saved import Saved
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.tasks.description import PROBLEM

# Shares of the rate for a training from scratch, chosen on validation data.
RATE_ON_FAMILIAR_DATA = 0.01  # Any more undoes the end of the weights' own decay.
RATE_ON_THE_SUM_RATE = 0.1  # On new data. Where the loss is an error, the whole rate is best.
WARMUP_FRACTION = 0.2  # Adam's first steps are full-sized, however small the gradients are.


def fine_tuning_settings(
    usual: dict[str, Any], policy: type[Policy], weights: Saved, data: ChannelData
) -> dict[str, Any]:
    """Those of a task's arguments that differ from the ``usual`` ones, which start from scratch."""
    share = 1.0
    if _is_familiar(data, weights) and not any(map(usual.get, PROBLEM)):
        share = RATE_ON_FAMILIAR_DATA
    elif data.task == "precoding" and "posterior" not in policy.gives:
        share = RATE_ON_THE_SUM_RATE
    settings = {
        "learning_rate": round(share * usual.get("learning_rate", 0), 12),
        "warmup_fraction": WARMUP_FRACTION,
        "equal_power_fraction": 0.0,
    }
    return {key: value for key, value in settings.items() if key in usual}


def _is_familiar(data: ChannelData, weights: Saved) -> bool:
    """Whether the weights were trained on the same channel model, and on all of its link."""
    known, source = (
        weights.config["data"].get("init_args", {}).get("source"),
        as_config(data.source),
    )
    if not known or known["class_path"] != source["class_path"]:
        return False
    if data.setting.gain_spread_db != weights.config["data"]["init_args"].get("gain_spread_db", 0):
        return False
    covered = weights.record.get("trained_range", {})
    return (
        known.get("init_args", {}).items() <= source.get("init_args", {}).items()
        and weights.record.get("array_kind") == data.setting.array.kind
        and all(
            covered[name][0] - 1e-9 <= low and high <= covered[name][1] + 1e-9
            for name, (low, high) in data.trained_range().items()
            if name in covered
        )
    )
