"""Keeping jobs between commands, since reading one run's settings takes a tenth of a second."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import pagnn_lightning
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.studies.jobs import Job, JobRequest, Parse, job_for
from pagnn_lightning.studies.reports.report import write_text
from pagnn_lightning.tasks.description import versions

Stamp = str | None  # A file's size and times, or None for what is no file here.


class JobCache:
    """Finds each request's job, and keeps it until a file that it was read from changes.

    Args:
        parse: Reads a run's arguments.
        path: The file in which the jobs are kept between commands.
    """

    def __init__(self, parse: Parse, path: Path) -> None:
        self.parse, self.path = parse, path
        self._environment = _environment_digest()
        self._jobs: dict[str, Job] = {}  # These three are keyed by a request's digest.
        self._stamps: dict[str, list[Stamp]] = {}
        self._on_file: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._on_file = dict(json.loads(path.read_text("utf-8"))[self._environment])

    def find(self, request: JobRequest) -> Job:
        key = digest(request)
        if key not in self._jobs:
            job = self._unchanged_on_file(key)
            if job is None:
                arguments, may_train, training, is_trial = request
                job = job_for(arguments, self.parse, may_train, training, is_trial)
            self._jobs[key], self._stamps[key] = job, _stamps(job.inputs)
        return self._jobs[key]

    def save(self) -> None:
        kept = {key: (self._stamps[key], vars(job)) for key, job in self._jobs.items()}
        with suppress(InputError):  # It only saves time.
            write_text(self.path, json.dumps({self._environment: kept}))

    def _unchanged_on_file(self, key: str) -> Job | None:
        if key not in self._on_file:
            return None
        stamps, fields = self._on_file[key]
        if None in stamps:  # It reads such a thing as a registered model, which may have changed.
            return None
        return Job.of(fields) if stamps == _stamps(fields["inputs"]) else None


def _stamps(files: list[str]) -> list[Stamp]:
    return [_stamp(Path(file)) for file in files]


def _stamp(path: Path) -> Stamp:
    if not path.is_file():
        return None
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _environment_digest() -> str:
    """Of all that decides how arguments are read, besides the files that they name."""
    package = Path(pagnn_lightning.__file__).parent
    own_files = sorted(map(str, [*package.rglob("*.py"), *package.rglob("*.safetensors")]))
    variables = {key: value for key, value in os.environ.items() if key.startswith("PL_TRAINER")}
    return digest([_stamps(own_files), versions(), str(Path.cwd()), sys.path, variables])
