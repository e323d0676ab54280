"""Settings that follow from others, wherever the user has not given them."""

from jsonargparse import Namespace

from pagnn_lightning.cli.arguments import Layers
from pagnn_lightning.configurable import import_class
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.models.saved import Saved
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.tasks.fine_tuning import fine_tuning_settings

_MODEL = "model.init_args"


def settle_defaults(
    config: Namespace, layers: Layers, saved: Saved | None, data: ChannelData
) -> None:
    """A shipped config is for a training from scratch, in steps, with the built-in optimiser."""
    _count_epochs(config, layers)
    if saved and layers.fine_tunes(config.weights):
        _fine_tune(config.get(_MODEL, Namespace()), layers, saved, data)
    _replace_optimization(config, layers)


def _count_epochs(config: Namespace, layers: Layers) -> None:
    given, trainer = layers.given_keys(), config.trainer
    if "trainer.max_epochs" in given and trainer.max_epochs not in (None, -1):
        if "trainer.max_steps" not in given:
            trainer.max_steps = -1
        if "trainer.val_check_interval" not in given:
            trainer.val_check_interval = 1.0


def _fine_tune(model: Namespace, layers: Layers, saved: Saved, data: ChannelData) -> None:
    # A requeued job keeps what it began with, though these defaults may change.
    begun = saved.config["model"]["init_args"] if layers.checkpoint else {}
    policy = import_class(model["policy.class_path"]) if "policy" in model else Policy
    for key, value in fine_tuning_settings(vars(model), policy, saved, data).items():
        if f"model.{key}" not in layers.given_keys():
            model[key] = begun.get(key, value)


def _replace_optimization(config: Namespace, layers: Layers) -> None:
    """With ``--optimizer``, its ``lr`` and the model's rate are two names for one setting."""
    flagged, chosen = layers.given_keys(flags_only=True), config.get("optimizer")
    replaced = ["model.optimizer"] if chosen else []
    replaced += ["model.warmup_fraction"] if chosen or config.get("lr_scheduler") else []
    if unused := [key for key in replaced if key in flagged]:
        raise InputError(
            f"--{unused[0]} is for the built-in optimiser and schedule, which --optimizer and "
            "--lr_scheduler replace; that schedule alone is --lr_scheduler WarmupDecay."
        )
    rate, own_rate = f"{_MODEL}.learning_rate", "optimizer.init_args.lr"
    if rate in config and own_rate in config:
        names = [key for key in flagged if key in ("model.learning_rate", "optimizer.lr")]
        source = rate if names[-1:] == ["model.learning_rate"] else own_rate
        config[rate] = config[own_rate] = config[source]
