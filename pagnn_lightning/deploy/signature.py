"""A served model's signature: the options of ``estimate`` or ``precode`` as MLflow's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.options import Option, options_of

# MLflow's type for each kind of option, or for its entries.
TYPES = {
    float: "double",
    int: "long",
    bool: "boolean",
    str: "string",
    list: "boolean",  # An option that is a list holds a mask.
    tuple: "double",  # One that is a tuple holds numbers.
}
# A signature has no None, so for each kind of option this value stands for one that is not given.
# The number is one that no client sends by mistake, so that −1 is refused like any negative one.
NO_NUMBER = -(2**31)
NOT_GIVEN: dict[type, Any] = {float: float(NO_NUMBER), int: NO_NUMBER, str: "", list: [], tuple: []}
# These two have no value that could stand for None, so their defaults are taken from the model.
DEFAULTS_FROM_MODEL = ("check", "downlink_snr_db")


def signature_of(model: Model, output: str) -> ModelSignature:
    """The parameters have the functions' defaults. ``output`` names the decision."""
    policy = model.policy
    own_defaults = {
        "check": model.is_checked(None),
        "downlink_snr_db": model.trained_data.get("downlink_snr_db", Setting.downlink_snr_db),
    }
    params = []
    for name, option in options_of(policy.task, "server").items():
        default = (
            own_defaults[name] if name in DEFAULTS_FROM_MODEL else option.default_for(policy.task)
        )
        if default is None:
            default = NOT_GIVEN[option.kind]
        if option.kind in (list, tuple):
            params.append(ParamSpec(name, TYPES[option.kind], list(default), shape=(-1,)))
        else:
            params.append(ParamSpec(name, TYPES[option.kind], option.kind(default)))

    any_sizes = [-1 for _ in policy.decision_axes]
    if policy.is_wideband:
        any_sizes.append(-1)
    decision = TensorSpec(np.dtype(np.float32), (*any_sizes, 2), output)
    outputs = Schema([decision, TensorSpec(np.dtype(str), (-1,), "warnings")])
    # A schema of the inputs could hold no optional tensor, and would drop unknown ones.
    return ModelSignature(None, outputs, ParamSchema(params))


def given_options(params: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
    """A request's parameters, without those that stand for None."""
    given = dict(params)
    for name, option in options.items():
        may_be_none = option.default is None and name not in DEFAULTS_FROM_MODEL
        if may_be_none and name in given and given[name] == NOT_GIVEN[option.kind]:
            del given[name]
    return given
