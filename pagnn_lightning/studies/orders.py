"""What a study hands to its worker processes."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from pagnn_lightning.studies.plan import digest
from pagnn_lightning.studies.report import write_text


@dataclass(frozen=True)
class Order:
    """One job.

    Attributes:
        folder: A training's run folder. Its name is the job's fingerprint, and the job's lock and
            log lie beside it.
        command: The arguments of ``pagnn``.
        tags: Those of its run, if that is a new one.
        for_its_checkpoint: Whether to train even if the score is known.
    """

    folder: str
    command: list[str]
    tags: dict[str, str]
    for_its_checkpoint: bool


def write_orders(orders: list[Order], folder: Path) -> Path:
    """Write one process's orders to a file in the folder."""
    content = [asdict(order) for order in orders]
    write_text(path := folder / f"{digest(content)}.json", json.dumps(content, indent=1))
    return path


def read_orders(path: Path) -> list[Order]:
    return [Order(**fields) for fields in json.loads(path.read_text("utf-8"))]
