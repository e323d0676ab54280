"""A policy under any Lightning trainer: its sizes, its logged parameters and its checkpoints."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self
from weakref import WeakSet

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor, nn

from pagnn_lightning import lightning_private
from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import RECORD_KEY, read_saved
from pagnn_lightning.checkpoints.trust import task_arguments
from pagnn_lightning.configurable import Configurable, parameters_of, plain_numbers
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.policies import traits
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.training import Provenance
from pagnn_lightning.tasks.compiling import Compilation, Compile
from pagnn_lightning.tasks.description import (
    began_trained,
    inherited,
    run_params,
    training_params,
    training_record,
    warn_if_changed,
)
from pagnn_lightning.tasks.pacing import Pacing
from pagnn_lightning.tasks.resuming import ExactResume
from pagnn_lightning.tasks.small_sets import SmallSetValidation
from pagnn_lightning.tasks.trainer_checks import check_precision, check_ranks, check_strategy

_DESCRIBED: WeakSet[Logger] = WeakSet()  # MLflow refuses a parameter that changes within a run.


class PolicyModule(Configurable, LightningModule):
    """Holds a policy, fits it to the data, and saves it so that nothing else is needed to load it.

    Attributes:
        task: Its name in runs, studies and reports. By default, that of the class.
        serves: A shipped task's name, if it accepts only policies and data for that task.
        usual_data: The class that a checkpoint names if its training had no data module.
        default_steps: The length of a training that neither its trainer nor the policy sets.
        config_steps: The training length in the shipped config that it was built from, if any.
        compile_setting: The argument ``compile``. That name is a method of every module.
        record: What its checkpoints say about how it was trained.
    """

    task: ClassVar[str]
    serves: ClassVar[str | None] = None
    usual_data: ClassVar[type[SampledData]] = SampledData
    default_steps: ClassVar[int] = 1000
    config_steps: int | None = None
    compile_setting: Compile = False
    _is_on_another_loss: Tensor | None = None  # Only within a compiled loss.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("pagnn_lightning."):
            cls.task = getattr(cls, "task", cls.__name__)

    def __init__(self, policy: nn.Module) -> None:
        super().__init__()
        if not isinstance(policy, nn.Module):
            raise InputError(f"A policy must be an nn.Module, which {policy!r:.60} is not.")
        if self.serves not in (None, traits.kind_of(policy)):
            raise InputError(f"{type(policy).__name__} is not a policy for {self.task}.")
        self.policy = policy
        provenance = traits.provenance_of(policy)
        self.record = inherited(provenance.record) if provenance else {}

    @property
    def usual_steps(self) -> int:
        """The length of a training whose trainer sets none.

        In order of precedence: ``default_steps`` if a user's class sets it, the shipped config's
        steps, the policy's recipe's, and the shipped task's ``default_steps``.
        """
        defining_class = next(base for base in type(self).__mro__ if "default_steps" in vars(base))
        if not defining_class.__module__.startswith("pagnn_lightning."):
            return self.default_steps
        return self.config_steps or traits.recipe_of(self.policy).steps or self.default_steps

    @property
    def total_steps(self) -> int:
        """The optimiser steps of the whole training, which the schedules are fractions of."""
        pacing = self._pacing()
        if pacing and pacing.total_steps:
            return pacing.total_steps
        return int(self.trainer.estimated_stepping_batches)

    @property
    def steps_on_another_loss(self) -> float:
        """How many steps at the start train on a stand-in loss, such as the rate at equal power."""
        return 0

    def changed_at_first(self, values: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        """``change(values)`` during the :attr:`steps_on_another_loss`, and then the values."""
        if self._is_on_another_loss is not None:
            return change(values).where(self._is_on_another_loss, values)
        return change(values) if self._trains_on_another_loss() else values

    @contextmanager
    def step_as_input(self) -> Iterator[None]:
        """Have :meth:`changed_at_first` choose by a tensor, so that one graph serves all steps."""
        choice = self._trains_on_another_loss()
        self._is_on_another_loss = torch.full((), choice, device=self.device)
        try:
            yield
        finally:
            self._is_on_another_loss = None

    @torch.compiler.disable  # Under a user's own torch.compile, each step would compile anew.
    def _trains_on_another_loss(self) -> bool:
        return self.global_step < self.steps_on_another_loss

    def parts(self) -> list[Any]:
        """The objects that score the policy. Their ``revision``s enter a run's fingerprint."""
        return [self]

    def fit_to(self, data: SampledData) -> None:
        """Size the policy for this data, and suggest its batch size. It trains nothing.

        A trainer does the same when it starts, so call it only to have the weights earlier.
        """
        data.suggest_batch_size(traits.recipe_of(self.policy).batch_size)
        self._size_for(data)
        self.record = training_record(self, data)

    def _size_for(self, data: SampledData) -> None:
        """Refuse another task's data, and give the policy the sizes that it takes from the data."""
        if self.serves and data.task and self.serves != data.task:
            raise InputError(f"The model is for {self.task}, the data for {data.task}.")
        data.describe().size_policy(self.policy)
        if missing := traits.missing_sizes(self.policy):
            raise InputError(f"{type(data).__name__} tells no {missing[0]}; give it to the policy.")

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """Adjust a trainer that is about to fit. By the first hook, its limits would be fixed."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if not (trainer and trainer.state.fn == "fit"):
            return
        if _has_no_limit(trainer):  # It would take 1,000 epochs.
            rank_zero_info(f"No max_steps is set, so training takes {self.usual_steps:,} steps.")
            lightning_private.set_max_steps(trainer, self.usual_steps)
        # Given min_steps, Lightning would set min_epochs to 1. Nothing could then stop a training
        # that is a single epoch.
        lightning_private.set_min_epochs(trainer, trainer.min_epochs or 0)
        _add_callbacks(trainer, self._own_callbacks())

    def setup(self, stage: str) -> None:
        check_strategy(self.trainer.strategy)
        check_ranks(self.trainer)
        check_precision(self.trainer)
        data = self._data(stage)
        self._size_for_trainer(data)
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
        is_resuming = self._is_fitting()
        has_trained = is_resuming and checkpoint["global_step"]
        if has_trained and not getattr(self.trainer, "datamodule", None) and self._data("fit"):
            raise InputError("A loader would repeat its samples; resume with the data module.")
        record = checkpoint.get(RECORD_KEY)
        if not record:
            return
        if isinstance(self.policy, Policy):
            stored = upgraded_config(record["config"]["model"]["init_args"]["policy"])
            self.policy.size_as(stored.get("init_args", {}))
            warn_if_changed(stored, self.policy)
        if not is_resuming:
            self.take_weights_of(record)

    def take_weights_of(self, record: dict[str, Any]) -> None:
        """Note where the policy's weights have come from."""
        self.record = inherited(record)
        known = traits.provenance_of(self.policy)
        if known is None or known.record is not record:
            traits.set_provenance(self.policy, Provenance(record))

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
            lightning_load = vars(LightningModule)["load_from_checkpoint"].__get__(None, cls)
            options = (map_location, hparams_file, strict, weights_only)
            return lightning_load(checkpoint_path, *options, **kwargs)
        saved = read_saved(checkpoint_path, cls.serves)
        task = cls(**task_arguments(saved, trust, cls) | kwargs)
        task.take_weights_of(saved.record)
        task.reopen_settings(given=kwargs, has_scratch_rate=not began_trained(saved.record))
        return task.to(map_location) if isinstance(map_location, str | torch.device) else task

    def reopen_settings(self, given: Collection[str], has_scratch_rate: bool) -> None:
        """Let the settings but the ``given`` ones follow their defaults. See ``TrainedModule``."""

    def _own_callbacks(self) -> list[Callback]:
        """The callbacks that a task adds to its trainer.

        Hooks of the module would be lost if a subclass overrode them without calling its base.
        """
        return [_Preparation(), ExactResume(), SmallSetValidation(), Pacing(), Compilation()]

    def _pacing(self) -> Pacing | None:
        callbacks = getattr(self.trainer, "callbacks", [])
        return next((callback for callback in callbacks if isinstance(callback, Pacing)), None)

    def _is_fitting(self) -> bool:
        trainer = lightning_private.trainer_of(self)
        return trainer is not None and trainer.state.fn == "fit"

    def _is_searching(self) -> bool:
        """Whether Lightning's finder of the learning rate or the batch size is running."""
        return self._is_fitting() and not self._pacing()

    def _size_for_trainer(self, data: SampledData | None) -> None:
        """Size the policy for a trainer's data, or check that it needs none."""
        is_forked = "MultiProcessing" in type(self.trainer.strategy.launcher).__name__
        if is_forked and traits.waits_for_data(self.policy):
            # The parent could not take the weights back.
            raise InputError("With forked or spawned ranks, call task.fit_to(data) beforehand.")
        if data:
            self._size_for(data)
        elif missing := traits.missing_sizes(self.policy):
            raise InputError(f"Give the trainer the data module, or the policy its {missing[0]}.")

    def _suggest_batch_size(self, size: int) -> None:
        """Suggest it to the trainer's data module. A loader that was given keeps its own."""
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, SampledData):
            data.suggest_batch_size(size)

    def _warn_of_range(self) -> None:
        data, trained = self._data("test"), traits.provenance_of(self.policy)
        if data and trained:
            for text in data.describe().range_warnings(self.policy, trained):
                warn_out_of_range(text)

    def _data(self, stage: str) -> SampledData | None:
        """The trainer's data module, or the one that its training loader came from."""
        data = getattr(self.trainer, "datamodule", None)
        if data is None and stage == "fit":
            data = getattr(lightning_private.training_loader(self.trainer), "data", None)
        return data if isinstance(data, SampledData) else None

    def _log_params(self, params: dict[str, Any]) -> None:
        for logger in self.trainer.loggers:
            if logger not in _DESCRIBED and self.trainer.enable_autolog_hparams:
                _DESCRIBED.add(logger)
                try:
                    logger.log_hyperparams(params)
                except Exception as error:  # Such as a resumed run that has other values.
                    rank_zero_warn(f"The run's parameters are not logged: {error}")


