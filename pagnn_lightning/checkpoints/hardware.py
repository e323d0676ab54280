"""How a link's sounding and RF chains compare with those that a model was trained with."""

from typing import Any

from pagnn_lightning.configurable import as_config
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.radio.soundings import FULL_SRS

_OF_A_HYBRID_ARRAY = ("rf_chains", "phase_bits")


def other_hardware(data: dict[str, Any], setting: Setting) -> list[str]:
    """A phrase for a warning on each way in which the link differs from the training's ``data``."""
    trained, given = _hardware_in(data), {"sounding": _in_words(as_config(setting.sounding))}
    given |= {name: getattr(setting, name) for name in _OF_A_HYBRID_ARRAY}
    return [
        f"{name} {trained[name]} (given {given[name]})"
        for name in trained
        if trained[name] != given[name]
    ]


def special_hardware(data: dict[str, Any]) -> list[str]:
    """A phrase for each of the training's settings that a fully digital array does not have."""
    usual = _hardware_in({})
    return [f"{name} {value}" for name, value in _hardware_in(data).items() if value != usual[name]]


def _hardware_in(data: dict[str, Any]) -> dict[str, Any]:
    hardware = {"sounding": _in_words(data.get("sounding") or as_config(FULL_SRS))}
    return hardware | {name: data.get(name) for name in _OF_A_HYBRID_ARRAY}


def _in_words(sounding: dict[str, Any]) -> str:
    """Such as ``AnalogCombining(pilots=16, seed=0)``, without importing the class."""
    arguments = sorted(sounding.get("init_args", {}).items())
    listed = ", ".join(f"{name}={value}" for name, value in arguments)
    return f"{sounding['class_path'].rpartition('.')[2]}({listed})"
