"""Which MLflow run a command's results belong to, and what that run says of itself."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlflow.entities import Run

from pagnn_lightning.checkpoints.migrations import RELEASED_JOB_TAG
from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.config_files import read_config
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identify import (
    file_hash,
    identify,
    on_validation_set,
    scoring_best_of,
    scoring_weights,
    trained,
)
from pagnn_lightning.runs.record.colours import run_colour
from pagnn_lightning.runs.record.fingerprints import MIXED, fingerprint_of, training_of
from pagnn_lightning.runs.record.folder import BEST, CONFIG, LAST, FolderInUse, intact, run_id_in
from pagnn_lightning.runs.record.logger import JOURNAL, tests_in_journal
from pagnn_lightning.runs.record.measurements import QUANTITIES
from pagnn_lightning.runs.record.run import ALTERED, DIVERGED, OUTDATED, Description, TrackedRun
from pagnn_lightning.runs.resume_plan import ResumePlan, changed_controls, changed_settings
from pagnn_lightning.runs.settings.layers import command_line
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.tasks.description import (
    OPTIMIZATION,
    control_params,
    run_name,
    run_params,
    training_params,
    versions,
)

IDENTITY = "identity"  # In a checkpoint's record: what its run's fingerprints are made of.


def open_for_training(cli: PagnnCLI, run: TrackedRun, plan: ResumePlan) -> dict[str, Any]:
    """Open the run of a ``fit``, and return what its checkpoints should say about it."""
    resumed, config = cli.layers.checkpoint, cli.resolved_config()
    folder = resumed.path.parent if resumed and plan.continues else _named_folder(cli)
    earlier = _claim_folder(folder, cli, run, plan) if folder else None
    only_restores = earlier is not None and plan.is_over  # The run has no step left to train.

    params = run_params(cli.model, cli.datamodule, config) | training_params(config, cli.model)
    params |= {"steps": plan.last_step, "ranks": cli.trainer.world_size}
    command = command_line(cli.command, cli.arguments)
    tags = _usual_tags(cli)
    if earlier:
        tags["command.resume"] = command
    else:
        tags |= {"command": command} | run_colour(params["method"])

    previous = None  # How a resumed run was described before this command.
    if resumed and earlier:
        command = resumed.record.get("command", command)
        controls = [key for key in earlier.data.params if key in config["trainer"]] + plan.changes
        previous = Description("", control_params(resumed.config, controls), {}, resumed.config)
        params |= control_params(config, controls)
        if plan.changes:
            tags[ALTERED] = ", ".join(plan.changes)
    elif resumed:
        tags |= _checkpoint_tags(resumed)
        if not plan.continues:
            params["resumed_at_step"] = plan.first_step
    if folder and plan.continues and not only_restores:
        tags[OUTDATED] = str(_outdates_a_test(folder, earlier, plan))

    identity = _training_identity(cli, plan, earlier)
    description = replace(_described(cli, params, tags, config), fingerprint=identity["run"])
    if only_restores:  # No setting of this command has had a part in its training.
        fingerprint = identity["run"] if cli.config.then_test else None
        steps = {"steps": plan.last_step}
        description = Description(description.name, steps, tags, None, fingerprint)
    run.open(earlier, folder, cli.model.task, description, previous)
    return {"config": config, "command": command, "run_id": run.id, IDENTITY: identity}


def _outdates_a_test(folder: Path, earlier: Run | None, plan: ResumePlan) -> bool:
    """Whether the run has test scores of earlier weights than those that it will end with."""
    is_tested, has_trained_since = tests_in_journal(folder)  # A new run takes over the journal too.
    if earlier and any(key.startswith("test/") for key in earlier.data.metrics):
        is_tested = True
    return is_tested and (has_trained_since or not plan.is_over)


def _training_identity(cli: PagnnCLI, plan: ResumePlan, earlier: Run | None) -> dict[str, Any]:
    """The fingerprints of a training, and the hash of the weights that it began with."""
    resumed = cli.layers.checkpoint
    stored = resumed.record.get(IDENTITY, {}) if resumed else {}
    weights = file_hash(cli.saved.path) if cli.saved and not resumed else stored.get("weights")
    identity = identify(cli.resolved_config(), cli.model, cli.datamodule)
    fingerprint: str | None = trained(identity, weights, cli.trainer.world_size).fingerprint
    if resumed:
        stored_fingerprint = stored.get("run")
        if earlier and not stored_fingerprint:
            stored_fingerprint = fingerprint_of(earlier)
        if (
            plan.changes
            or not plan.continues
            or (stored_fingerprint and stored_fingerprint != fingerprint)
        ):
            fingerprint = MIXED
        elif (
            not stored_fingerprint
        ):  # Release 0.1.0 began it, and noted nothing of its code and files.
            fingerprint = None
    return {"run": fingerprint, "scoring": identity.scoring_fingerprint, "weights": weights}


def _scoring_fingerprint(cli: PagnnCLI, run: TrackedRun) -> str:
    """The fingerprint of a run that only scores.

    A finished training's best checkpoint counts by that training's fingerprint, and any other
    weights by their file's hash.
    """
    config = cli.resolved_config()
    identity = identify(config, cli.model, cli.datamodule)
    if cli.command == "validate":
        identity = on_validation_set(identity, config, cli.datamodule)
    training = training_of(run.client, cli.layers.checkpoint) if cli.layers.checkpoint else None
    if training and (fingerprint := fingerprint_of(training)):
        return scoring_best_of(identity, fingerprint).fingerprint
    return scoring_weights(identity, file_hash(cli.saved.path) if cli.saved else None).fingerprint


def open_for_scoring(cli: PagnnCLI, run: TrackedRun) -> None:
    """Open a new run, or add the scores to ("borrow") the run that trained the checkpoint."""
    saved, config, folder = cli.layers.checkpoint, cli.resolved_config(), _named_folder(cli)
    if saved and _belongs_to_its_training(cli, saved):
        with suppress(FolderInUse):
            home = saved.path.parent
            run.hold(home, wait=False)
            found = run.find(home)
            if found and _would_score_alike(cli, run, found, saved):
                _check_unchanged(saved)
                return run.borrow(found, home)
            run.release()
    if folder:
        run.hold(folder)
        if run_id_in(folder):
            raise InputError(f"{folder} holds another run; give a new --run.dir, or none.")
    params = run_params(cli.model, cli.datamodule, config)
    tags = _usual_tags(cli) | {"command": command_line(cli.command, cli.arguments)}
    if saved:  # Flags can't change how it was trained.
        params = training_params(saved.config, cli.model) | params
        params["checkpoint_step"] = saved.record.get("step")
        tags |= _checkpoint_tags(saved)
    elif config["weights"]:  # The config says nothing of how these were trained.
        params["weights"] = config["weights"]
    description = _described(cli, params, tags | run_colour(params["method"]), config)
    description = replace(description, fingerprint=_scoring_fingerprint(cli, run))
    return run.open(None, folder, cli.model.task, description)


def _described(
    cli: PagnnCLI, params: dict[str, Any], tags: dict[str, str], config: dict[str, Any]
) -> Description:
    logged = params if cli.trainer.enable_autolog_hparams else {}
    return Description(run_name(params), logged, tags, config)


def _claim_folder(folder: Path, cli: PagnnCLI, run: TrackedRun, plan: ResumePlan) -> Run | None:
    """Lock the folder, and return its MLflow run if the command continues that, or else None."""
    run.hold(folder)
    saved = cli.layers.checkpoint
    if saved and (plan.continues or cli.layers.was_found):
        _check_unchanged(saved)
        earlier = run.find(folder)
        # After a damaged checkpoint it goes on from an older one, and has to catch up.
        if earlier:
            scores = run.client.get_metric_history(earlier.info.run_id, cli.model.monitor)
            logged = max((score.step + 1 for score in scores), default=0)
            if plan.last_step < logged:
                raise InputError(f"The run in {folder} has logged {logged:,} steps; train as many.")
        return earlier
    if (folder / LAST).exists():
        raise InputError(f"Another run has just used {folder}; give a new --run.dir.")
    if not run_id_in(folder):
        return None
    # Its run ended before the first save.
    if (folder / CONFIG).exists() and _is_same(read_config(str(folder / CONFIG)), cli):
        return run.find(folder)
    if (folder / BEST).exists():
        raise InputError(f"{folder} holds another run; give a new --run.dir.")
    (folder / JOURNAL).unlink(missing_ok=True)
    return None


def _is_same(stored: dict[str, Any], cli: PagnnCLI) -> bool:
    config = cli.resolved_config()
    is_same_start = stored.get("weights") == config["weights"]
    changes = changed_settings(stored, config) + changed_controls(stored, config)
    return is_same_start and not changes


def _check_unchanged(saved: Saved) -> None:
    """The checkpoint was read before its folder was locked, so it may have been replaced."""
    now = intact(saved.path)
    if not now or now.record != saved.record:
        raise InputError(f"Another process has just replaced {saved.path}; repeat the command.")


def _belongs_to_its_training(cli: PagnnCLI, saved: Saved) -> bool:
    """Whether this is the whole test of a run's own best weights, unchanged and unlabelled."""
    options, trainer, home = cli.options, cli.trainer, saved.path.parent
    config = cli.resolved_config()
    if options.dir or options.name or options.experiment or options.tags or not trainer.loggers:
        return False
    if cli.command != "test" or saved.path.name != BEST or trainer.precision != "32-true":
        return False
    if config["trainer"]["fast_dev_run"] or config["trainer"]["callbacks"]:
        return False
    if not (os.access(home, os.W_OK) and (home / CONFIG).exists()):
        return False
    stored = read_config(str(home / CONFIG))
    is_whole = all(c["trainer"].get("limit_test_batches") is None for c in (config, stored))
    changes = changed_settings(saved.config, config) + changed_settings(stored, config)
    return is_whole and all(key.startswith(OPTIMIZATION) for key in changes)


def _would_score_alike(cli: PagnnCLI, run: TrackedRun, training: Run, saved: Saved) -> bool:
    """Whether the weights, the code and the files are still those that a finished run had."""
    if not training_of(run.client, saved):
        return False
    if IDENTITY not in saved.record:  # Nothing tells, so a study's result must be left alone.
        return RELEASED_JOB_TAG not in training.data.tags
    now = identify(cli.resolved_config(), cli.model, cli.datamodule)
    return now.scoring_fingerprint == saved.record[IDENTITY]["scoring"]


def _named_folder(cli: PagnnCLI) -> Path | None:
    return Path(cli.options.dir).expanduser() if cli.options.dir else None


def _checkpoint_tags(saved: Saved) -> dict[str, str]:
    """The tags that name the checkpoint that a run begins with, and the run that trained it."""
    return {"checkpoint": str(saved.path.resolve()), "trained_in": str(saved.record.get("run_id"))}


def _usual_tags(cli: PagnnCLI) -> dict[str, str]:
    declared = {name: quantity.as_stored() for name, quantity in cli.model.declared().items()}
    tags = {f"version.{name}": number for name, number in versions().items()}
    return tags | {QUANTITIES: json.dumps(declared, ensure_ascii=False), DIVERGED: ""}