class _Preparation(Callback):
    """Sizes the policy before other callbacks copy it, and describes it once finders are done."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            pl_module._suggest_batch_size(traits.recipe_of(pl_module.policy).batch_size)
            pl_module._size_for_trainer(pl_module._data(stage))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        data = pl_module._data("fit")
        pl_module.record = record = training_record(pl_module, data)
        if data:
            params = run_params(pl_module, data, record["config"])
            pl_module._log_params(params | training_params(record["config"], pl_module))
        if not trainer.global_step:
            pl_module._announce_settings()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        record = pl_module.record | {"step": trainer.global_step}
        traits.set_provenance(pl_module.policy, Provenance(record))


def _add_callbacks(trainer: Any, own: list[Callback]) -> None:
    """Insert the missing ones before the user's and after the finders, which must come first."""
    present = {type(callback) for callback in trainer.callbacks}
    finders = sum(isinstance(c, BatchSizeFinder | LearningRateFinder) for c in trainer.callbacks)
    new = [callback for callback in own if type(callback) not in present]
    trainer.callbacks = [*trainer.callbacks[:finders], *new, *trainer.callbacks[finders:]]


def _has_no_limit(trainer: Trainer) -> bool:
    is_timed = any(isinstance(callback, Timer) for callback in getattr(trainer, "callbacks", []))
    return trainer.max_steps == -1 and trainer.max_epochs is None and not is_timed
