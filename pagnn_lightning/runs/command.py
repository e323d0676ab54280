"""``pagnn fit``, ``validate``, ``test`` and ``predict``: open a run, do its work, and close it."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from lightning.pytorch import Callback

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.errors import OutOfRangeWarning
from pagnn_lightning.files.writer import check_output_path
from pagnn_lightning.lightning_private import set_max_steps
from pagnn_lightning.runs.checkpointing import BestCheckpoint, PeriodicCheckpoint
from pagnn_lightning.runs.closing import close_finished, end_early
from pagnn_lightning.runs.identify import data_files
from pagnn_lightning.runs.opening import open_for_scoring, open_for_training
from pagnn_lightning.runs.record.folder import LAST
from pagnn_lightning.runs.record.logger import JournalLogger
from pagnn_lightning.runs.record.measurements import Stopwatch
from pagnn_lightning.runs.record.run import TrackedRun
from pagnn_lightning.runs.resume_plan import ResumePlan, check_same_run, plan_training
from pagnn_lightning.runs.settings.layers import Action
from pagnn_lightning.runs.settings.messages import as_input_errors
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.runs.trainer import build_trainer, check_callbacks, keep_files_in
from pagnn_lightning.runs.watchdog import Watchdog
from pagnn_lightning.tasks.predictions import DecisionWriter


def run_command(name: str, arguments: list[str], study_tags: dict[str, str] | None = None) -> int:
    """Run one of the four commands and return the exit code.

    ``study_tags`` place a new run in a study. They are no part of its config or its command, which
    anyone may repeat.
    """
    cli = PagnnCLI(name, arguments)
    check_same_run(cli)
    cli.load_weights()
    command = Command(cli)
    is_first_rank = cli.trainer.is_global_zero
    if is_first_rank and (account := cli.datamodule.describe().account()):
        print(account)
    with command.stop.listening(), ExitStack() as held:
        run = command.open_run(held, study_tags or {}) if is_first_rank else None
        try:
            scores = command.work()
        except BaseException as ending:
            return end_early(cli, run, ending, command.stop)
        if run:
            close_finished(command, run, scores)
    return 0


class Command:
    """One command's trainer, with the logger and the callbacks that keep its record.

    Attributes:
        plan: What a ``fit`` has left to train. The other commands have none.
    """

    def __init__(self, cli: PagnnCLI) -> None:
        self.cli = cli
        self.logger = JournalLogger()
        self.stop = StopRequest()
        self.stopwatch = Stopwatch()
        self.best = BestCheckpoint(cli.model.monitor, cli.model.monitor_mode)
        self.last = PeriodicCheckpoint(cli.options.checkpoint_steps, self.stop)
        self.writer = DecisionWriter(_checked_output(cli))

        settings = dict(cli.config_init.trainer)
        callbacks: list[Callback] = [self.stopwatch]
        if settings["enable_checkpointing"] is False:
            callbacks.append(Watchdog(self.stop))
        else:
            callbacks += [self.best, self.last]
        if cli.command == "predict":
            callbacks.append(self.writer)
        check_callbacks(settings, cli.model, cli.options.dir)
        with as_input_errors(cli.layers):
            cli.trainer = build_trainer(settings, cli.command, self.logger, callbacks)
        self.plan = plan_training(cli) if cli.command == "fit" else None

    def open_run(self, held: ExitStack, study_tags: dict[str, str]) -> TrackedRun:
        """On the first rank, open the run and point everything that writes at its folder."""
        cli = self.cli
        run = TrackedRun(cli.options, self.logger, cli.config.trainer.default_root_dir, study_tags)
        held.callback(run.release)
        with run.store.explaining_failures():
            if self.plan:
                self.last.record = open_for_training(cli, run, self.plan)
            else:
                open_for_scoring(cli, run)
        self.best.dirpath = str(run.folder)
        self.last.path = run.folder / LAST
        self.writer.folder = run.folder
        keep_files_in(run.folder, cli.trainer)
        return run

    def work(self) -> dict[str, float]:
        """Do the command's work on every rank, and return the scores."""
        trainer, task, data = self.cli.trainer, self.cli.model, self.cli.datamodule
        if self.plan:
            return self._fit(self.plan)
        if self.cli.command == "predict":
            trainer.predict(task, datamodule=data, return_predictions=False)
            return {}
        score = trainer.test if self.cli.command == "test" else trainer.validate
        return dict(score(task, datamodule=data, verbose=False)[0])

    def _fit(self, plan: ResumePlan) -> dict[str, float]:
        cli, best = self.cli, self.best
        trainer, task, data = cli.trainer, cli.model, cli.datamodule
        validates = trainer.limit_val_batches and not cli.config.trainer.fast_dev_run
        if cli.saved and not plan.continues and validates:
            best.starting_score = self._score_starting_weights(plan.first_step)
        if plan.is_over:  # Lightning then only restores the run.
            set_max_steps(trainer, plan.first_step)
        resumed = cli.saved.path if cli.saved and cli.action is Action.RESUME else None
        trainer.fit(task, datamodule=data, ckpt_path=resumed, weights_only=True)

        scores: dict[str, float] = {}
        if best.best_model_score is not None:
            scores[task.monitor] = float(best.best_model_score)
        if cli.config.then_test:
            if trainer.is_global_zero and best.best_model_path:
                read_saved(best.best_model_path).load_into(task.policy)
            task.load_state_dict(trainer.strategy.broadcast(task.state_dict()))
            scores |= trainer.test(task, datamodule=data, verbose=False)[0]
        return scores

    def _score_starting_weights(self, step: int) -> float:
        """Validate trained weights before a new run trains them, so that it can't end on worse."""
        trainer, task, data = self.cli.trainer, self.cli.model, self.cli.datamodule
        self.logger.fixed_step = step - 1  # Logged steps count from 0.
        with warnings.catch_warnings():  # The weights are about to be trained on this data.
            warnings.filterwarnings("ignore", ".* was trained on ", OutOfRangeWarning)
            (scores,) = trainer.validate(task, datamodule=data, verbose=False)
        self.logger.fixed_step = None
        return scores[task.monitor]


def _checked_output(cli: PagnnCLI) -> Path | None:
    """The file that ``--output`` names, unless that can't be written or is an input."""
    if not cli.config.get("output"):
        return None
    output, inputs = Path(cli.config.output).expanduser(), data_files(cli.resolved_config())
    if cli.saved:
        inputs.append(cli.saved.path)
    check_output_path(output, inputs)
    return output
