"""Adding a policy to MLflow's model registry."""

import re
import shutil
import sys
import tempfile
import uuid
import warnings
from importlib.metadata import version
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.checkpoints.saved import REGISTRY, Saved
from pagnn_lightning.checkpoints.trust import foreign_parts
from pagnn_lightning.deploy.signature import signature_of
from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.runs.record.client import find_run
from pagnn_lightning.runs.record.registry import LOCATION, WEIGHTS_TAG
from pagnn_lightning.runs.record.store import Store

# The model holds a copy of this package, of which inference needs only these.
REQUIREMENTS = ("mlflow", "torch", "numpy", "scipy", "safetensors", "h5py")
_NEEDLESS_WARNINGS = re.compile(r"type hints?|input[ _]example", re.IGNORECASE)


def register(model: Model, name: str, alias: str | None, store: Store) -> str:
    """Log the model in its run, add it to the registry, and return its ``models:/`` location."""
    saved = model.saved
    assert saved is not None
    _check_names(name, alias, store)
    for message in model.lost_steps():
        warn_out_of_range(message)
    client = store.connect()
    with store.explaining_failures(), tempfile.TemporaryDirectory() as scratch:
        weights = _save(model, saved, Path(scratch))
        run = _run_of(saved, name, store, client)
        folder = f"models/{uuid.uuid4().hex[:8]}"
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
    return f"{REGISTRY}{name}@{alias}" if alias else f"{REGISTRY}{name}/{number}"


def _check_names(name: str, alias: str | None, store: Store) -> None:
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


def _save(model: Model, saved: Saved, scratch: Path) -> str:
    """Write the folder ``model``, and return where the checkpoint is within it."""
    from mlflow.pyfunc import save_model  # It takes a second, which other commands are spared.

    weights = scratch / f"weights{saved.path.suffix if saved.is_weights else '.ckpt'}"
    shutil.copyfile(saved.path, weights)
    # A class of the user's own was trusted when it was loaded, and its code goes along.
    own_classes = foreign_parts([saved.policy_config, saved.record.get("problem", {})])
    own_modules = {class_path.partition(".")[0] for class_path in own_classes}
    code = [_source_of(name) for name in ("pagnn_lightning", *own_modules)]
    task = model.policy.task
    output = "precoder" if task == "precoding" else "estimate"
    pins = [f"{name}=={version(name).partition('+')[0]}" for name in REQUIREMENTS]
    # MLflow advises on what the signature already gives, and puts its own filter ahead of ours.
    with warnings.catch_warnings(record=True) as caught:
        save_model(
            str(scratch / "model"),
            python_model=str(Path(__file__).with_name("model_file.py")),
            artifacts={"weights": str(weights)},
            code_paths=code,
            model_config={"task": task, "output": output, "trust": bool(own_modules)},
            signature=signature_of(model, output),
            pip_requirements=pins,
        )
    for each in caught:
        if not _NEEDLESS_WARNINGS.search(str(each.message)):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return f"artifacts/{weights.name}"


def _source_of(module_name: str) -> str:
    """The folder of an imported package, or the file of a module."""
    module = sys.modules[module_name]
    return module.__path__[0] if hasattr(module, "__path__") else str(module.__file__)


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
