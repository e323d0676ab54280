"""``pagnn export``: a checkpoint's weights in a format that can't run code."""

import argparse
from pathlib import Path

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import WEIGHTS_SUFFIX, read_saved


def main(command: str, arguments: list[str]) -> None:
    """Write a checkpoint's weights, config and trained range, without the optimiser's state."""
    parser = argparse.ArgumentParser("pagnn export", description=main.__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--output", type=Path, required=True, help=f"a {WEIGHTS_SUFFIX} file")
    options = parser.parse_args(arguments)
    if options.output.suffix != WEIGHTS_SUFFIX:
        raise InputError(f"The output {options.output} must end in {WEIGHTS_SUFFIX}.")
    saved = read_saved(options.checkpoint)
    try:
        saved.export(options.output)
    except OSError as error:
        raise InputError(f"{options.output} can't be written: {error.strerror}.") from error
    print(f"Wrote {options.output}")
