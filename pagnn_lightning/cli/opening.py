"""Which MLflow run a command's results belong to."""

import shlex
from pathlib import Path
from typing import Any

from mlflow.entities import Run

from pagnn_lightning.cli.configs import read_config
from pagnn_lightning.cli.lightning_cli import PagnnCLI
from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import FORMAT_VERSION
from pagnn_lightning.tracking.description import flatten, run_name, run_params, versions
from pagnn_lightning.tracking.logger import JOURNAL
from pagnn_lightning.tracking.run import BEST, CONFIG, LAST, OUTDATED, TrackedRun, run_id_in
from pagnn_lightning.tracking.store import without_password


def first_change(stored: dict[str, Any], config: dict[str, Any]) -> str | None:
    """The first setting of the seed, model or data that makes this another experiment."""
    before, after = (
        dict(flatten({key: settings.get(key) for key in ("seed_everything", "model", "data")}))
        for settings in (stored, config)
    )
    changed = (key for key, value in before.items() if after.get(key) != value)
    return next(
        (key.replace("init_args.", "") for key in changed if "num_workers" not in key), None
    )


def open_run(cli: PagnnCLI, arguments: list[str]) -> TrackedRun:
    """Open the run, and tell the checkpoint callbacks about it."""
    task, data, config = cli.model, cli.datamodule, cli.resolved_config()
    saved, fitting = cli.layers.checkpoint, cli.command == "fit"
    run = TrackedRun(cli.options, cli.logger)
    earlier, folder = (_training_to_continue if fitting else _training_to_score)(cli, run, config)

    if earlier and folder and not fitting:
        run.borrow(earlier, folder)
        return run
    # When --weights are scored, the config says nothing of how they were trained.
    params = run_params(task, data, config, with_training=fitting or saved is not None)
    if fitting:
        params |= {"steps": cli.trainer.max_steps, "ranks": cli.trainer.world_size}
    if config["weights"]:
        params["weights"] = config["weights"]
    command = without_password(shlex.join(["pagnn", cli.command, *arguments]))
    tags = {f"version.{name}": number for name, number in versions().items()}
    tags["command.resume" if earlier else "command"] = command
    if saved and not earlier:
        tags |= {
            "checkpoint": str(saved.path.resolve()),
            "trained_in": str(saved.record.get("run_id")),
        }
    if saved and earlier and saved.record["step"] < cli.trainer.max_steps:
        tags[OUTDATED] = str(any(key.startswith("test/") for key in earlier.data.metrics))
    run.open(earlier, folder, task.task, run_name(task, data), params, tags, config)

    cli.best.dirpath, cli.lifeline.path = str(run.folder), run.folder / LAST
    cli.lifeline.record = {
        "format_version": FORMAT_VERSION,
        "task": task.task,
        "config": config,
        "command": saved.record.get("command", command) if saved and earlier else command,
        "run_id": run.id,
        "array_kind": data.setting.array.kind,
        "trained_range": data.trained_range(),
        "versions": versions(),
    }
    return run


def _training_to_continue(
    cli: PagnnCLI, run: TrackedRun, config: dict[str, Any]
) -> tuple[Run | None, Path | None]:
    """A run goes on only from its own last checkpoint, unchanged. Anything else is a new run."""
    folder = _named_folder(cli)
    home = _home_of_checkpoint(cli, LAST, config)
    if home and (folder is None or cli.layers.was_found):
        return run.find(run_id_in(home)), home
    if folder and (owner := run_id_in(folder)) and not cli.layers.was_found:
        # It ended before its first save.
        if (folder / CONFIG).exists() and not first_change(
            read_config(str(folder / CONFIG)), config
        ):
            return run.find(owner), folder
        if (folder / BEST).exists():
            raise InputError(f"{folder} holds another run; give a new --run.dir.")
        (folder / JOURNAL).unlink(missing_ok=True)
    return None, folder


def _training_to_score(
    cli: PagnnCLI, run: TrackedRun, config: dict[str, Any]
) -> tuple[Run | None, Path | None]:
    """The whole test of a finished run's best weights, unchanged, belongs beside its curves."""
    folder, options, trainer = _named_folder(cli), cli.options, cli.trainer
    if folder and run_id_in(folder):
        raise InputError(f"{folder} holds another run; give a new --run.dir, or none.")
    is_plain = config["trainer"]["limit_test_batches"] is None and trainer.precision == "32-true"
    is_labelled = folder or options.name or options.experiment or options.tags
    home = _home_of_checkpoint(cli, BEST, config)
    if cli.command == "test" and home and is_plain and not is_labelled:
        found = run.find(run_id_in(home))
        if found and found.info.status == "FINISHED":
            return found, home
    return None, folder


def _named_folder(cli: PagnnCLI) -> Path | None:
    return Path(cli.options.dir).expanduser() if cli.options.dir else None


def _home_of_checkpoint(cli: PagnnCLI, name: str, config: dict[str, Any]) -> Path | None:
    """The run's folder, if the checkpoint is its file of that name and no flag changes the run."""
    saved = cli.layers.checkpoint
    if saved is None or saved.path.name != name or first_change(saved.config, config):
        return None
    return saved.path.parent if run_id_in(saved.path.parent) else None
