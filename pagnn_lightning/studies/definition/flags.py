"""Settings of a run as a study holds them, as flags and in words."""

import json
import re
from typing import Any

Flags = dict[str, Any]


def parameter_of(flag: str) -> str:
    """What MLflow calls a flag, such as ``source.clusters``."""
    short = re.sub(r"^(data|model|trainer)\.", "", flag.replace("init_args.", ""))
    return "steps" if short == "max_steps" else short


def are_flags(value: Any) -> bool:
    """Whether it maps flags to values, and is no single value such as a class or ranges."""
    sections = r"(--)?(data|model|trainer|optimizer|lr_scheduler|weights)(\..*)?"
    return isinstance(value, dict) and any(re.fullmatch(sections, str(key)) for key in value)


def as_text(value: Any) -> str:
    """A value as a flag takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def as_flags(settings: Flags) -> list[str]:
    return [f"--{flag}={as_text(value)}" for flag, value in settings.items()]


def as_words(settings: Flags) -> str:
    """Such as ``users=4 source=Rayleigh``."""
    return " ".join(f"{parameter_of(flag)}={as_text(value)}" for flag, value in settings.items())
