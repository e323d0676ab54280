"""What a ``fit`` has left to do, and whether that continues a run. All ranks find the same."""

from dataclasses import dataclass
from typing import Any

from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.data.epochs import limited, loader_batches, planned_steps
from pagnn_lightning.errors import InputError
from pagnn_lightning.lightning_private import Progress
from pagnn_lightning.runs.checkpointing import HAS_ENDED
from pagnn_lightning.runs.identity import Identity
from pagnn_lightning.runs.record.folder import LAST, run_id_in
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.tasks.description import OPTIMIZATION


@dataclass(frozen=True)
class ResumePlan:
    """The rest of a training.

    Attributes:
        first_step: The steps that its checkpoint has already.
        last_step: The step at which it is to end.
        continues: Whether it goes on in its checkpoint's folder, as the same run.
        changes: The trainer's controls that differ from the checkpoint's.
    """

    first_step: int
    last_step: int
    continues: bool
    changes: list[str]

    @property
    def is_over(self) -> bool:
        return self.first_step >= self.last_step


def plan_training(cli: PagnnCLI) -> ResumePlan:
    """Refuse a ``fit`` that would change a run's record without training it."""
    trainer, saved, config = cli.trainer, cli.layers.checkpoint, cli.resolved_config()
    done = Progress()
    if saved:
        done = Progress.of_checkpoint(saved.training)
    one_pass = cli.datamodule.pass_batches(trainer.world_size)
    batches = limited(loader_batches(trainer, one_pass), trainer.limit_train_batches)
    steps = planned_steps(trainer, batches, done)
    if not (batches and steps):
        raise InputError("The limits of steps, epochs and batches leave nothing to train.")
    if not saved:
        return ResumePlan(0, steps, False, [])

    _check_optimization(saved, config)
    changes = changed_controls(saved.config, config)
    # A run goes on only from its own last checkpoint, unchanged. Anything else is a new run.
    is_at_home = saved.path.name == LAST and (cli.options.dir is None or cli.layers.was_found)
    is_owned = is_at_home and bool(run_id_in(saved.path.parent))
    continues = is_owned and not changed_settings(saved.config, config)
    if continues and not changes and _has_ended(saved):
        steps = done.step
    plan = ResumePlan(done.step, steps, continues, changes)
    if plan.is_over and (changes or not continues):
        purpose = f" for the new trainer.{changes[0]}" if changes else ""
        raise InputError(
            f"{saved.path} is at step {done.step:,}, so a limit of {steps:,} leaves nothing to "
            f"train{purpose}; raise the limit, give a new --run.dir, or use `pagnn test`."
        )
    if continues and config["trainer"]["enable_checkpointing"] is False:
        raise InputError("A run can't go on without its checkpoints; give a new --run.dir.")
    return plan


def check_same_run(cli: PagnnCLI) -> None:
    """Refuse to go on with the run in ``--run.dir`` if the command describes another."""
    if cli.layers.was_found and cli.saved:
        changed = changed_settings(cli.saved.config, cli.resolved_config())
        if changed:
            raise InputError(
                f"{cli.options.dir} holds a run with another {changed[0]}; give a new --run.dir."
            )


def changed_settings(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """The keys of the seed, model, data and optimiser that differ. Any makes it another run."""
    return [key for key in _differences(stored, config) if not key.startswith("trainer.")]


def changed_controls(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """The trainer's arguments that differ and can change a result. A resume may change them."""
    keys = (key for key in _differences(stored, config) if key.startswith("trainer."))
    return [key.removeprefix("trainer.") for key in keys]


def _differences(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """A checkpoint of a plain trainer does not tell its controls, so they count as unchanged."""
    whole = stored | {"trainer": config["trainer"] | stored.get("trainer", {})}
    return Identity.of_stored(whole).differences(Identity.of(config))


def _check_optimization(saved: Saved, config: dict[str, Any]) -> None:
    """Refuse to resume with another optimiser or scheduler.

    Lightning would load the checkpoint's state over the new one.
    """
    before, after = (each["model"]["init_args"] for each in (saved.config, config))
    fixed_by_state = ["optimizer"]
    if config.get("lr_scheduler"):  # Its state holds the rate.
        fixed_by_state.append("learning_rate")
    changed = [
        f"model.{key}"
        for key in fixed_by_state
        if before.get(key, after.get(key)) != after.get(key)
    ]
    own = [key for key in changed_settings(saved.config, config) if key.startswith(OPTIMIZATION)]
    keys = own + changed
    if keys:
        raise InputError(
            f"{saved.path} holds the state of another {keys[0]}; to change that, start from it "
            "with --weights."
        )


def _has_ended(saved: Saved) -> bool:
    """In a checkpoint from a plain trainer, only the state of an early stopping tells."""
    states = saved.training["callbacks"].values()
    stopped = any(isinstance(state, dict) and state.get("stopping_reason") for state in states)
    return bool(saved.record.get(HAS_ENDED, stopped))
