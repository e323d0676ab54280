"""Stores that are large, moved or elsewhere, and runs that vanish."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.tasks import PrecodingTask
from tests.cluster.tools import FIT
from tests.helpers import runs
from tests.studies.tools import write_study


@pytest.mark.slow
def test_runs_are_found_beyond_a_thousand_experiments(pagnn):
    pagnn("study", write_study())
    with closing(sqlite3.connect("mlruns/mlflow.db")) as connection, connection:
        connection.executemany(  # Newer, and earlier by name. MLflow would take 10 s for them.
            "INSERT INTO experiments (name, lifecycle_stage, creation_time) "
            "VALUES (?, 'active', ?)",
            [(f"a{number}", 2**50) for number in range(1100)],
        )
    assert "wiener" in pagnn("report").out
    assert "of which 2 are finished" in pagnn("study", "mine.yaml", "--dry_run").out


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile"])
def test_databricks_is_a_server_and_not_a_folder(monkeypatch, uri):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    store = Store.locate()
    assert (store.address, store.is_server, store.database) == (uri, True, None)


@pytest.mark.parametrize("name", ["a b", "50%", "a%20b", "é#", "x@y:z"])
def test_a_store_is_where_its_path_says(tmp_path, empty_database, name):
    folder = tmp_path / name
    folder.mkdir()
    shutil.copy(empty_database, folder / "mlflow.db")
    store = Store.locate(str(folder))
    store.connect().create_experiment("here")
    assert Store.locate(store.uri) == store
    assert list(tmp_path.rglob("*.db")) == [folder / "mlflow.db"]
    assert b"here" in (folder / "mlflow.db").read_bytes()


def artifacts(uri):
    client, found = runs(uri)
    return [{file.path for file in client.list_artifacts(run.info.run_id)} for run in found]


@pytest.mark.slow
@pytest.mark.parametrize("bring", [shutil.move, shutil.copytree])
def test_a_store_that_was_brought_home_has_its_artifacts_and_keeps_new_ones(pagnn, bring):
    pagnn(*FIT)
    pagnn("study", write_study())
    home = Path("laptop 1/mlruns").resolve()
    bring("mlruns", home)
    before = sorted(Path("mlruns").rglob("*"))
    pagnn(*FIT, f"--run.tracking_uri={home}")
    assert sorted(Path("mlruns").rglob("*")) == before
    assert all(run.info.artifact_uri.startswith(home.as_uri()) for run in runs(str(home))[1])
    shutil.rmtree("mlruns", ignore_errors=True)
    old, parent, *_, new = artifacts(str(home))
    assert old == new >= {"config.yaml", "checkpoints"}
    assert "mine.csv" in parent


def test_a_database_that_was_copied_alone_still_points_at_its_artifacts(pagnn):
    pagnn(*FIT)
    Path("copy").mkdir()
    shutil.copy("mlruns/mlflow.db", "copy")
    assert runs("copy")[1][0].info.artifact_uri == runs()[1][0].info.artifact_uri


def test_a_run_that_is_deleted_while_it_trains_is_reported_as_such(pagnn, monkeypatch):
    def delete(task):
        client, (run,) = runs()
        client.delete_run(run.info.run_id)

    with monkeypatch.context() as patch:
        patch.setattr(PrecodingTask, "on_train_end", delete)
        outcome = pagnn(*FIT, "--run.dir=run", "--run.patience_s=1000", check=False)
    outcome.assert_refused("was deleted", "--ckpt_path run/last.ckpt")
    pagnn("fit", "--ckpt_path=run/last.ckpt")
    (run,) = runs()[1]
    assert (run.info.status, "val/sum_rate" in run.data.metrics) == ("FINISHED", True)
