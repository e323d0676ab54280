"""Real MLflow servers: the Compose file's on PostgreSQL, and `pagnn ui`."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import threading
import urllib.request
from collections import Counter
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

from pagnn_lightning.runs.record.store import Store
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


@pytest.mark.exhaustive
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


class Moody(BaseHTTPRequestHandler):
    """A proxy that asks `server.mood(path)` whether to refuse, before or after it passes on."""

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, passes_on = self.server.mood(self.path)
        content = b"busy"
        if passes_on:
            with closing(HTTPConnection("127.0.0.1", self.server.target)) as real:
                real.request(self.command, self.path, body, dict(self.headers))
                response = real.getresponse()
                status, content = (
                    (status, content) if status else (response.status, response.read())
                )
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy(start, monkeypatch):
    """A real server behind a moody proxy, which is the tracking URI."""
    port, store = free_port(), Store.locate().address
    variables = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    place = ["--host=127.0.0.1", f"--port={port}", "--workers=1", f"--backend-store-uri={store}"]
    start("mlflow", "server", *place, env=variables)
    wait_for(lambda: fetch(f"http://127.0.0.1:{port}/health"), interval_s=0.5)
    with ThreadingHTTPServer(("127.0.0.1", 0), Moody) as proxy:
        proxy.target, proxy.mood = port, lambda path: (None, True)
        proxy.uri = f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", proxy.uri)
        yield proxy
        proxy.shutdown()


def test_a_busy_server_is_waited_for_and_a_broken_or_dead_one_is_not(pagnn, proxy, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setattr("pagnn_lightning.runs.record.client.CREATION_PAUSES_S", [0, 0])
    for count, (status, passes_on) in enumerate([(429, False), (503, False), (503, True)], start=1):
        seen = Counter()

        def twice_each(path, seen=seen, refusal=(status, passes_on)):
            seen[path] += 1
            return refusal if seen[path] <= 2 else (None, True)

        proxy.mood = twice_each
        pagnn(*FIT, "--then_test", f"--run.experiment=number {count}")
        assert [run.info.status for run in runs()[1]] == ["FINISHED"] * count

    proxy.mood = lambda path: (500, False) if "runs/create" in path else (None, True)
    pagnn(*FIT, check=False).assert_refused("failed", "500")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    proxy.mood = lambda path: (429, False)
    pagnn(*FIT, check=False).assert_refused("can't be reached")
    dead = f"--run.tracking_uri=http://127.0.0.1:{free_port()}"
    outcome = pagnn(*FIT, dead, check=False)
    outcome.assert_refused("can't be reached: [Errno")  # The socket's own error, with no retries.


def test_a_run_that_is_told_to_stop_does_not_retry_a_failing_server(
    pagnn, proxy, at_step, monkeypatch
):
    asked = Counter()

    def refuse(path):
        asked[path.partition("?")[0].rpartition("/")[2]] += 1
        return 503, False

    def fail_and_stop(loss):
        proxy.mood = refuse
        raise KeyboardInterrupt

    monkeypatch.setattr("pagnn_lightning.runs.closing.STOPPED_PATIENCE_S", 0)
    monkeypatch.setattr("pagnn_lightning.runs.record.logger.SEND_INTERVAL_S", 1000)
    at_step(2, fail_and_stop)
    pagnn(*FIT, check=False)
    assert set(asked.values()) == {1}
    assert os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] == "5"


def test_the_uri_databricks_reaches_the_workspace_that_the_variables_name(
    pagnn, proxy, monkeypatch
):
    variables = {"DATABRICKS_HOST": proxy.uri, "DATABRICKS_TOKEN": "none"}
    variables |= {"MLFLOW_ENABLE_DB_SDK": "false", "MLFLOW_TRACKING_URI": "databricks"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    store = Store.locate()
    store.experiment_id(store.connect(), "/Shared/mine")
    assert Store.locate(proxy.uri).connect().get_experiment_by_name("/Shared/mine")
    assert not Path("databricks").exists()
