"""A module's training settings, and which of them the user has left to their defaults."""

from collections.abc import Collection
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import RECORD_KEY
from pagnn_lightning.configurable import parameters_of, plain_numbers
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.tasks.defaults import (
    Settings,
    expected_steps,
    fine_tuning_settings,
    scratch_settings,
)
from pagnn_lightning.tasks.description import SETTINGS, began_trained
from pagnn_lightning.tasks.module import PolicyModule


class TrainedModule(PolicyModule):
    """Each setting is an attribute. One that was given as None is *open*: it follows its default.

    The open ones are settled whenever a training starts. Assigning another value to the attribute,
    as Lightning's rate finder does, closes it.

    Attributes:
        is_fine_tuning: Whether the latest training began with trained weights.
    """

    def __init__(self, policy: Policy, optimizer: str) -> None:
        super().__init__(policy)
        self.optimizer_name = optimizer
        self.is_fine_tuning = False
        self._setting_names: list[str] = []
        self._defaults: Settings = {}  # What each open setting was last settled to.
        self._scratch_rate: float | None = None  # If it is not the policy's recipe's.

    def settings(self) -> Settings:
        """All of them, as they are now."""
        return plain_numbers({name: getattr(self, name) for name in self._setting_names})

    def settle(self, data: ChannelData | None, max_steps: int, max_epochs: int | None) -> None:
        """Give the open settings their defaults, for this data and a trainer's limits."""
        ranks = self._trainer.world_size if self._trainer else 1
        one_pass = data.pass_batches(ranks) if data and max_epochs else None
        steps = expected_steps(max_steps, max_epochs, one_pass) or self.usual_steps
        defaults = scratch_settings(self.policy, self.optimizer_name, data, steps)
        self.is_fine_tuning = self.policy.provenance is not None
        if self.policy.provenance:
            rate, record = self._scratch_rate, self.policy.provenance.record
            has_own_problem = not getattr(self, "problem", DEFAULT_PROBLEM).is_default
            defaults |= fine_tuning_settings(
                rate or defaults["learning_rate"], type(self.policy), record, data, has_own_problem
            )
        self._set_open(defaults)

    def close_settings(self, names: Collection[str]) -> None:
        """Keep these at their present values, as if they had been given."""
        self._defaults = {n: value for n, value in self._defaults.items() if n not in names}

    def reopen_settings(self, given: Collection[str], has_scratch_rate: bool) -> None:
        """Let the schedule follow its defaults, since its values were meant for another training.

        Args:
            given: The settings that the user has given, and that stay.
            has_scratch_rate: Whether the present rate is one for a training from random weights.
        """
        for name in ("learning_rate", "warmup_fraction", "equal_power_fraction"):
            if name in self._setting_names and name in self._arguments and name not in given:
                self._defaults[name] = getattr(self, name)
        if has_scratch_rate:
            self._scratch_rate = self.settings()["learning_rate"]

    def setup(self, stage: str) -> None:
        # A trainer that has taken steps goes on with the same training.
        if stage == "fit" and not self.trainer.global_step:
            self.settle(self._data(stage), self.trainer.max_steps, self.trainer.max_epochs)
        if stage == "fit" and self.policy.provenance and not self.policy.training:
            self.policy.train()  # It was loaded for inference, and Lightning keeps that mode.
        super().setup(stage)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        if is_resuming and checkpoint["global_step"] and RECORD_KEY in checkpoint:
            self._resume_settings(checkpoint[RECORD_KEY])

    def _add_settings(self, **given: Any) -> None:
        """For a constructor. Until a training starts, an open one has its value for scratch."""
        scratch = scratch_settings(self.policy, self.optimizer_name)
        for name, value in plain_numbers(given).items():
            self._setting_names.append(name)
            if value is None:
                value = self._defaults[name] = scratch[name]
            setattr(self, name, value)

    def _open_settings(self) -> list[str]:
        return [name for name, value in self._defaults.items() if getattr(self, name) == value]

    def _set_open(self, values: Settings) -> None:
        self._defaults = {name: values[name] for name in self._open_settings()}
        for name, value in self._defaults.items():
            setattr(self, name, value)
            if name in parameters_of(type(self)):
                self._arguments[name] = value

    def _resume_settings(self, record: dict[str, Any]) -> None:
        """A resumed training is the same training, so it keeps what it began with."""
        arguments = upgraded_config(record["config"]["model"])["init_args"]
        begun = {name: value for name, value in arguments.items() if value is not None}
        scratch = scratch_settings(self.policy, self.optimizer_name)
        self._set_open(scratch | begun | record.get(SETTINGS, {}))
        self.is_fine_tuning = began_trained(record)
        if batch_size := record["config"]["data"].get("init_args", {}).get("batch_size"):
            self._suggest_batch_size(batch_size)

    def _announce_settings(self) -> None:
        if self.is_fine_tuning and "learning_rate" in self._open_settings():
            rank_zero_info(
                "The weights are trained already, so they are fine-tuned at a learning_rate of "
                f"{self._defaults['learning_rate']:g}."
            )
