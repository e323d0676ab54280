"""Remembering what orders amount to, since reading one run's settings takes a tenth of a second."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import pagnn_lightning
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.studies.jobs import Job, Order, Parse, job_for
from pagnn_lightning.studies.reports.report import write_text
from pagnn_lightning.tasks.description import versions


class Planner:
    """Finds each order's job, and keeps it for as long as no file that it was read from changes.

    Args:
        parse: Reads a run's arguments.
        path: The file in which the jobs are kept between commands.
    """

    def __init__(self, parse: Parse, path: Path) -> None:
        self.parse, self.path = parse, path
        self._surroundings = _surroundings()
        self._jobs: dict[str, Job] = {}
        self._stamps: dict[str, Any] = {}
        self._kept: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._kept = dict(json.loads(path.read_text("utf-8"))[self._surroundings])

    def __call__(self, order: Order) -> Job:
        if (key := digest(order)) not in self._jobs:
            stamps, fields = self._kept.get(key, (None, None))
            if fields and stamps == _stamps(fields["inputs"]) and None not in stamps:
                job = Job.of(fields)
            else:
                job = job_for(order.arguments, self.parse, *order[1:])
            self._jobs[key], self._stamps[key] = job, _stamps(job.inputs)
        return self._jobs[key]

    def save(self) -> None:
        kept = {key: (self._stamps[key], vars(job)) for key, job in self._jobs.items()}
        with suppress(InputError):  # It only saves time.
            write_text(self.path, json.dumps({self._surroundings: kept}))


def _stamps(files: list[str]) -> list[str | None]:
    """None stands for what is no file here, such as a registered model, and so may have changed."""
    stats = (Path(file).stat() if Path(file).is_file() else None for file in files)
    return [s and f"{s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}" for s in stats]


def _surroundings() -> str:
    """All else that decides how arguments are read."""
    package = Path(pagnn_lightning.__file__).parent
    own = sorted(str(path) for kind in ("py", "safetensors") for path in package.rglob(f"*.{kind}"))
    variables = {key: value for key, value in os.environ.items() if key.startswith("PL_TRAINER")}
    return digest([_stamps(own), versions(), str(Path.cwd()), sys.path, variables])
