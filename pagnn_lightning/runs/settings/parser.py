"""LightningCLI, taught about layered settings and shipped weights."""

from collections.abc import Callable, Sequence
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
from pagnn_lightning.checkpoints.shipped import variant_with
from pagnn_lightning.checkpoints.trust import check_rebuildable, vet
from pagnn_lightning.configurable import import_class, with_defaults
from pagnn_lightning.data import load_all_classes
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError
from pagnn_lightning.lightning_private import seed_as_configured
from pagnn_lightning.policies import traits
from pagnn_lightning.runs.identify import file_keys
from pagnn_lightning.runs.record.registry import looking_in
from pagnn_lightning.runs.record.run import RunOptions
from pagnn_lightning.runs.settings import defaults
from pagnn_lightning.runs.settings.defaults import MODEL, POLICY
from pagnn_lightning.runs.settings.layers import Action, action_of, layer_arguments
from pagnn_lightning.runs.settings.messages import as_input_errors, quieten_lightning
from pagnn_lightning.runs.trainer import TRAINER_DEFAULTS
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.description import OPTIMIZATION
from pagnn_lightning.tasks.optimization import replace_optimization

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
    datamodule: SampledData
    subcommand = None  # Lightning sets it only after parsing, which needs the seed here.

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        quieten_lightning()
        self.command, self.arguments = command, list(arguments)
        self.layers = layer_arguments(command, self.arguments)
        self.saved = self.layers.checkpoint
        with as_input_errors(self.layers), looking_in(self.layers.tracking_uri):
            super().__init__(
                Task,
                SampledData,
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
            load_all_classes()  # A short name finds only a class that is loaded.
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
        seed_as_configured(self)
        for key in file_keys(self.config.data.class_path):
            if self.config.get(key):  # So that the checkpoint finds its data from any folder.
                self.config[key] = str(Path(self.config[key]).expanduser().resolve())
        defaults.restore_own_defaults(self.config, self.layers)
        # The data comes first, since it decides which shipped weights a name stands for.
        data = Namespace(data=self.config.data)
        self.datamodule = parser.instantiate(data, instantiate_groups=False).data
        if self.config.weights and (self.layers.was_found or not self.saved):
            self._take_policy_from_weights()
        defaults.count_in_epochs(self.config, self.layers)
        defaults.make_way_for_own_optimizer(self.config, self.layers)
        defaults.leave_sizes_to_the_data(self.config)

    def instantiate_classes(self) -> None:
        without_data = self.config.clone()
        del without_data["data"]
        self.config_init = self.parser.instantiate(without_data)
        self.model, self.options = self.config_init.model, self.config_init.run
        task, data = self.model, self.datamodule
        defaults.settle_sizes(self.config, self.layers, task, data)
        defaults.settle_training(self.config, self.layers, task, data, self.saved)
        self.config_init.trainer.val_check_interval = self.config.trainer.val_check_interval
        if policy_config := self._resolved["model"]["init_args"].get("policy"):
            traits.note_config(task.policy, policy_config)
        if self.command == "fit":
            self._use_own_optimization()

    def load_weights(self) -> None:
        """Load any weights that the policy begins with, and refuse one with nothing to do."""
        policy = self.model.policy
        if self.saved:
            self.saved.load_into(policy)
            self.model.take_weights_of(self.saved.record)
        method, is_trainable = traits.method_of(policy), traits.is_trainable(policy)
        if self.action is not Action.SCORE and not is_trainable:
            raise InputError(f"{method} has nothing to train; score it with `pagnn test`.")
        if self.action is Action.SCORE and is_trainable and not self.saved:
            raise InputError(
                f"{method} is untrained; train it with `pagnn fit`, then give its --ckpt_path "
                "(or give --weights)."
            )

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
        make_optimizer, make_scheduler = self._maker("optimizer"), self._maker("lr_scheduler")
        if not (make_optimizer or make_scheduler):
            return
        # A wrong argument is met now, before a run is opened.
        trial = (make_optimizer or torch.optim.Adam)([torch.zeros(2, 2)])
        if make_scheduler:
            make_scheduler(trial)
        replace_optimization(self.model, make_optimizer, make_scheduler)

    def _maker(self, key: str) -> Callable[..., Any] | None:
        """What builds the config's optimiser or scheduler, if it has one."""
        chosen = self.config_init.get(key)
        return partial(instantiate_class, init=chosen.as_dict()) if chosen else None

    def _parse(self, *more_configs: dict[str, Any]) -> None:
        self.config = self.parser.parse_args(self.layers.arguments(*more_configs))

    def _take_policy_from_weights(self) -> None:
        """The weights' own policy settings replace the configs', and flags replace those."""
        name = self.config.weights
        if self.saved and self.saved.config.get("weights") == name:
            # A requeued job keeps the policy that it began with, though shipped weights may change.
            weights = self.saved
        else:
            path = self.config.get(f"{MODEL}.policy.class_path")
            policy_class = import_class(path) if path else None
            weights = self.datamodule.describe().find_weights(name, policy_class)
        check_rebuildable(weights)
        problem = weights.record.get("problem", {})
        vet(weights, [weights.policy_config, problem], self.config.trust_checkpoint)
        # The weights' objective and constraint hold, unless the config has its own.
        inherited = {
            key: part
            for key, part in problem.items()
            if f"{MODEL}.{key}" in self.config and self.config[f"{MODEL}.{key}"] is None
        }
        settled = Namespace(seed_everything=self.config.seed_everything, data=self.config.data)

        def parse_with(policy: dict[str, Any]) -> None:
            whole = with_defaults(upgraded_config(policy))
            layer = {"model": {"init_args": {"policy": whole, **inherited}}}
            self._parse(layer)
            self.config.update(settled)

        parse_with(weights.policy_config)
        if self.action is not Action.RESUME:
            # Flags may ask for a width or directions that other shipped weights have.
            self.saved = variant_with(weights, dict(self.config.get(POLICY, {}).items()))
            if self.saved is not weights:
                parse_with(self.saved.policy_config)


def parse_run(arguments: Sequence[str]) -> tuple[dict[str, Any], Task, SampledData, Path | None]:
    """A run's whole config, its task, its data and its weights' file, for a study to plan with."""
    cli = PagnnCLI("test", arguments)
    if cli.layers.checkpoint:
        raise InputError("A study can't resume a checkpoint; give it as the method's weights.")
    return cli.resolved_config(), cli.model, cli.datamodule, cli.saved.path if cli.saved else None
