"""Adding a policy to MLflow's model registry."""

import re
import shutil
import sys
import tempfile
import uuid
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.checkpoints.saved import REGISTRY, Saved
from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.options import options_of
from pagnn_lightning.runs.record.client import find_run
from pagnn_lightning.runs.record.registry import LOCATION, WEIGHTS_TAG
from pagnn_lightning.runs.record.store import Store

# The model holds a copy of this package, of which inference needs only these.
REQUIREMENTS = ("mlflow", "torch", "numpy", "scipy", "safetensors", "h5py")
# Each kind of option in a signature, which has no None: its type, what stands in, and its shape.
_PARAMETERS: dict[type, tuple[str, Any, tuple[int] | None]] = {
    float: ("double", -1.0, None),
    int: ("long", -1, None),
    bool: ("boolean", False, None),
    str: ("string", "", None),
    list: ("boolean", [], (-1,)),
    tuple: ("double", [], (-1,)),
}
_ADVICE = re.compile(r"type hints?|input[ _]example", re.IGNORECASE)


def register(model: Model, name: str, alias: str | None, store: Store) -> str:
    """Log the model in its run, add it to the registry, and return its ``models:/`` location."""
    saved = model.saved
    assert saved is not None
    if not LOCATION.fullmatch(f"{REGISTRY}{name}@{alias or 'any'}"):
        raise InputError(
            "A model's name and alias take only letters, digits, hyphens and underscores, "
            "and at most 200 of them."
        )
    if alias and re.fullmatch(r"latest|v\d+", alias, re.IGNORECASE):
        raise InputError(f"MLflow keeps the alias {alias} for itself; choose another.")
    if store.uri.startswith("databricks") and not re.fullmatch(r"[\w-]+(\.[\w-]+){2}", name):
        raise InputError(
            f"On Databricks a model's name is CATALOG.SCHEMA.MODEL, which {name} is not."
        )
    for message in model.lost_steps():
        warn_out_of_range(message)
    client = store.connect()
    with store.explaining_failures(), tempfile.TemporaryDirectory() as scratch:
        weights = _save(model, saved, Path(scratch))
        run, folder = _run_of(saved, name, store, client), f"models/{uuid.uuid4().hex[:8]}"
        client.log_artifacts(run.info.run_id, str(Path(scratch) / "model"), folder)
        try:
            client.create_registered_model(name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        tags = {WEIGHTS_TAG: f"{folder}/{weights}", "method": model.policy.method}
        source = f"{run.info.artifact_uri}/{folder}"
        number = client.create_model_version(name, source, run.info.run_id, tags).version
        if alias:
            client.set_registered_model_alias(name, alias, number)
    return f"{REGISTRY}{name}" + (f"@{alias}" if alias else f"/{number}")


def _save(model: Model, saved: Saved, scratch: Path) -> str:
    """Write the folder ``model``, and return where the checkpoint is within it."""
    from mlflow.pyfunc import save_model  # It takes a second, which other commands are spared.

    weights = scratch / f"weights{saved.path.suffix if saved.is_weights else '.ckpt'}"
    shutil.copyfile(saved.path, weights)
    # A class of the user's own was trusted when it was loaded, and its code goes along.
    named = foreign_parts([saved.policy_config, saved.record.get("problem", {})])
    own = {sys.modules[part.partition(".")[0]] for part in named}
    code = [getattr(m, "__path__", [m.__file__])[0] for m in (sys.modules["pagnn_lightning"], *own)]
    task = model.policy.task
    output = "precoder" if task == "precoding" else "estimate"
    pins = [f"{name}=={version(name).partition('+')[0]}" for name in REQUIREMENTS]
    # MLflow advises on what the signature already gives, and puts its own filter ahead of ours.
    with warnings.catch_warnings(record=True) as caught:
        save_model(
            str(scratch / "model"),
            python_model=str(Path(__file__).with_name("served.py")),
            artifacts={"weights": str(weights)},
            code_paths=code,
            model_config={"task": task, "output": output, "trust": bool(own)},
            signature=_signature(model, output),
            pip_requirements=pins,
        )
    for each in caught:
        if not _ADVICE.search(str(each.message)):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return f"artifacts/{weights.name}"


def _signature(model: Model, output: str) -> ModelSignature:
    """The arguments of ``estimate`` or ``precode``, with the link of the training as defaults."""
    task, data = model.policy.task, model.trained_data
    trained = {
        name: data.get(name) for name in ("subframe_s", "downlink_snr_db", "subcarrier_group")
    }
    trained["horizon"] = data.get("horizon") or data.get("downlink_subframe")
    trained["downlink_snr_db"] = data.get("downlink_snr_db", Setting.downlink_snr_db)
    params, trained["check"] = [], model.is_checked(None)
    for name, option in options_of(task, "server").items():
        kind, unset, shape = _PARAMETERS[option.kind]
        choices = trained.get(name), option.default_for(task), unset
        default = option.kind(next(value for value in choices if value is not None))
        params.append(ParamSpec(name, kind, [*default] if shape else default, shape))

    # A schema of the inputs could hold no optional tensor, and would drop unknown ones.
    axes = 4 + model.policy.is_wideband - (task == "precoding")
    decision = TensorSpec(np.dtype(np.float32), (*[-1] * axes, 2), output)
    outputs = Schema([decision, TensorSpec(np.dtype(str), (-1,), "warnings")])
    return ModelSignature(None, outputs, ParamSchema(params))


def _run_of(saved: Saved, name: str, store: Store, client: MlflowClient) -> Run:
    """The run that trained it, or if the store lacks that a new one that says where it is from."""
    run = find_run(client, saved.record.get("run_id"))
    if run and run.info.lifecycle_stage == "active":
        return run
    tags = {"checkpoint": saved.path.name, "trained_in": str(saved.record.get("run_id"))}
    experiment = store.experiment_id(client, saved.record["task"])
    run = client.create_run(experiment, tags=tags, run_name=f"export of {name}")
    client.set_terminated(run.info.run_id)
    return run
