"""Finding, creating and reaching the MLflow store."""

import os
import re
import socket
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import remove_drafts, replacing
from pagnn_lightning.errors import InputError

RUNS_FOLDER = Path("mlruns")
CONNECT_TIMEOUT_S = 5
_SQLITE = "sqlite:///"


def without_password(text: str) -> str:
    """Hide the password of any URI in the text."""
    return re.sub(r"(://[^/:@\s]*):\S*@", r"\1:***@", text)


def cause_of(error: Exception) -> str:
    """The start of a store's complaint, fit to be shown."""
    return without_password(str(error).strip().partition("\n")[0])[:200]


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
        elif "://" in uri and not uri.startswith("file://"):
            return cls(uri)
        elif re.fullmatch(r"[\w.-]+:\d+", uri):
            raise InputError(f"The tracking URI {uri} has no scheme; write http://{uri}.")
        else:  # MLflow's file store is gone, so a folder gets a database.
            path = Path(unquote(urlsplit(uri).path) if uri.startswith("file:") else uri)
            database = path if path.suffix == ".db" else path / "mlflow.db"
        return cls(_sqlite_uri(database.expanduser().resolve()))

    def __str__(self) -> str:
        return str(self.database or without_password(self.uri))

    @property
    def database(self) -> Path | None:
        """The file of an embedded store."""
        return Path(unquote(self.uri[len(_SQLITE) :])) if self.uri.startswith(_SQLITE) else None

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    @property
    def folder(self) -> Path:
        """Where runs keep their checkpoints."""
        return self.database.parent if self.database else RUNS_FOLDER.resolve()

    def connect(self, create: bool = True) -> MlflowClient:
        """A client that has been seen to work."""
        if self.database and not self.database.exists() and not create:
            raise InputError(f"There are no runs in {self} yet; train one with `pagnn fit`.")
        try:
            if self.database:
                _ensure_database(self.database)
            elif self.is_server:
                _knock(self.uri)
            client = MlflowClient(self.uri)
            client.search_experiments(max_results=1)
        except Exception as error:  # Sockets, database drivers and MLflow each have their own.
            cause = cause_of(error)
            kind = "server" if self.is_server else "store"
            raise InputError(f"The tracking {kind} {self} can't be reached: {cause}") from error
        return client

    def experiment_id(self, client: MlflowClient, name: str, flag: str = "--run.experiment") -> str:
        """Find or create an experiment. Several processes may ask at once."""
        if (experiment := client.get_experiment_by_name(name)) is None:
            artifacts = None if self.is_server else (self.folder / "artifacts").as_uri()
            try:
                return client.create_experiment(name, artifacts)
            except MlflowException as error:
                if (experiment := client.get_experiment_by_name(name)) is None:
                    raise InputError(f"MLflow refuses the experiment {name!r}: {error}") from error
        if experiment.lifecycle_stage == "deleted":
            raise InputError(
                f"The experiment {name!r} is in MLflow's bin; choose another with {flag}"
                f", or run: mlflow experiments restore -x {experiment.experiment_id}"
            )
        return experiment.experiment_id


def _sqlite_uri(database: Path) -> str:
    return _SQLITE + quote(database.as_posix())


def _knock(uri: str) -> None:
    """Fail within seconds where MLflow would wait. A proxy may be the only way there, though."""
    parts = urlsplit(uri)
    if not urllib.request.getproxies().get(parts.scheme):
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), CONNECT_TIMEOUT_S).close()


def _ensure_database(database: Path) -> None:
    """Create the database under a lock and out of sight, so no process meets half of one."""
    if database.exists():
        return
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(database.with_name(f".{database.name}.lock")):
        if not database.exists():
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore  # Slow to import.

            remove_drafts(database.parent)
            with replacing(database) as draft:
                artifacts = (database.parent / "artifacts").as_uri()
                SqlAlchemyStore(_sqlite_uri(draft), artifacts).engine.dispose()
