"""``pagnn fit``, ``validate``, ``test`` and ``predict``."""

from pagnn_lightning.runs import command as run_command


def main(command: str, arguments: list[str]) -> int:
    return run_command.main(command, arguments)
