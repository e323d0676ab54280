"""What a study hands to its worker processes."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock

from pagnn_lightning.studies.plan import digest
from pagnn_lightning.studies.report import write_text


@dataclass(frozen=True)
class Order:
    """One job.

    Attributes:
        folder: A training's run folder, which is named after the job's fingerprint.
        task: The study's.
        command: ``fit`` or ``test``.
        settings: The arguments that decide its result.
        bookkeeping: Those that say where it is read from and recorded.
        tags: Those of its run, if that is a new one.
        training: The fingerprint of the job whose checkpoint it tests, if any.
        for_its_checkpoint: Whether to train even if the score is known.
    """

    folder: str
    task: str
    command: str
    settings: list[str]
    bookkeeping: list[str]
    tags: dict[str, str]
    training: str | None
    for_its_checkpoint: bool

    @property
    def fingerprint(self) -> str:
        return Path(self.folder).name

    @property
    def log(self) -> Path:
        """The output of its latest try."""
        return Path(f"{self.folder}.log")

    def lock(self) -> BaseFileLock:
        """Held by the process that is doing it."""
        return FileLock(f"{self.folder}.lock")


def write_orders(orders: list[Order], folder: Path) -> Path:
    """Write one process's orders to a file in the folder."""
    content = [asdict(order) for order in orders]
    write_text(path := folder / f"{digest(content)}.json", json.dumps(content, indent=1))
    return path


def read_orders(path: Path) -> list[Order]:
    return [Order(**fields) for fields in json.loads(path.read_text("utf-8"))]
