"""Real MLflow servers: the Compose file's on PostgreSQL, and `pagnn ui`."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from tests.cluster.tools import FIT, free_port, saved_step, wait_for
from tests.helpers import REPOSITORY, assert_same_weights, runs

pytestmark = pytest.mark.slow
SERVICES = yaml.safe_load((REPOSITORY / "docker/compose.yaml").read_text())["services"]


def fetch(url, **headers):
    """The body, or None while nothing answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with (
        suppress(OSError),
        direct.open(urllib.request.Request(url, headers=headers), timeout=5) as page,
    ):
        return page.read()
    return None


@pytest.fixture
def postgres(start):
    """A new database with a password, and the variables that reach it."""
    programs = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not programs:
        pytest.skip("needs Debian's postgresql")
    programs, port, password = programs[-1].parent, free_port(), secrets.token_hex()
    owner = {"user": "postgres"} if os.geteuid() == 0 else {}
    user = SERVICES["database"]["environment"]["POSTGRES_USER"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "password").write_text(password)
        if owner:
            shutil.chown(folder, "postgres")
        create = [
            programs / "initdb",
            "data",
            "-U",
            user,
            "-A",
            "scram-sha-256",
            "--pwfile=password",
        ]
        subprocess.run([*create, "--no-sync"], cwd=folder, check=True, **owner)
        listen = ["-h", "127.0.0.1", "-p", port, "-k", folder]
        server = start(programs / "postgres", "-D", "data", *listen, cwd=folder, **owner)
        variables = {"PGHOST": "127.0.0.1", "PGPORT": str(port), "PGPASSWORD": password}
        createdb = [programs / "createdb", "-U", user, user]
        wait_for(lambda: subprocess.call(createdb, env=variables) == 0, interval_s=0.5)
        yield variables
        server.send_signal(signal.SIGQUIT)
        server.wait(30)


def test_training_outlasts_restarts_of_the_compose_server(start, postgres, monkeypatch):
    service, port = SERVICES["mlflow"], free_port()
    uri = f"http://127.0.0.1:{port}"
    local = {"MLFLOW_HOST": "127.0.0.1", "MLFLOW_PORT": str(port)}
    variables = os.environ | service["environment"] | postgres | local
    Path("server").mkdir()

    def serve():
        server = start(*service["entrypoint"], *service["command"], env=variables, cwd="server")
        wait_for(lambda: fetch(f"{uri}/health"), interval_s=0.5)
        return server

    server = serve()
    search = f"{uri}/api/2.0/mlflow/experiments/search?max_results=1"
    assert fetch(search, Host="mlflow:5000")
    assert not fetch(search, Host="other.invalid")

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    steps = [
        "--trainer.max_steps=3000",
        "--trainer.log_every_n_steps=1",
        "--run.checkpoint_steps=50",
    ]
    training = start("pagnn", *FIT, *steps, "--run.dir=run", "--then_test")
    client = runs()[0]
    wait_for(lambda: any("train/loss" in run.data.metrics for run in runs()[1]), interval_s=0.5)
    os.killpg(server.pid, signal.SIGKILL)
    down_at = saved_step("run")
    wait_for(lambda: "not answering" in training.log.read_text() and saved_step("run") > down_at)
    serve()
    assert training.wait(300) == 0

    (run,) = runs()[1]
    assert run.info.status == "FINISHED"
    assert "test/sum_rate" in run.data.metrics
    history = client.get_metric_history(run.info.run_id, "train/loss")
    assert sorted(point.step for point in history) == list(range(3000))
    Path("download").mkdir()
    download = client.download_artifacts(run.info.run_id, "checkpoints/best.ckpt", "download")
    assert_same_weights(download, "run/best.ckpt")
    assert list(Path("server/artifacts").rglob("best.ckpt"))


def test_ui_serves_the_runs_and_their_artifacts(pagnn, start):
    pagnn(*FIT)
    port, run_id = free_port(), runs()[1][0].info.run_id
    start("pagnn", "ui", f"--port={port}")
    base = f"http://127.0.0.1:{port}"
    assert b"<html" in wait_for(lambda: fetch(base), interval_s=0.5)
    run = json.loads(fetch(f"{base}/ajax-api/2.0/mlflow/runs/get?run_id={run_id}"))["run"]
    assert run["info"]["run_name"] == "pagnn N=4 K=2 seed=0"
    assert b"PAGNNPrecoder" in fetch(f"{base}/get-artifact?run_id={run_id}&path=config.yaml")
    pagnn("ui", f"--port={port}", check=False).assert_refused("not free")
