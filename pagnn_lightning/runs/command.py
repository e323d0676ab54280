"""``pagnn fit``, ``validate``, ``test`` and ``predict``: open a run, drive it, and close it."""

import sys
import warnings
from contextlib import ExitStack
from pathlib import Path

from lightning.pytorch import Callback

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.errors import InputError
from pagnn_lightning.files.writer import check_output_path
from pagnn_lightning.runs.checkpointing import BestCheckpoint, Lifeline
from pagnn_lightning.runs.endings import end_early, resume_command
from pagnn_lightning.runs.opening import open_for_scoring, open_for_training
from pagnn_lightning.runs.record.folder import BEST, HEAT_MAPS, LAST
from pagnn_lightning.runs.record.heat_maps import attention_layers, heat_maps
from pagnn_lightning.runs.record.logger import JournalLogger
from pagnn_lightning.runs.record.measurements import (
    CONVERGENCE,
    COST,
    GROUP,
    TEST_SCORES,
    USER_SCORES,
    Stopwatch,
    as_csv,
    users_as_csv,
)
from pagnn_lightning.runs.record.run import CHANGED, OUTDATED, TrackedRun
from pagnn_lightning.runs.resume_plan import Course, changed_settings, course_of
from pagnn_lightning.runs.settings.layers import Action
from pagnn_lightning.runs.settings.messages import as_input_errors
from pagnn_lightning.runs.settings.parser import SOURCE_FILES, PagnnCLI
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.runs.summary import print_summary, shown
from pagnn_lightning.runs.trainer import build_trainer, check_callbacks, keep_files_in
from pagnn_lightning.runs.watchdog import Watchdog
from pagnn_lightning.tasks.cost import measure_cost
from pagnn_lightning.tasks.predictions import DecisionWriter

DECISIONS = "decisions.npy"


def main(command: str, arguments: list[str], study_tags: dict[str, str] | None = None) -> int:
    """Run one of the four commands and return the exit code.

    ``study_tags`` place a new run in a study. They are no part of its config or its command, which
    anyone may repeat.
    """
    cli = PagnnCLI(command, arguments)
    _load_weights(cli)
    work = Work(cli, arguments)
    if cli.trainer.is_global_zero and (account := cli.datamodule.source.account()):
        print(account)
    with work.stop.listening(), ExitStack() as held:
        run = work.open(held, study_tags or {}) if cli.trainer.is_global_zero else None
        try:
            scores = work.drive()
        except BaseException as ending:
            return end_early(cli, run, ending, work.stop)
        if run:
            work.finish(run, scores)
    return 0


