"""Settings of a run as a study holds them, as flags and in words."""

import json
import re
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.tasks.description import RESERVED_PARAMS

Flags = dict[str, Any]
_SET_BY_THE_STUDY = ("run", "ckpt_path", "seed_everything", "then_test", "print_config")


def check_not_reserved(flag: str) -> None:
    """Refuse a flag, such as ``run.dir``, that would take a run out of the study's hands."""
    if flag.removeprefix("--").partition(".")[0] in _SET_BY_THE_STUDY:
        raise InputError(f"A study sets {flag} itself.")


def dotted_flags(settings: dict[Any, Any]) -> Flags:
    """Dotted flags, from dotted or nested keys. A class with its arguments is one value."""
    flags: Flags = {}
    for name, value in settings.items():
        flag = str(name).removeprefix("--")
        is_section = isinstance(value, dict) and "class_path" not in value
        if is_section and "train_ranges" not in flag:
            flags |= dotted_flags({f"{flag}.{inner}": part for inner, part in value.items()})
        else:
            check_not_reserved(flag)
            flags[flag] = value
    return flags


def parameter_of(flag: str) -> str:
    """What MLflow calls a flag, such as ``source.clusters``."""
    flag = flag.replace("init_args.", "")
    if flag == "trainer.max_steps":
        return "steps"
    short = re.sub(r"^(data|model|trainer)\.", "", flag)
    return flag if flag.startswith("data.") and short in RESERVED_PARAMS else short


def are_flags(value: Any) -> bool:
    """Whether it maps flags to values, and is no single value such as a class or ranges."""
    sections = r"(--)?(data|model|trainer|optimizer|lr_scheduler|weights)(\..*)?"
    return isinstance(value, dict) and any(re.fullmatch(sections, str(key)) for key in value)


def as_text(value: Any) -> str:
    """A value as a flag takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def as_flags(settings: Flags) -> list[str]:
    """Such as ``["--data.users=4"]``."""
    return [f"--{flag}={as_text(value)}" for flag, value in settings.items()]


def as_words(settings: Flags) -> str:
    """Such as ``users=4 source=Rayleigh``."""
    return " ".join(f"{parameter_of(flag)}={as_text(value)}" for flag, value in settings.items())
