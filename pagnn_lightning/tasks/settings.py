"""A module's training settings, and which of them the user has left to their defaults."""

from collections.abc import Collection
from typing import Any, ClassVar, get_args

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import RECORD_KEY
from pagnn_lightning.configurable import parameters_of, plain_numbers
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.lightning_private import trainer_of
from pagnn_lightning.policies.training import Optimizer, Recipe
from pagnn_lightning.policies.traits import provenance_of, recipe_of
from pagnn_lightning.tasks import defaults
from pagnn_lightning.tasks.defaults import Settings, expected_steps
from pagnn_lightning.tasks.description import SETTINGS, batch_size_in, began_trained
from pagnn_lightning.tasks.module import PolicyModule


class TrainedModule(PolicyModule):
    """Each setting is an attribute. One that was given as None is *open*: it follows its default.

    The open ones are settled whenever a training starts. Assigning another value to the attribute,
    as Lightning's rate finder does, closes it.

    Attributes:
        is_fine_tuning: Whether the latest training began with trained weights.
        schedule_settings: The settings whose defaults differ when trained weights are fine-tuned.
    """

    schedule_settings: ClassVar[tuple[str, ...]] = ("learning_rate", "warmup_fraction")

    def __init__(self, policy: nn.Module, optimizer: str | None) -> None:
        super().__init__(policy)
        self._is_optimizer_open = optimizer is None
        self._set_optimizer(recipe_of(policy).optimizer if optimizer is None else optimizer)
        self.is_fine_tuning = False
        self._setting_names: list[str] = []
        self._defaults: Settings = {}  # What each open setting was last settled to.
        self._scratch_rate: float | None = None  # Replaces the recipe's rate from random weights.

    def settings(self) -> Settings:
        """All of them, as they are now."""
        return plain_numbers({name: getattr(self, name) for name in self._setting_names})

    def open_settings(self) -> list[str]:
        """The names of those that follow their defaults."""
        return [name for name, value in self._defaults.items() if getattr(self, name) == value]

    def scratch_settings(self, data: SampledData | None = None, steps: int = 0) -> Settings:
        """The defaults for a training of that many steps from random weights."""
        recipe = recipe_of(self.policy)
        needs_decay = self.optimizer_name == "adam" and steps >= defaults.LONG_RUN_STEPS
        return {
            "learning_rate": recipe.learning_rate,
            "warmup_fraction": defaults.WARMUP_FRACTION,
            "weight_decay": recipe.long_run_decay if needs_decay else 0.0,
            "momentum": recipe.momentum if self.optimizer_name == "muon" else Recipe.momentum,
        }

    def fine_tuning_settings(self, scratch_rate: float, is_familiar: bool) -> Settings:
        """The defaults that differ for weights which are trained already.

        Args:
            scratch_rate: The learning rate that the network would have from random weights.
            is_familiar: Whether the weights were trained on such data before.
        """
        share = defaults.RATE_ON_FAMILIAR_DATA if is_familiar else self._rate_share_on_new_data()
        return {
            "learning_rate": round(share * scratch_rate, 12),
            "warmup_fraction": defaults.FINE_TUNING_WARMUP,
        }

    def _rate_share_on_new_data(self) -> float:
        """The share of the usual learning rate for fine-tuning on unfamiliar data.

        Where the loss is a squared error, the whole rate did best on validation data.
        """
        return 1.0

    def settle(self, data: SampledData | None, max_steps: int, max_epochs: int | None) -> None:
        """Give the open settings their defaults, for this data and a trainer's limits."""
        trainer = trainer_of(self)
        ranks = trainer.world_size if trainer else 1
        one_pass = data.pass_batches(ranks) if data and max_epochs else None
        steps = expected_steps(max_steps, max_epochs, one_pass) or self.usual_steps
        values = self.scratch_settings(data, steps)
        trained = provenance_of(self.policy)
        self.is_fine_tuning = trained is not None
        if trained:
            is_familiar = data is not None and data.describe().is_familiar_to(trained.record)
            scratch_rate = self._scratch_rate or values["learning_rate"]
            values |= self.fine_tuning_settings(scratch_rate, is_familiar)
        self._set_open(values)

    def settle_as_in(self, record: dict[str, Any]) -> None:
        """Give the open settings the values that a stored training began with."""
        arguments = upgraded_config(record["config"]["model"])["init_args"]
        begun = {name: value for name, value in arguments.items() if value is not None}
        if self._is_optimizer_open and begun.get("optimizer") in get_args(Optimizer):
            self._set_optimizer(begun["optimizer"])
        self._set_open(self.scratch_settings() | begun | record.get(SETTINGS, {}))
        self.is_fine_tuning = began_trained(record)

    def close_settings(self, names: Collection[str]) -> None:
        """Keep these at their present values, as if they had been given."""
        self._defaults = {n: value for n, value in self._defaults.items() if n not in names}

    def reopen_settings(self, given: Collection[str], has_scratch_rate: bool) -> None:
        """Let the schedule follow its defaults, since its values were meant for another training.

        Args:
            given: The settings that the user has given, and that stay.
            has_scratch_rate: Whether the present rate is one for a training from random weights.
        """
        for name in self.schedule_settings:
            if name in self._arguments and name not in given:
                self._defaults[name] = getattr(self, name)
        if has_scratch_rate:
            self._scratch_rate = self.settings()["learning_rate"]

    def setup(self, stage: str) -> None:
        # A trainer that has taken steps goes on with the same training.
        if stage == "fit" and not self.trainer.global_step:
            self.settle(self._data(stage), self.trainer.max_steps, self.trainer.max_epochs)
        if stage == "fit" and provenance_of(self.policy) and not self.policy.training:
            self.policy.train()  # It was loaded for inference, and Lightning keeps that mode.
        super().setup(stage)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._is_fitting() and checkpoint["global_step"] and RECORD_KEY in checkpoint:
            # A resumed training is the same training, so it keeps what it began with.
            record = checkpoint[RECORD_KEY]
            self.settle_as_in(record)
            if batch_size := batch_size_in(record["config"]):
                self._suggest_batch_size(batch_size)

    def _add_settings(self, **given: Any) -> None:
        """Declare settings in a constructor. Those given as None are open.

        Until a training starts, an open one has its default for a training from random weights.
        """
        scratch = self.scratch_settings()
        for name, value in plain_numbers(given).items():
            self._setting_names.append(name)
            if value is None:
                value = self._defaults[name] = scratch[name]
            setattr(self, name, value)

    def _set_optimizer(self, name: str) -> None:
        """It is no attribute ``optimizer``, since subclasses keep their own optimiser there."""
        self.optimizer_name = name
        if self._is_optimizer_open and "optimizer" in parameters_of(type(self)):
            self._arguments["optimizer"] = name

    def _set_open(self, values: Settings) -> None:
        self._defaults = {name: values[name] for name in self.open_settings()}
        for name, value in self._defaults.items():
            setattr(self, name, value)
            if name in parameters_of(type(self)):
                self._arguments[name] = value

    def _announce_settings(self) -> None:
        if self.is_fine_tuning and "learning_rate" in self.open_settings():
            rank_zero_info(
                "The weights are trained already, so they are fine-tuned at a learning_rate of "
                f"{self._defaults['learning_rate']:g}."
            )
