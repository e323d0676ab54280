"""A policy under any Lightning trainer: its sizes, its logged parameters and its checkpoints."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar, Self
from weakref import WeakSet

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import RECORD_KEY, Saved, read_saved
from pagnn_lightning.checkpoints.trust import build_model
from pagnn_lightning.configurable import Configurable, parameters_of, plain_numbers
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.training import Provenance
from pagnn_lightning.tasks.description import (
    began_trained,
    inherited,
    run_params,
    training_params,
    training_record,
    warn_if_changed,
)
from pagnn_lightning.tasks.resuming import ExactResume
from pagnn_lightning.tasks.small_sets import SmallSetValidation

_DESCRIBED: WeakSet[Logger] = WeakSet()  # MLflow refuses a parameter that changes within a run.


class PolicyModule(Configurable, LightningModule):
    """Holds a policy, fits it to the data, and saves it so that nothing else is needed to load it.

    Attributes:
        task: Its name in runs, studies and reports. By default, that of the class.
        serves: ``estimation`` or ``precoding``, if it takes only the policies and the data of that.
        default_steps: The length of a training that neither its trainer nor the policy sets.
        config_steps: That of the shipped config that it was built from, if any.
        record: What its checkpoints say about how it was trained.
    """

    task: ClassVar[str]
    serves: ClassVar[str | None] = None
    default_steps: ClassVar[int] = 1000
    config_steps: int | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("pagnn_lightning."):
            cls.task = getattr(cls, "task", cls.__name__)

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        if not isinstance(policy, Policy) or self.serves not in (None, policy.task):
            raise InputError(f"{type(policy).__name__} is not a policy for {self.task}.")
        self.policy = policy
        self.record = inherited(policy.provenance.record) if policy.provenance else {}

    @property
    def usual_steps(self) -> int:
        """The length of a training whose trainer sets none. A user's task has the last word."""
        setter = next(base for base in type(self).__mro__ if "default_steps" in vars(base))
        if not setter.__module__.startswith("pagnn_lightning."):
            return self.default_steps
        return self.config_steps or self.policy.recipe.steps or self.default_steps

    def fit_to(self, data: ChannelData) -> None:
        """Get ready to train on this data now, as is otherwise done when a trainer starts."""
        data.suggest_batch_size(self.policy.recipe.batch_size)
        self._size_for(data)
        self.record = training_record(self, data)

    def _size_for(self, data: ChannelData) -> None:
        """Refuse the other task's data, and give the policy the sizes that it leaves to this."""
        if self.serves not in (None, data.task):
            raise InputError(f"The model is for {self.task}, the data for {data.task}.")
        if self.policy.is_wideband and not (data.setting.band or self.policy.takes_narrowband):
            raise InputError(f"{self.policy.method} is wideband, so it needs --data.subcarriers.")
        if getattr(self.policy, "predicts", False) and not data.setting.horizon:
            raise InputError(f"{self.policy.method} predicts, so it needs --data.horizon.")
        links = data.setting, data.training_extremes()[-1]
        self.policy.size_for(*links)
        for part in (each for each in self.policy.modules() if isinstance(each, Policy)):
            if missing := part.missing_sizes():  # Built any later, the optimiser would miss it.
                raise InputError(
                    f"{type(part).__name__} is inside a policy; give its {missing[0]}."
                )
            part.size_for(*links)  # Its directions may be open.

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """Prepare a trainer that is to fit. By the first hook, it has settled its limits."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if not (trainer and trainer.state.fn == "fit"):
            return
        if _has_no_limit(trainer):  # It would take 1,000 epochs.
            rank_zero_info(f"No max_steps is set, so training takes {self.usual_steps:,} steps.")
            trainer.fit_loop.epoch_loop.max_steps = self.usual_steps
        # With min_steps it would take 1, and nothing could stop a training of one long epoch.
        trainer.fit_loop.min_epochs = trainer.min_epochs or 0
        _add_callbacks(trainer, self._own_callbacks())

    def setup(self, stage: str) -> None:
        check_ranks(self.trainer)
        check_precision(self.trainer)
        self._meet(data := self._data(stage))
        if stage == "fit":
            self.record = training_record(self, data)
        elif data:
            self._log_params(run_params(self, data, training_record(self, data)["config"]))

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "validate":
            self._warn_of_range()

    def on_test_end(self) -> None:
        self._warn_of_range()

    def on_predict_end(self) -> None:
        self._warn_of_range()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = self.record or training_record(self, None)
        # A callback may have added what it knows of the run.
        checkpoint[RECORD_KEY] = record | checkpoint.get(RECORD_KEY, {})
        checkpoint[RECORD_KEY]["step"] = checkpoint["global_step"]
        # One of NumPy's numbers, as in an optimiser's rate, would make the file unsafe to load.
        checkpoint.update(plain_numbers(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        has_trained = is_resuming and checkpoint["global_step"]
        if has_trained and not getattr(self.trainer, "datamodule", None) and self._data("fit"):
            raise InputError("A loader would repeat its samples; resume with the data module.")
        if record := checkpoint.get(RECORD_KEY):
            stored = upgraded_config(record["config"]["model"]["init_args"]["policy"])
            self.policy.size_as(stored.get("init_args", {}))
            warn_if_changed(stored, self.policy)
            if not is_resuming:
                self.take_weights_of(record)

    def take_weights_of(self, record: dict[str, Any]) -> None:
        """Note where the policy's weights have come from."""
        self.record = inherited(record)
        if not self.policy.provenance or self.policy.provenance.record is not record:
            self.policy.provenance = Provenance(record)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        *,
        trust: bool = False,
        **kwargs: Any,
    ) -> Self:
        """The task in a checkpoint or a weight file, on the CPU or on the device ``map_location``.

        Only this package's classes are built, unless ``trust`` is set. ``kwargs`` replace the
        task's arguments. With a ``policy`` among them, or for a subclass that builds its own,
        this is Lightning's own method.
        """
        takes_policy = "policy" in parameters_of(cls) and "policy" not in kwargs
        if not (takes_policy and isinstance(checkpoint_path, str | Path)) or hparams_file:
            lightnings = vars(LightningModule)["load_from_checkpoint"].__get__(None, cls)
            options = (map_location, hparams_file, strict, weights_only)
            return lightnings(checkpoint_path, *options, **kwargs)
        saved = read_saved(checkpoint_path, cls.serves)
        task = cls(**build_model(saved, trust, cls) | kwargs)
        task.take_weights_of(saved.record)
        task.reopen_settings(given=kwargs, has_scratch_rate=not began_trained(saved.record))
        return task.to(map_location) if isinstance(map_location, str | torch.device) else task

    def reopen_settings(self, given: Collection[str], has_scratch_rate: bool) -> None:
        """It has been built with another training's arguments, but for the ``given`` ones."""

    def _own_callbacks(self) -> list[Callback]:
        """These are no hooks of the module, which a subclass may override without calling."""
        return [_Introduction(), ExactResume(), SmallSetValidation()]

    def _meet(self, data: ChannelData | None) -> None:
        is_forked = "MultiProcessing" in type(self.trainer.strategy.launcher).__name__
        is_open = self.policy.missing_sizes() or self.policy.has_open_directions()
        if is_forked and is_open:  # The parent could not take the weights back.
            raise InputError("With forked or spawned ranks, call task.fit_to(data) beforehand.")
        if data:
            self._size_for(data)
        elif missing := self.policy.missing_sizes():
            raise InputError(f"Give the trainer the data module, or the policy its {missing[0]}.")

    def _suggest_batch_size(self, size: int) -> None:
        """To the trainer's data module. A loader that was given has its size already."""
        if isinstance(data := getattr(self.trainer, "datamodule", None), ChannelData):
            data.suggest_batch_size(size)

    def _warn_of_range(self) -> None:
        data, trained = self._data("test"), self.policy.provenance
        if data and trained:
            saved = Saved(trained.path or Path(), trained.record, {})
            for text in Model(self.policy.method, self.policy, saved).outside_range(data.setting):
                warn_out_of_range(text)

    def _data(self, stage: str) -> ChannelData | None:
        """The trainer's data module, or the one that its training loader came from."""
        data = getattr(self.trainer, "datamodule", None)
        if data is None and stage == "fit":
            self.trainer.fit_loop.setup_data()
            data = getattr(self.trainer.train_dataloader, "data", None)
        return data if isinstance(data, ChannelData) else None

    def _log_params(self, params: dict[str, Any]) -> None:
        for logger in self.trainer.loggers:
            if logger not in _DESCRIBED and self.trainer.enable_autolog_hparams:
                _DESCRIBED.add(logger)
                try:
                    logger.log_hyperparams(params)
                except Exception as error:  # Such as a resumed run that has other values.
                    rank_zero_warn(f"The run's parameters are not logged: {error}")


