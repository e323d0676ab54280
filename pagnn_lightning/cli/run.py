"""``pagnn fit``, ``validate``, ``test`` and ``predict``."""

from pagnn_lightning.runs.command import run_command


def main(command: str, arguments: list[str]) -> int:
    return run_command(command, arguments)
