"""``pagnn fit``, ``validate`` and ``test``: open a run, drive the trainer, close the run."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from lightning.pytorch.plugins.environments import SLURMEnvironment

from pagnn_lightning.atomic import replacing
from pagnn_lightning.cli.arguments import Action
from pagnn_lightning.cli.lightning_cli import PagnnCLI, as_input_errors
from pagnn_lightning.cli.opening import first_change, open_run
from pagnn_lightning.cli.summary import print_summary, shown
from pagnn_lightning.cli.trainer import build_trainer
from pagnn_lightning.errors import InputError, NonFiniteError
from pagnn_lightning.inference.models import Model
from pagnn_lightning.inference.saved import read_saved
from pagnn_lightning.inference.trust import foreign_parts
from pagnn_lightning.tracking.checkpointing import BestCheckpoint, Lifeline
from pagnn_lightning.tracking.heat_maps import attention_layers, heat_maps
from pagnn_lightning.tracking.logger import JournalLogger
from pagnn_lightning.tracking.run import BEST, CHANGED, HEAT_MAPS, LAST, OUTDATED, TrackedRun
from pagnn_lightning.tracking.stopping import Stopped, StopRequest
from pagnn_lightning.tracking.store import without_password

# A scheduler allows a stopped job little time, so it waits only this long for the store.
STOPPED_PATIENCE_S = 5.0


def main(command: str, arguments: list[str]) -> int:
    """Run one of the three commands and return the exit code."""
    cli = PagnnCLI(command, arguments)
    _load_weights(cli)
    logger, stop = JournalLogger(), StopRequest()
    best = BestCheckpoint(cli.model.monitor, cli.model.monitor_mode)
    lifeline = Lifeline(cli.options.checkpoint_steps, stop)
    with as_input_errors(cli.layers):
        cli.trainer = build_trainer(
            dict(cli.config_init.trainer), command, logger, [best, lifeline]
        )
    if cli.trainer.is_global_zero and (account := cli.datamodule.source.account()):
        print(account)
    with stop.listening():
        run = TrackedRun(cli.options, logger) if cli.trainer.is_global_zero else None
        if run:
            with run.store.explaining_failures():
                lifeline.record = open_run(cli, run, arguments)
            best.dirpath, lifeline.path = str(run.folder), run.folder / LAST
        try:
            scores = _drive(cli, best)
        except (Stopped, NonFiniteError) as ending:
            return _end_early(cli, run, ending)
        except BaseException as error:
            if run:
                killed = isinstance(error, KeyboardInterrupt | SystemExit)
                run.close("KILLED" if killed else "FAILED", STOPPED_PATIENCE_S)
            if isinstance(error, SystemExit):
                return 128 + (stop.number or signal.SIGINT)
            raise
    if run:
        tags = {OUTDATED: "False"} if any(key.startswith("test/") for key in scores) else {}
        if command == "fit" and cli.trainer.global_step < cli.trainer.max_steps:
            tags[f"{CHANGED}steps"] = str(cli.trainer.global_step)  # As by max_time.
        _draw_attention(cli, run)
        trouble = run.close("FINISHED", cli.options.patience_s, tags)
        print_summary(run, scores, _checkpoints(cli, run))
        if trouble:
            how = _resume_command(cli, run) if command == "fit" else "this command again"
            raise InputError(f"{trouble} To record the results, run: {how}")
    return 0


def _load_weights(cli: PagnnCLI) -> None:
    policy, saved, scoring = cli.model.policy, cli.saved, cli.action is Action.SCORE
    if (
        saved
        and cli.layers.was_found
        and (key := first_change(saved.config, cli.resolved_config()))
    ):
        raise InputError(f"{cli.options.dir} holds a run with another {key}; give a new --run.dir.")
    if saved:
        saved.load_into(policy)
    if scoring and saved and not cli.layers.checkpoint:
        Model(cli.config.weights, policy, saved).warn_outside_range(cli.datamodule.setting)
    if not scoring and not policy.is_trainable:
        raise InputError(f"{policy.method} has nothing to train; score it with `pagnn test`.")
    if scoring and policy.is_trainable and not saved:
        raise InputError(
            f"{policy.method} is untrained; train it with `pagnn fit`, then give its --ckpt_path "
            "(or give --weights)."
        )


def _drive(cli: PagnnCLI, best: BestCheckpoint) -> dict[str, float]:
    """Do the command's work on every rank, and return the scores."""
    trainer, task, data = cli.trainer, cli.model, cli.datamodule
    if cli.action is Action.SCORE:
        return dict(getattr(trainer, cli.command)(task, datamodule=data, verbose=False)[0])
    resume = cli.saved.path if cli.saved and cli.action is Action.RESUME else None
    trainer.fit(task, datamodule=data, ckpt_path=resume, weights_only=True)
    scores: dict[str, float] = {}
    if best.best_model_score is not None:
        scores[task.monitor] = float(best.best_model_score)
    if cli.config.then_test:
        if trainer.is_global_zero and best.best_model_path:
            read_saved(best.best_model_path).load_into(task.policy)
        task.load_state_dict(trainer.strategy.broadcast(task.state_dict()))
        scores |= trainer.test(task, datamodule=data, verbose=False)[0]
    return scores


