"""What the commands pass on of Lightning's and jsonargparse's output."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from pagnn_lightning.errors import InputError, causes_of
from pagnn_lightning.runs.settings.layers import Layers

_LIGHTNING = Path(lightning.__file__).parent
# Lightning's code in these folders runs only if the user asks for it, so its messages are wanted.
_ASKED_FOR = ("callbacks", "profilers")


class _FilteringHandler(logging.Handler):
    """Prints warnings, and what callbacks and profilers have to say, to the present stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        is_lightnings = Path(record.pathname).is_relative_to(_LIGHTNING)
        if (
            record.levelno >= logging.WARNING
            or not is_lightnings
            or is_callback_or_profiler(record.pathname)
        ):
            print(self.format(record), file=sys.stderr)


def is_callback_or_profiler(file: str) -> bool:
    """Whether it is the source of one of Lightning's callbacks or profilers."""
    return any(Path(file).is_relative_to(_LIGHTNING / "pytorch" / part) for part in _ASKED_FOR)


def quieten_lightning() -> None:
    """Drop its hardware banner, and advice that does not apply to batches drawn on the device."""
    for name in ("lightning", "lightning.fabric", "lightning.pytorch"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [_FilteringHandler()], False
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for message in (
        "Checkpoint directory .* exists",
        "`LightningModule.configure_optimizers` returned `None`",
        "`training_step` returned `None`",
        "`parameters` is an empty generator",
        r"`isinstance\(treespec, LeafSpec\)` is deprecated",
        "The ``compute`` method of metric",  # On a rank that a small set leaves empty.
        "You requested to overfit but enabled val dataloader shuffling",  # It is not shuffled.
        "Couldn't infer the batch indices",  # A batch is drawn whole.
        r"\s*(Changing class_path from|By default only one Jsonargparse)",  # Of a version not used.
    ):
        warnings.filterwarnings("ignore", message)


@contextmanager
def as_input_errors(layers: Layers) -> Iterator[None]:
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
        for cause in causes_of(error):
            if isinstance(cause, InputError):
                raise cause from None
        empty = layers.empty_keys()
        if empty and any(
            type(cause) is TypeError and "NoneType" in str(cause) for cause in causes_of(error)
        ):
            raise InputError(
                f"A setting that needs a value is empty: {' or '.join(empty)}."
            ) from error
        raise InputError(_gist(str(error))) from error


def _gist(complaint: str) -> str:
    """The parser's complaint in one line, without its list of each type that it tried."""
    noise = re.compile(r"Does not validate|Subtypes:|Errors:|Given value|Expected a <class 'None")
    lines = [noise.split(line)[0].strip(" -") for line in complaint.splitlines()]
    text = " ".join(line for line in lines if line)
    text = re.sub(r"Problem with given class_path 'pagnn_lightning\S+ ", "", text)
    # `Parser key "data": Parser key "users":` becomes `data.users:`.
    text = text.replace('": Parser key "', ".")
    return re.sub(r'Parser key "([^"]+)":', r"\1:", text)