class Work:
    """One command's trainer, with the logger and the callbacks that keep its record."""

    def __init__(self, cli: PagnnCLI, arguments: list[str]) -> None:
        self.cli, self.arguments = cli, arguments
        self.logger, self.stop = JournalLogger(), StopRequest()
        self.best = BestCheckpoint(cli.model.monitor, cli.model.monitor_mode)
        self.lifeline = Lifeline(cli.options.checkpoint_steps, self.stop)
        self.writer = DecisionWriter(Path(cli.config.get("output") or DECISIONS).expanduser())
        settings = dict(cli.config_init.trainer)
        self.root = settings["default_root_dir"]
        self.stopwatch = Stopwatch()
        essential: list[Callback] = [self.best, self.lifeline]
        if settings["enable_checkpointing"] is False:
            essential = [Watchdog(self.stop)]
        essential.insert(0, self.stopwatch)
        if cli.command == "predict":
            essential.append(self.writer)
            check_output_path(self.writer.path, _inputs(cli) if cli.config.output else [])
        check_callbacks(settings, cli.model, cli.options.dir)
        with as_input_errors(cli.layers):
            cli.trainer = build_trainer(settings, cli.command, self.logger, essential)
        self.course = course_of(cli) if cli.command == "fit" else None

    def open(self, held: ExitStack, study_tags: dict[str, str]) -> TrackedRun:
        """On the first rank, open the run and point everything that writes at its folder."""
        cli = self.cli
        run = TrackedRun(cli.options, self.logger, self.root, study_tags)
        held.callback(run.release)
        with run.store.explaining_failures():
            if self.course:
                self.lifeline.record = open_for_training(cli, run, self.course, self.arguments)
            else:
                open_for_scoring(cli, run, self.arguments)
        self.best.dirpath, self.lifeline.path = str(run.folder), run.folder / LAST
        if not cli.config.get("output"):
            self.writer.path = run.folder / DECISIONS
        keep_files_in(run.folder, cli.trainer)
        return run

    def drive(self) -> dict[str, float]:
        """Do the command's work on every rank, and return the scores."""
        trainer, task, data = self.cli.trainer, self.cli.model, self.cli.datamodule
        if self.course:
            return self._fit(self.course)
        if self.cli.command == "predict":
            trainer.predict(task, datamodule=data, return_predictions=False)
            return {}
        return dict(getattr(trainer, self.cli.command)(task, datamodule=data, verbose=False)[0])

    def finish(self, run: TrackedRun, scores: dict[str, float]) -> None:
        cli, step = self.cli, self.cli.trainer.global_step
        is_tested = cli.trainer.loggers and any(key.startswith("test/") for key in scores)
        tags = {OUTDATED: "False"} if is_tested else {}
        if self.course and step < self.course.last_step:  # As by max_time or early stopping.
            tags[f"{CHANGED}steps"] = str(step)
        tables = {}
        if self.stopwatch.points and cli.trainer.loggers:
            tables[CONVERGENCE] = as_csv(self.stopwatch.columns())
        if self.stopwatch.seconds > 0:
            tags[f"{COST}training_s"] = f"{self.stopwatch.seconds:.4g}"
        if is_tested:
            tags |= _cost_tags(cli)
            samples = {key: values.numpy() for key, values in cli.model.test_scores.items()}
            if cli.model.test_groups is not None:
                samples[GROUP] = cli.model.test_groups.numpy()
            tables |= {TEST_SCORES: as_csv(samples)} if samples else {}
            tables |= (
                {USER_SCORES: users_as_csv(cli.model.user_scores)} if cli.model.user_scores else {}
            )
        _draw_attention(cli, run)
        trouble = run.close("FINISHED", cli.options.patience_s, tags, tables)
        print_summary(run, scores, cli.model, self._files(run))
        if trouble:
            how = resume_command(cli, run) if self.course else "this command again"
            raise InputError(f"{trouble} To record the results, run: {how}")

    def _fit(self, course: Course) -> dict[str, float]:
        cli, best = self.cli, self.best
        trainer, task, data = cli.trainer, cli.model, cli.datamodule
        validates = trainer.limit_val_batches and not cli.config.trainer.fast_dev_run
        if cli.saved and not course.continues and validates:
            self.logger.fixed_step = course.first_step - 1  # Logged steps count from 0.
            with warnings.catch_warnings():  # The weights are about to be trained on this link.
                warnings.filterwarnings("ignore", ".* was trained on ")
                (start,) = trainer.validate(task, datamodule=data, verbose=False)
            self.logger.fixed_step, best.starting_score = None, start[task.monitor]
        if course.is_over:  # Lightning then only restores the run.
            trainer.fit_loop.epoch_loop.max_steps = course.first_step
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

    def _files(self, run: TrackedRun) -> dict[str, str]:
        if not self.course:
            files = {"Checkpoint": shown(self.cli.saved.path)} if self.cli.saved else {}
            is_written = self.cli.command == "predict"
            return files | ({"Decisions": shown(self.writer.path)} if is_written else {})
        paths = {"Best checkpoint": run.folder / BEST, "Last checkpoint": run.folder / LAST}
        files = {label: shown(path) for label, path in paths.items() if path.exists()}
        start, best = self.best.starting_score, self.best.best_model_score
        if start is not None and best == start:
            files["Note"] = "No step did better on the validation set than the starting weights."
        return files


def _cost_tags(cli: PagnnCLI) -> dict[str, str]:
    try:
        cost = measure_cost(cli.model, cli.datamodule)
    except Exception as error:  # A user's policy may fail on one sample, and has its scores.
        print(f"Warning: the cost can't be measured: {error}", file=sys.stderr)
        return {}
    return {
        COST + name: f"{value:{'d' if name == 'flops' else '.3g'}}" for name, value in cost.items()
    }


def _inputs(cli: PagnnCLI) -> list[Path]:
    sources = map(cli.config.get, SOURCE_FILES)
    return [Path(path) for path in (*sources, cli.saved and cli.saved.path) if path]


def _load_weights(cli: PagnnCLI) -> None:
    policy, saved, scoring = cli.model.policy, cli.saved, cli.action is Action.SCORE
    if cli.layers.was_found and saved:
        changed = changed_settings(saved.config, cli.resolved_config())
        if changed:
            raise InputError(
                f"{cli.options.dir} holds a run with another {changed[0]}; give a new --run.dir."
            )
    if saved:
        saved.load_into(policy)
        cli.model.take_weights_of(saved.record)
    if not scoring and not policy.is_trainable:
        raise InputError(f"{policy.method} has nothing to train; score it with `pagnn test`.")
    if scoring and policy.is_trainable and not saved:
        raise InputError(
            f"{policy.method} is untrained; train it with `pagnn fit`, then give its --ckpt_path "
            "(or give --weights)."
        )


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
