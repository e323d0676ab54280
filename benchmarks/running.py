"""Running ``pagnn`` in this process, and reading back what it recorded."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from mlflow.entities import RunData

from pagnn_lightning.cli.main import main
from pagnn_lightning.runs.record.folder import run_id_in
from pagnn_lightning.runs.record.store import Store

DIVERGED = 1  # The exit code.


def pagnn(command: str, flags: dict[str, Any], *switches: str) -> RunData | None:
    """The run's parameters and metrics, or None if it diverged. It goes to a temporary store."""
    store = _scratch().name
    flags = {"run.tracking_uri": store, "run.dir": tempfile.mkdtemp(dir=store)} | flags
    folder = Path(flags["run.dir"])
    arguments = [f"--{name}={value}" for name, value in flags.items()]
    code = main([command, *arguments, *switches, "--trainer.enable_progress_bar=false"])
    if code == DIVERGED:
        return None
    if code:
        raise SystemExit(code)
    return Store.locate(store).connect().get_run(str(run_id_in(folder))).data


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()
