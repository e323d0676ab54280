"""The ``pagnn`` command. It imports a subcommand only to run it, so ``--help`` is instant."""

import argparse
import gc
import importlib
import io
import signal
import sys
from collections.abc import Sequence
from types import ModuleType

from pagnn_lightning import __version__
from pagnn_lightning.errors import InputError, plain_warnings

# Each subcommand's module, whose ``main(command, arguments)`` runs it, and its summary.
COMMANDS = {
    "fit": ("run", "train a policy: pagnn fit --config precoding/pagnn"),
    "validate": ("run", "score a checkpoint or a config on the validation set"),
    "test": ("run", "score a checkpoint or a config on the test set"),
    "predict": ("run", "write a checkpoint's or a config's decisions on the test set to a file"),
    "estimate": ("apply", "estimate the channels in a file of received SRS"),
    "precode": ("apply", "compute precoders from a file of received SRS"),
    "study": ("study", "run a sweep, or the rest of it: pagnn study precoding-users"),
    "report": ("report", "print and write tables and figures of the tested runs"),
    "ui": ("ui", "open the runs in MLflow's UI"),
    "export": ("export", "write a policy as .safetensors or .onnx, or register it in MLflow"),
    "doctor": ("doctor", "check the installation, the store and every device"),
    "configs": ("configs", "list the shipped configs"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit code."""
    # From a shell, process-wide settings may be changed. A caller in Python keeps its own.
    owns_process = arguments is None
    if owns_process and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has × or λ.
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(
        prog="pagnn",
        description="Learn MU-MISO channel estimation and precoding.",
        epilog="`pagnn COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"pagnn-lightning {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1]).command
    try:
        module_name, _ = COMMANDS[command]
        load = _import_without_gc if owns_process else importlib.import_module
        module = load(f"pagnn_lightning.cli.{module_name}")
        with plain_warnings():
            return module.main(command, arguments[1:]) or 0
    except InputError as error:
        print(f"pagnn {command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _import_without_gc(name: str) -> ModuleType:
    """Keep the garbage collector off what imports make, which saves two seconds a command."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
