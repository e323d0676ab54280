"""The SQLite store, whose artifacts lie beside it: creating it, and following it when it moves."""

import logging
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from filelock import FileLock
from sqlalchemy.engine import URL, make_url

from pagnn_lightning.atomic import remove_drafts, replacing
from pagnn_lightning.errors import InputError

ARTIFACTS = "artifacts"
LOCK_TIMEOUT_S = 30
# The store's folder of artifacts, then the rest: any experiment's number, and the run's id.
_RUN_ARTIFACTS = re.compile(
    rf"(?P<home>file:.*/{ARTIFACTS})(?P<rest>(?:/\d+)?/[0-9a-f]{{32}}/artifacts)"
)

log = logging.getLogger(__name__)


def address(database: Path) -> str:
    """Its URI. SQLAlchemy decodes percent signs in it from version 2.1, and not before."""
    uri = URL.create("sqlite", database=database.as_posix()).render_as_string()
    if make_url(uri).database != database.as_posix():
        raise InputError("SQLAlchemy before 2.1 can't open a path with a question mark.")
    return uri.replace("%2F", "/")


def ensure_database(database: Path) -> None:
    """Create the database under a lock and out of sight, so no process meets half of one."""
    if database.exists():
        return
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(database.with_name(f".{database.name}.lock")):
        if not database.exists():
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore  # Slow to import.

            remove_drafts(database.parent)
            with replacing(database) as draft:
                artifacts = (database.parent / ARTIFACTS).as_uri()
                SqlAlchemyStore(address(draft), artifacts).engine.dispose()


def follow_move(database: Path) -> None:
    """Point runs and models at the artifacts that came along with a moved or copied store.

    MLflow records them by absolute paths, and has no call that changes one.
    """
    home = (database.parent / ARTIFACTS).as_uri()
    try:
        with closing(sqlite3.connect(database, LOCK_TIMEOUT_S)) as connection, connection:
            old_homes = _move_runs(connection, home)
            _move_experiments(connection, old_homes, home)
            _move_models(connection, home)
    except sqlite3.OperationalError as error:
        if "readonly" in str(error):  # MLflow reports any other trouble with the file.
            log.warning("%s has moved and is read-only, so its artifacts can't be found.", database)


def _move_runs(connection: sqlite3.Connection, home: str) -> set[str]:
    """Point runs at the folder of artifacts ``home``, and return the folders that they came from.

    A folder counts as moved if the artifacts of any of its runs have arrived. A run whose artifacts
    exist only in the old place keeps that.
    """
    query = "SELECT run_uuid, artifact_uri FROM runs WHERE instr(artifact_uri, ?) != 1"
    elsewhere = []
    for run_id, uri in connection.execute(query, [f"{home}/"]):
        if match := _RUN_ARTIFACTS.fullmatch(uri or ""):
            elsewhere.append((run_id, match["home"], match["rest"]))
    old_homes = {old_home for _, old_home, rest in elsewhere if _exists(home + rest)}
    for run_id, old_home, rest in elsewhere:
        if old_home in old_homes and (_exists(home + rest) or not _exists(old_home + rest)):
            update = "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?"
            connection.execute(update, [home + rest, run_id])
    return old_homes


def _move_experiments(connection: sqlite3.Connection, old_homes: set[str], home: str) -> None:
    """Make the experiments keep their future runs' artifacts in ``home``."""
    for old_home in old_homes:
        connection.execute(
            "UPDATE experiments SET artifact_location = replace(artifact_location, :old, :home) "
            "WHERE artifact_location IN (:old, :old || '/' || experiment_id)",
            {"old": old_home, "home": home},
        )


def _move_models(connection: sqlite3.Connection, home: str) -> None:
    """Point registered models at their runs' artifacts. An earlier release moved only the runs."""
    query = (
        "SELECT m.name, m.version, m.source, r.artifact_uri "
        "FROM model_versions m JOIN runs r ON m.run_id = r.run_uuid "
        "WHERE instr(r.artifact_uri, :home) = 1 AND instr(m.source, :home) != 1"
    )
    models = connection.execute(query, {"home": f"{home}/"}).fetchall()
    for name, version, source, run_artifacts in models:
        old_artifacts = _RUN_ARTIFACTS.match(source)
        if not old_artifacts:
            continue
        new_source = run_artifacts + source[old_artifacts.end() :]
        if _exists(new_source):
            connection.execute(
                "UPDATE model_versions SET source = :new, storage_location = :new "
                "WHERE name = :name AND version = :version",
                {"new": new_source, "name": name, "version": version},
            )


def _exists(uri: str) -> bool:
    try:
        return Path(url2pathname(urlsplit(uri).path)).exists()
    except OSError:  # Such as another user's home.
        return False