def _draw_attention(cli: PagnnCLI, run: TrackedRun) -> None:
    """Put the heat maps of the run's best weights in its folder, if it has any."""
    policy = cli.model.policy
    if run.is_borrowed or not attention_layers(policy):
        return
    try:
        if cli.command == "fit" and (run.folder / BEST).exists():
            read_saved(run.folder / BEST).load_into(policy)
        with replacing(run.folder / HEAT_MAPS) as draft:
            heat_maps(policy, cli.datamodule.setting.array).savefig(draft, format="png")
    except Exception as error:  # No picture is worth leaving a finished run open for.
        print(f"Warning: the heat maps can't be drawn: {error}", file=sys.stderr)


def _end_early(cli: PagnnCLI, run: TrackedRun | None, ending: Stopped | NonFiniteError) -> int:
    """Close a run that all ranks are leaving together."""
    stopped_by = ending.signal if isinstance(ending, Stopped) else None
    if run:
        run.close("KILLED" if stopped_by else "FAILED", STOPPED_PATIENCE_S)
        lines = [f"pagnn {cli.command}: {ending}"]
        if cli.command == "fit" and (run.folder / LAST).exists():
            lines += [
                "Resume from the last good checkpoint with:",
                f"  {_resume_command(cli, run)}",
            ]
        print(*lines, sep="\n", file=sys.stderr, flush=True)
        if stopped_by and stopped_by.name == "SIGUSR1":
            _requeue(cli)
    # A launcher kills all ranks once one exits, so the others wait until the run is closed.
    cli.trainer.strategy.barrier()
    return 128 + stopped_by if stopped_by else 1


def _requeue(cli: PagnnCLI) -> None:
    environment = getattr(cli.trainer.strategy, "cluster_environment", None)
    if SLURMEnvironment.detect() and getattr(environment, "auto_requeue", True):
        job = os.environ["SLURM_JOB_ID"]
        if not shutil.which("scontrol") or subprocess.call(["scontrol", "requeue", job]):
            print(f"Could not requeue the SLURM job {job}.", file=sys.stderr)


def _resume_command(cli: PagnnCLI, run: TrackedRun) -> str:
    words = ["pagnn", "fit", "--ckpt_path", shown(run.folder / LAST)]
    if cli.options.tracking_uri:
        words += ["--run.tracking_uri", without_password(cli.options.tracking_uri)]
    words += ["--then_test"] * cli.config.then_test
    config = cli.resolved_config()
    foreign = foreign_parts({key: config[key] for key in ("model", "data", "trainer")})
    return shlex.join(words + ["--trust_checkpoint"] * any(foreign))


def _checkpoints(cli: PagnnCLI, run: TrackedRun) -> Mapping[str, Path]:
    if cli.command == "fit":
        paths = {"Best checkpoint": run.folder / BEST, "Last checkpoint": run.folder / LAST}
        return {label: path for label, path in paths.items() if path.exists()}
    return {"Checkpoint": cli.saved.path} if cli.saved else {}
