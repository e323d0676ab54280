"""LightningCLI, taught about layered settings and shipped weights."""

from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class
from lightning.pytorch.utilities.enums import LightningEnum

from pagnn_lightning.checkpoints.migrations import upgraded_config, without_study_tags
from pagnn_lightning.checkpoints.shipped import find_weights, variant_with
from pagnn_lightning.checkpoints.trust import vet
from pagnn_lightning.configurable import import_class, with_defaults
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.sizing import FROM_DATA, SIZES
from pagnn_lightning.runs.identify import CHANNEL_FILES
from pagnn_lightning.runs.record.registry import looking_in
from pagnn_lightning.runs.record.run import RunOptions
from pagnn_lightning.runs.settings.defaults import (
    restore_source_defaults,
    settle_defaults,
    settle_task,
)
from pagnn_lightning.runs.settings.layers import Action, action_of, layer_arguments
from pagnn_lightning.runs.settings.messages import as_input_errors, quieten_lightning
from pagnn_lightning.runs.trainer import TRAINER_DEFAULTS
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.description import OPTIMIZATION
from pagnn_lightning.tasks.optimization import replace_optimization

SOURCE_FILES = [f"data.init_args.source.init_args.{name}" for name in CHANNEL_FILES]
_POLICY = "model.init_args.policy.init_args"
_PARSERS: dict[str, LightningArgumentParser] = {}

# A default of Timer's is one of these, and no config that holds it could be written.
yaml.SafeDumper.add_multi_representer(LightningEnum, lambda to, name: to.represent_str(name.value))


class PagnnCLI(LightningCLI):
    """Parses a command's settings and builds its data and its task. It runs nothing.

    Attributes:
        action: What the command is to do.
        saved: The checkpoint or the weights that it begins with, if any.
        options: The ``run`` settings.
    """

    model: Task
    datamodule: ChannelData
    subcommand = None  # Lightning sets it only after parsing, which needs the seed here.

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        quieten_lightning()
        self.command = command
        self.layers = layer_arguments(command, list(arguments))
        self.saved = self.layers.checkpoint
        with as_input_errors(self.layers), looking_in(self.layers.tracking_uri):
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
                load_from_checkpoint_support=False,
            )

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        """One for each command is enough, though a study reads hundreds of runs' settings."""
        if self.command not in _PARSERS:
            import_class("pagnn_lightning.data.SRSFile")  # Short names find only loaded classes.
            super().setup_parser(*args, **kwargs)
            _PARSERS[self.command] = self.parser
        self.parser = _PARSERS[self.command]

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
        if self.command == "predict":
            parser.add_argument(
                "--output",
                type=str | None,
                help="A .npy, .npz, .mat, .h5 or .pt file. By default, one in the run's folder.",
            )
        parser.add_class_arguments(RunOptions, "run")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self._parse()
        self.action = action_of(self.command, self.layers, self.config.weights)
        self._set_seed()
        for key in SOURCE_FILES:  # So that the checkpoint finds its data from any folder.
            if self.config.get(key):
                self.config[key] = str(Path(self.config[key]).expanduser().resolve())
        restore_source_defaults(self.config, self.layers)
        data = Namespace(data=self.config.data)
        self.datamodule = parser.instantiate(data, instantiate_groups=False).data
        if self.config.weights and (self.layers.was_found or not self.saved):
            self._take_policy_from_weights()
        settle_defaults(self.config, self.layers, self.saved, self.datamodule)

    def instantiate_classes(self) -> None:
        for key in (f"{_POLICY}.{size}" for size in SIZES):
            if key in self.config and self.config[key] is None:
                self.config[key] = FROM_DATA
        rest = self.config.clone()
        del rest["data"]
        self.config_init = self.parser.instantiate(rest)
        self.model, self.options = self.config_init.model, self.config_init.run
        settle_task(self.config, self.layers, self.model, self.datamodule)
        self.config_init.trainer.val_check_interval = self.config.trainer.val_check_interval
        if self.command == "fit":
            self._use_own_optimization()

    def resolved_config(self) -> dict[str, Any]:
        """Every setting that decides the result, as plain data. It can be given to ``--config``."""
        return deepcopy(self._resolved)

    @cached_property
    def _resolved(self) -> dict[str, Any]:
        text = self.parser.dump(self.config, "yaml", skip_unset=False, skip_validation=True)
        config = yaml.safe_load(text)
        unset = (key for key in OPTIMIZATION if not config.get(key))
        for key in ("ckpt_path", "trust_checkpoint", "then_test", "output", *unset):
            config.pop(key, None)
        if self.layers.checkpoint:
            config["weights"] = self.layers.checkpoint.config.get("weights")
        del config["run"]["dir"], config["run"]["tracking_uri"]
        config["run"]["tags"] = without_study_tags(config["run"]["tags"])
        return config

    def _use_own_optimization(self) -> None:
        """Lightning's own method would ignore a scheduler that comes without an optimiser."""
        chosen = (self.config_init.get(key) for key in OPTIMIZATION)
        make_optimizer, make_scheduler = (
            partial(instantiate_class, init=each.as_dict()) if each else None for each in chosen
        )
        if make_optimizer or make_scheduler:
            # A wrong argument is met now, before a run is opened.
            optimizer = (make_optimizer or torch.optim.Adam)([torch.zeros(2, 2)])
            _ = make_scheduler and make_scheduler(optimizer)
            replace_optimization(self.model, make_optimizer, make_scheduler)

    def _parse(self, *more_configs: dict[str, Any]) -> None:
        self.config = self.parser.parse_args(self.layers.arguments(*more_configs))

    def _take_policy_from_weights(self) -> None:
        """The weights' own policy settings replace the configs', and flags replace those."""
        data, name = self.datamodule, self.config.weights
        # A requeued job keeps the policy that it began with, though shipped weights may change.
        begun = self.saved if self.saved and self.saved.config.get("weights") == name else None
        configured = self.config.get("model.init_args.policy.class_path")
        task, kind = data.task, (bool(data.setting.band), data.setting.is_prediction)
        if configured:
            policy = import_class(configured)
            task, kind = policy.task, (policy.is_wideband, getattr(policy, "predicts", False))
        weights = begun or find_weights(name, task, data.setting.array, *kind)
        problem = weights.record.get("problem", {})
        vet(weights, [weights.policy_config, problem], self.config.trust_checkpoint)
        unset = (key for key in problem if self.config.get(f"model.init_args.{key}", 0) is None)
        inherited = {key: problem[key] for key in unset}
        settled = Namespace(seed_everything=self.config.seed_everything, data=self.config.data)

        def parse_with(policy: dict[str, Any]) -> None:
            whole = with_defaults(upgraded_config(policy))
            layer = {"model": {"init_args": {"policy": whole, **inherited}}}
            self._parse(layer)
            self.config.update(settled)

        parse_with(weights.policy_config)
        if self.action is not Action.RESUME:
            self.saved = variant_with(weights, dict(self.config.get(_POLICY, {}).items()))
            if self.saved is not weights:
                parse_with(self.saved.policy_config)


def parse_run(arguments: Sequence[str]) -> tuple[dict[str, Any], Task, ChannelData, Path | None]:
    """A run's whole config, its task, its data and its weights' file, for a study to plan with."""
    cli = PagnnCLI("test", arguments)
    if cli.layers.checkpoint:
        raise InputError("A study can't resume a checkpoint; give it as the method's weights.")
    return cli.resolved_config(), cli.model, cli.datamodule, cli.saved.path if cli.saved else None
