"""Which MLflow run a command's results belong to."""

from pathlib import Path
from typing import Any

from mlflow.entities import Run

from pagnn_lightning.cli.arguments import Action, command_line
from pagnn_lightning.cli.lightning_cli import PagnnCLI
from pagnn_lightning.config_files import read_config
from pagnn_lightning.configurable import flatten, without_defaults
from pagnn_lightning.errors import InputError
from pagnn_lightning.tasks.description import run_name, run_params, versions
from pagnn_lightning.tracking.logger import JOURNAL
from pagnn_lightning.tracking.run import BEST, CONFIG, LAST, OUTDATED, TrackedRun, run_id_in

_EXPERIMENT = ("seed_everything", "model", "data")


def first_change(stored: dict[str, Any], config: dict[str, Any]) -> str | None:
    """The first setting of the seed, model or data that makes this another experiment."""
    before = dict(flatten({key: stored.get(key) for key in _EXPERIMENT}))
    after = dict(flatten({key: config[key] for key in _EXPERIMENT}))
    # A setting that is newer than the stored ones was at its default then.
    stated = dict(flatten({key: without_defaults(config[key]) for key in _EXPERIMENT}))
    changed = (key for key in before | stated if before.get(key) != after.get(key))
    return next((k.replace("init_args.", "") for k in changed if "num_workers" not in k), None)


def open_run(cli: PagnnCLI, run: TrackedRun, arguments: list[str]) -> dict[str, Any]:
    """Open the run, and return what its checkpoints should say about it."""
    task, data, config = cli.model, cli.datamodule, cli.resolved_config()
    saved, scoring = cli.layers.checkpoint, cli.action is Action.SCORE
    earlier, folder = _earlier_run(cli, run, config)
    if earlier and folder and scoring:
        run.borrow(earlier, folder)
        return {}
    # When --weights are scored, the config says nothing of how they were trained.
    params = run_params(task, data, config, with_training=not scoring or saved is not None)
    if not scoring:
        params |= {"steps": cli.trainer.max_steps, "ranks": cli.trainer.world_size}
    if config["weights"]:
        params["weights"] = config["weights"]
    command = command_line(cli.command, arguments)
    tags = {f"version.{name}": number for name, number in versions().items()}
    tags["command.resume" if earlier else "command"] = command
    if saved and earlier:
        command = saved.record.get("command", command)
        if saved.record["step"] < cli.trainer.max_steps:
            tags[OUTDATED] = str(any(key.startswith("test/") for key in earlier.data.metrics))
    elif saved:
        tags["checkpoint"] = str(saved.path.resolve())
        tags["trained_in"] = str(saved.record.get("run_id"))
    run.open(earlier, folder, task.task, run_name(task, data), params, tags, config)
    return {"config": config, "command": command, "run_id": run.id}


def _earlier_run(
    cli: PagnnCLI, run: TrackedRun, config: dict[str, Any]
) -> tuple[Run | None, Path | None]:
    """The run that the command adds to, if any, and the folder that is its or that is named."""
    options, saved = cli.options, cli.layers.checkpoint
    folder = Path(options.dir).expanduser() if options.dir else None
    home = saved.path.parent if saved and not first_change(saved.config, config) else None
    owner, file = run_id_in(home) if home else None, saved.path.name if saved else None

    if cli.action is Action.SCORE:
        if folder and run_id_in(folder):
            raise InputError(f"{folder} holds another run; give a new --run.dir, or none.")
        # The whole test of a finished run's best weights, unchanged, belongs beside its curves.
        is_whole = cli.command == "test" and config["trainer"]["limit_test_batches"] is None
        is_labelled = folder or options.name or options.experiment or options.tags
        if file == BEST and is_whole and cli.trainer.precision == "32-true" and not is_labelled:
            found = run.find(owner)
            if found and found.info.status == "FINISHED":
                return found, home
        return None, folder
    # A run goes on only from its own last checkpoint, unchanged. Anything else is a new run.
    if owner and file == LAST and (folder is None or cli.layers.was_found):
        return run.find(owner), home
    if folder and not cli.layers.was_found:
        return _unsaved_run(run, folder, config), folder
    return None, folder


def _unsaved_run(run: TrackedRun, folder: Path, config: dict[str, Any]) -> Run | None:
    """The same experiment's run in the folder, if it ended before its first save."""
    if not (owner := run_id_in(folder)):
        return None
    if (folder / CONFIG).exists() and not first_change(read_config(str(folder / CONFIG)), config):
        return run.find(owner)
    if (folder / BEST).exists():
        raise InputError(f"{folder} holds another run; give a new --run.dir.")
    (folder / JOURNAL).unlink(missing_ok=True)
    return None
