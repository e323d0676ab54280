"""Fetching the checkpoint of a model in MLflow's registry."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.saved import REGISTRY
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.client import OUT_OF_REACH, downloaded
from pagnn_lightning.runs.record.store import Store, cause_of

WEIGHTS_TAG = "pagnn.weights"  # A version's checkpoint, as a path among its run's artifacts.
_NAME = r"[\w][\w .-]{0,199}"  # It also names a file.
LOCATION = re.compile(rf"{REGISTRY}(?P<name>{_NAME})(@(?P<alias>[\w-]+)|/(?P<version>\d+))")
_tracking_uri: ContextVar[str | None] = ContextVar("tracking_uri", default=None)


def fetch(location: str) -> Path:
    """Download a registered model's checkpoint alone. None of the model's code is run."""
    parts = LOCATION.fullmatch(location)
    if not parts:
        raise InputError(f"{location[:80]} must be {REGISTRY}NAME@ALIAS or {REGISTRY}NAME/VERSION.")
    store = Store.locate(_tracking_uri.get())
    client = store.connect(create=False)
    try:
        if parts["alias"]:
            found = client.get_model_version_by_alias(parts["name"], parts["alias"])
        else:
            found = client.get_model_version(parts["name"], parts["version"])
        artifact = found.tags.get(WEIGHTS_TAG, "")
        if not (found.run_id and re.fullmatch(r"models/\w+/artifacts/weights\.\w+", artifact)):
            raise InputError(f"{location} was not registered by `pagnn export`.")
        with downloaded(client, found.run_id, artifact) as copy:
            content = copy.read_bytes()
    except OUT_OF_REACH as error:
        raise InputError(f"{location} can't be read from {store}: {cause_of(error)}") from error
    # Named by its content, so that a moved alias is never answered from a stale copy.
    name = f"{parts['name']}-{hashlib.sha256(content).hexdigest()[:12]}{Path(artifact).suffix}"
    path = store.folder / "registry" / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(content)
    return path


@contextmanager
def looking_in(tracking_uri: str | None) -> Iterator[None]:
    """Meanwhile, find registered models in this store and not in the default one."""
    token = _tracking_uri.set(tracking_uri or _tracking_uri.get())
    try:
        yield
    finally:
        _tracking_uri.reset(token)
