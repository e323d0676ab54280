"""The migration tables' entries for files of channels."""

from typing import Any

ADDED_ARGUMENTS: dict[str, dict[str, Any]] = {
    "ChannelFile": {"legacy": True, "split": "auto", "gap": None, "test_path": None},
}
CHANGED_DEFAULTS: dict[str, dict[str, Any]] = {
    "ChannelData": {"speed_kmh": 30.0},
    "ChannelFile": {"test_fraction": 0.2},
}