class _Introduction(Callback):
    """Sizes the policy before other callbacks copy it, and describes it once finders are done."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            pl_module._suggest_batch_size(pl_module.policy.recipe.batch_size)
            pl_module._meet(pl_module._data(stage))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.record = record = training_record(pl_module, data := pl_module._data("fit"))
        if data:
            params = run_params(pl_module, data, record["config"])
            pl_module._log_params(params | training_params(record["config"], pl_module))
        if not trainer.global_step:
            pl_module._announce_settings()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.policy.provenance = Provenance(pl_module.record | {"step": trainer.global_step})


def _add_callbacks(trainer: Any, own: list[Callback]) -> None:
    """Ahead of the user's, and behind the finders, which Lightning needs first."""
    present = {type(callback) for callback in trainer.callbacks}
    finders = sum(isinstance(c, BatchSizeFinder | LearningRateFinder) for c in trainer.callbacks)
    new = [callback for callback in own if type(callback) not in present]
    trainer.callbacks = [*trainer.callbacks[:finders], *new, *trainer.callbacks[finders:]]


def check_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "bf16-mixed", "16-mixed"):
        raise InputError(
            f"trainer.precision {trainer.precision} does not suit complex maths; "
            "use 32-true, bf16-mixed or 16-mixed."
        )


def check_ranks(trainer: Trainer) -> None:
    """Refuse a launch that would leave devices idle, and the batch smaller than it was meant."""
    devices, nodes = trainer.num_devices, trainer.num_nodes
    if trainer.world_size < devices * nodes:
        raise InputError(
            f"The trainer is set for {nodes} × {devices} devices, but the job has processes for "
            f"{trainer.world_size}; under SLURM, give --nodes={nodes} --ntasks-per-node={devices}."
        )


def _has_no_limit(trainer: Trainer) -> bool:
    is_timed = any(isinstance(callback, Timer) for callback in getattr(trainer, "callbacks", []))
    return trainer.max_steps == -1 and trainer.max_epochs is None and not is_timed
