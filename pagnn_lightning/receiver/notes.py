"""What a plan says for itself: each choice with its reason, and the warnings."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

UNMEASURED = "can't be measured"  # In each warning of a value that more soundings may show.


class Choice(NamedTuple):
    """The value that is used, and why, with what was measured of it."""

    value: Any
    reason: str

    def __str__(self) -> str:
        return format(self.value, ".4g" if isinstance(self.value, float) else "")


@dataclass
class Notes:
    """They are gathered while a plan is made."""

    choices: dict[str, Choice] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def choose(self, name: str, value: Any, reason: str) -> None:
        self.choices[name] = Choice(value, reason)

    def found(self, name: str, value: Any, cure: str) -> None:
        """An impairment, which is both a choice and a warning."""
        self.choose(name, value, f"measured; {cure}")
        self.warn(f"The SRS has {name.replace('_', ' ')} ({value}); {cure}.")

    def add(self, others: "Notes") -> None:
        self.choices |= others.choices
        self.warnings += others.warnings

    def warn(self, message: str) -> None:
        self.warnings.append(message)
