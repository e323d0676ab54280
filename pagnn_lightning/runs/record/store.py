"""Finding, creating and reaching the MLflow store."""

import errno
import io
import os
import re
import socket
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from urllib.parse import quote, unquote, urlsplit

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from pagnn_lightning.errors import InputError, causes_of
from pagnn_lightning.runs.record import embedded
from pagnn_lightning.runs.record.client import ServerClient

RUNS_FOLDER = Path("mlruns")
CONNECT_TIMEOUT_S = 5
RESERVE_BYTES = 2**19
_SQLITE, _DATABRICKS = "sqlite:///", "databricks"


def without_password(text: str) -> str:
    """Hide the password of any URI in the text."""
    return re.sub(r"(://[^/:@\s]*):\S*@", r"\1:***@", text)


def cause_of(error: Exception) -> str:
    """The first line of a store's error, shortened and without any password."""
    if isinstance(error, ModuleNotFoundError):  # Such as boto3, for artifacts on S3.
        return f"its artifacts need the package {error.name}; install that with pip."
    return without_password(str(error).strip().partition("\n")[0])[:200]


def is_disk_full(error: BaseException) -> bool:
    """Whether a full disk or a quota is behind an error of a file or of SQLite."""
    return any(
        getattr(cause, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        or "disk is full" in str(cause)
        for cause in causes_of(error)
    )


@dataclass(frozen=True)
class Store:
    """An MLflow tracking store: a SQLite file, or a server or database by URI."""

    uri: str

    @classmethod
    def locate(cls, uri: str | None = None) -> "Store":
        """The given URI, else ``MLFLOW_TRACKING_URI``, else ``mlruns/mlflow.db`` in this folder."""
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or str(RUNS_FOLDER)
        if uri.startswith(_SQLITE):
            database = Path(unquote(uri.removeprefix(_SQLITE)))
        elif uri == _DATABRICKS or ("://" in uri and not uri.startswith("file://")):
            return cls(uri)
        elif re.fullmatch(r"[\w.-]+:\d+", uri):
            raise InputError(f"The tracking URI {uri} has no scheme; write http://{uri}.")
        else:  # MLflow's file store is gone, so a folder gets a database.
            path = Path(unquote(urlsplit(uri).path) if uri.startswith("file:") else uri)
            database = path if path.suffix == ".db" else path / "mlflow.db"
        return cls(_SQLITE + quote(database.expanduser().resolve().as_posix()))

    def __str__(self) -> str:
        return str(self.database or without_password(self.uri))

    @property
    def without_credentials(self) -> str:
        """A server's address, fit for a link. The browser asks for the password itself."""
        return re.sub(r"://\S*@", "://", self.uri)

    @property
    def database(self) -> Path | None:
        """The file of an embedded store."""
        return Path(unquote(self.uri[len(_SQLITE) :])) if self.uri.startswith(_SQLITE) else None

    @property
    def address(self) -> str:
        """The URI as MLflow has to be given it."""
        return embedded.address(self.database) if self.database else self.uri

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://", _DATABRICKS))

    @property
    def folder(self) -> Path:
        """Where runs keep their checkpoints."""
        return self.database.parent if self.database else RUNS_FOLDER.resolve()

    @property
    def jobs_folder(self) -> Path:
        """Where the jobs of studies keep their logs and checkpoints."""
        return self.folder / "jobs"

    @property
    def reports_folder(self) -> Path:
        return self.folder / "reports"

    def connect(self, create: bool = True) -> MlflowClient:
        """A client that has answered one request. ``create`` allows a new SQLite file."""
        if self.database and not self.database.exists() and not create:
            raise InputError(f"There are no runs in {self} yet; train one with `pagnn fit`.")
        try:
            if self.database:
                embedded.ensure_database(self.database)
                embedded.follow_move(self.database)
            elif self.uri.startswith("http"):
                _check_listening(self.uri)
            client = ServerClient(self.address) if self.is_server else MlflowClient(self.address)
            client.search_experiments(max_results=1)
        except Exception as error:  # Sockets, database drivers and MLflow each have their own.
            cause = cause_of(error)
            kind = "server" if self.is_server else "store"
            raise InputError(f"The tracking {kind} {self} can't be reached: {cause}") from error
        return client

    def reserve_space(self) -> IO[bytes]:
        """A nameless file to close when a run ends, so that even a full disk takes its status."""
        if self.database:
            with suppress(OSError):  # A store that is full already says so itself.
                reserve = tempfile.TemporaryFile(buffering=0, dir=self.folder)  # noqa: SIM115
                reserve.write(os.urandom(RESERVE_BYTES))  # Zeros might be stored as a hole.
                return reserve
        return io.BytesIO()

    @contextmanager
    def explaining_failures(self) -> Iterator[None]:
        """Turn the store's errors into one line."""
        try:
            yield
        except ModuleNotFoundError as error:
            raise InputError(f"{self} can't keep files: {cause_of(error)}") from error
        except (MlflowException, OSError) as error:
            if is_disk_full(error):
                raise InputError("The disk is full; make room, and repeat the command.") from error
            if isinstance(error, OSError):
                raise
            raise InputError(f"{self} failed, so repeat the command: {cause_of(error)}") from error

    def experiment_id(self, client: MlflowClient, name: str, flag: str = "--run.experiment") -> str:
        """Find or create an experiment. Several processes may ask at once."""
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            artifacts = None if self.is_server else (self.folder / embedded.ARTIFACTS).as_uri()
            try:
                return client.create_experiment(name, artifacts)
            except MlflowException as error:
                experiment = client.get_experiment_by_name(name)  # Another process was first.
                if experiment is None:
                    raise InputError(f"MLflow refuses the experiment {name!r}: {error}") from error
        if experiment.lifecycle_stage == "deleted":
            raise InputError(
                f"The experiment {name!r} is in MLflow's bin; choose another with {flag}"
                f", or run: mlflow experiments restore -x {experiment.experiment_id}"
            )
        return experiment.experiment_id


def _check_listening(uri: str) -> None:
    """Fail at once if the server is down, where MLflow would retry. A proxy is left to MLflow."""
    parts = urlsplit(uri)
    if not urllib.request.getproxies().get(parts.scheme):
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), CONNECT_TIMEOUT_S).close()
