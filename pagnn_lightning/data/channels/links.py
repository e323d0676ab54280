"""Giving a data module the settings of a shipped link, as ``link:`` does in a config."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from pagnn_lightning.config_files import link_settings
from pagnn_lightning.configurable import instantiate, plain_numbers


def takes_link(constructor: Callable[..., None]) -> Callable[..., None]:
    """Let a data module's constructor take ``link``, and NumPy's numbers and arrays as plain ones.

    The link's settings are written out, so a checkpoint does not depend on the link's file.
    """
    class_name = constructor.__qualname__.partition(".")[0]

    @wraps(constructor)
    def construct(data: Any, /, *, link: str | None = None, **given: Any) -> None:
        shipped = {} if link is None else link_settings(link, class_name)
        added = {name: instantiate(value) for name, value in shipped.items() if name not in given}
        # `_arguments` holds the constructor's arguments as a checkpoint will store them.
        if "link" in data._arguments:
            del data._arguments["link"]
            data._arguments |= added
        constructor(data, **added, **plain_numbers(given, arrays=True))

    return construct
