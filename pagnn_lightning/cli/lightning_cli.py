"""LightningCLI, taught about layered settings, shipped weights and sizes from the data."""

import argparse
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from pagnn_lightning.cli.arguments import Layers
from pagnn_lightning.cli.progress import StepProgressBar
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.inference.saved import Saved
from pagnn_lightning.inference.shipped import at_width, find_weights
from pagnn_lightning.inference.trust import vet
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tracking.checkpointing import AtomicCheckpointIO, BestCheckpoint, Lifeline
from pagnn_lightning.tracking.description import flatten
from pagnn_lightning.tracking.logger import JournalLogger
from pagnn_lightning.tracking.run import RunOptions
from pagnn_lightning.tracking.stopping import StopRequest

TRAINER_DEFAULTS = {
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 500,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_FILE = "data.init_args.source.init_args.path"
_POLICY = "model.init_args.policy"


class PagnnCLI(LightningCLI):
    """Parses a command's settings and builds its data, task and trainer. It runs nothing.

    Attributes:
        options: The ``run`` settings.
        weights: What ``--weights`` names, if anything.
        logger: Idle until a run is opened.
        best: Saves the checkpoint with the best validation score.
        lifeline: Saves the last checkpoint and stops the run.
    """

    model: Task
    datamodule: ChannelData
    subcommand = None  # Lightning sets it only after parsing, which needs the seed here.

    def __init__(self, command: str, layers: Layers) -> None:
        self.command = command
        self.layers = layers
        self.weights: Saved | None = None
        with _as_input_errors(layers.configs):
            super().__init__(
                Task,
                ChannelData,
                subclass_mode_model=True,
                subclass_mode_data=True,
                save_config_callback=None,
                trainer_defaults=TRAINER_DEFAULTS,
                seed_everything_default=0,
                parser_kwargs={
                    "prog": f"pagnn {command}",
                    "exit_on_error": False,
                    "allow_abbrev": False,
                },
                run=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint to resume or score. Flags override it.",
        )
        parser.add_argument(
            "--weights",
            type=str | None,
            help="Start from these weights alone: adaptive, pagnn, or a checkpoint or weight file.",
        )
        parser.add_argument(
            "--trust_checkpoint",
            action="store_true",
            help="Let the checkpoint name classes outside this package, which can run any code.",
        )
        parser.add_argument(
            "--then_test", action="store_true", help="After fitting, test the best checkpoint."
        )
        parser.add_class_arguments(RunOptions, "run")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        layers = self.layers
        if not layers.configs and not any(
            flag.startswith(("--model", "-h", "--help", "--print_config")) or ".help" in flag
            for flag in layers.flags
        ):
            raise InputError("Give --config (`pagnn configs` lists them) or --ckpt_path.")
        self._parse(layers.configs)
        self._set_seed()
        if _FILE in self.config:  # So that the checkpoint finds its data from any folder.
            self.config[_FILE] = str(Path(self.config[_FILE]).expanduser().resolve())
        data = Namespace(data=self.config.data)
        self.datamodule = parser.instantiate(data, instantiate_groups=False).data
        flagged = any(flag.startswith("--weights") for flag in layers.flags)
        if flagged and layers.checkpoint and not layers.was_found:
            raise InputError("Give --weights or --ckpt_path, not both.")
        if self.config.weights and (layers.was_found or not layers.checkpoint):
            self._take_policy_from_weights()

    def before_instantiate_classes(self) -> None:
        """Give the policy the sizes that it leaves to the data. A user's own value stands."""
        for name, size in self.datamodule.sizes().items():
            key = f"{_POLICY}.init_args.{name}"
            if key in self.config and not self.config[key]:
                self.config[key] = size

    def instantiate_classes(self) -> None:
        rest = self.config.clone()
        del rest["data"]
        self.config_init = self.parser.instantiate(rest)
        self.model, self.options = self.config_init.model, self.config_init.run
        if self.model.task != self.datamodule.task:
            raise InputError(
                f"The model is for {self.model.task}, the data for {self.datamodule.task}."
            )
        self.trainer = self._build_trainer(dict(self.config_init.trainer))

    def resolved_config(self) -> dict[str, Any]:
        """Every setting that decides the result, as plain data. It can be given to ``--config``."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, format="yaml"))
        for key in ("ckpt_path", "trust_checkpoint", "then_test"):
            del config[key]
        if self.layers.checkpoint:
            config["weights"] = self.layers.checkpoint.config.get("weights")
        del config["run"]["dir"], config["run"]["tracking_uri"]
        return config

    def _parse(self, configs: list[dict[str, Any]]) -> None:
        arguments = [f"--config={json.dumps(config, ensure_ascii=False)}" for config in configs]
        self.config = self.parser.parse_args([*arguments, *self.layers.flags])

    def _take_policy_from_weights(self) -> None:
        """The weights' own policy settings replace the configs', and flags replace those."""
        data, found = self.datamodule, self.layers.checkpoint
        saved = find_weights(self.config.weights, data.task, data.setting.array)
        if found:
            saved = at_width(saved, found.policy_config.get("init_args", {}).get("width"))
        vet(saved, saved.policy_config, self.config.trust_checkpoint)
        settled = Namespace(seed_everything=self.config.seed_everything, data=self.config.data)
        policy = {"model": {"init_args": {"policy": saved.policy_config}}}
        self._parse([*self.layers.configs, policy])
        self.config.update(settled)
        self.weights = at_width(saved, self.config.get(f"{_POLICY}.init_args.width"))

    def _build_trainer(self, settings: dict[str, Any]) -> Trainer:
        self.logger = JournalLogger()
        self.lifeline = Lifeline(self.options.checkpoint_steps, StopRequest())
        self.best = BestCheckpoint(self.model.monitor, self.model.monitor_mode)
        # These are added here because a second config file would replace a list.
        callbacks: list[Callback] = [*_listed(settings["callbacks"]), self.best, self.lifeline]
        if settings["enable_progress_bar"] is not False and not any(
            isinstance(callback, ProgressBar) for callback in callbacks
        ):
            callbacks.append(StepProgressBar())
        loggers = [logger for logger in _listed(settings["logger"]) if not isinstance(logger, bool)]
        settings |= {
            "callbacks": callbacks,
            "enable_checkpointing": True,
            "logger": [self.logger, *loggers],
            "plugins": [*_listed(settings["plugins"]), AtomicCheckpointIO()],
        }
        if settings["accelerator"] == "auto" and not torch.cuda.is_available():
            settings["accelerator"] = "cpu"  # Not Apple's GPU, which has no float64.
        if self.command == "fit" and self.model.policy.is_trainable:
            settings["val_check_interval"] = _batches_between_validations(settings)
        if any(way in str(settings["strategy"]) for way in ("spawn", "fork", "notebook")):
            raise InputError(
                "Ranks must be whole processes to stop and resume; use the strategy ddp."
            )
        if (
            settings["limit_val_batches" if self.command == "validate" else "limit_test_batches"]
            == 0
        ):
            raise InputError("A limit of 0 batches leaves nothing to score.")
        trainer = Trainer(**settings)
        launched = int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
        if launched > 1 and trainer.world_size == 1:
            raise InputError(
                f"{launched} processes were launched, but the trainer is set for one; add --config "
                "hardware/multi-node, or set --trainer.devices and --trainer.num_nodes."
            )
        if trainer.precision not in ("32-true", "bf16-mixed", "16-mixed"):
            raise InputError(
                f"trainer.precision {trainer.precision} does not suit complex maths; "
                "use 32-true, bf16-mixed or 16-mixed."
            )
        return trainer


def _batches_between_validations(settings: dict[str, Any]) -> Any:
    """The interval counts optimiser steps here, and is cut to fit a short run."""
    if settings["max_steps"] < 1:
        raise InputError("Samples are streamed without end, so set --trainer.max_steps above 0.")
    interval, limit = settings["val_check_interval"], settings["limit_train_batches"]
    if not isinstance(interval, int):
        return interval
    check_positive(
        val_check_interval=interval, accumulate_grad_batches=settings["accumulate_grad_batches"]
    )
    batches = min(interval, settings["max_steps"]) * settings["accumulate_grad_batches"]
    return min(batches, limit) if isinstance(limit, int) else batches


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def _as_input_errors(configs: list[dict[str, Any]]) -> Iterator[None]:
    """Boil the parser's and the trainer's complaints down to their cause."""
    try:
        yield
    except (
        argparse.ArgumentError,
        ImportError,
        MisconfigurationException,
        ValueError,
        TypeError,
    ) as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, InputError):
                raise cause from None
            cause = cause.__cause__ or cause.__context__
        empty = [key for config in configs for key, value in flatten(config) if value is None]
        if isinstance(error, TypeError) and "NoneType" in str(error) and empty:
            raise InputError(
                f"A setting that needs a value is empty: {' or '.join(empty)}."
            ) from error
        raise InputError(_gist(str(error))) from error


def _gist(complaint: str) -> str:
    """One line, without jsonargparse's account of each type in a union that it tried."""
    noise = re.compile(r"Does not validate|Subtypes:|Errors:|Given value|Expected a <class 'None")
    lines = (noise.split(line)[0].strip(" -") for line in complaint.splitlines())
    line = re.sub(
        r"Problem with given class_path 'pagnn_lightning\S+ ", "", " ".join(filter(None, lines))
    )
    return re.sub(r'Parser key "([^"]+)":', r"\1:", line.replace('": Parser key "', "."))
