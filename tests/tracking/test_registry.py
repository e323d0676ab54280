"""Registered models, in a real store."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
import warnings
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pagnn_lightning import InputError, estimate, precode
from pagnn_lightning.configurable import import_class
from pagnn_lightning.inference.models.saved import read_saved
from pagnn_lightning.tasks import PrecodingTask
from pagnn_lightning.tracking.store import Store
from tests.helpers import REPOSITORY, SMALL, TINY, assert_same_weights, draw, runs

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def pairs(values):
    return torch.view_as_real(values).contiguous().numpy()


def test_a_registered_model_serves_wherever_its_checkpoint_does(pagnn):
    for seed in (0, 1):
        pagnn(
            "fit",
            "--config=precoding/pagnn",
            *TINY,
            f"--seed_everything={seed}",
            f"--run.dir={seed}",
        )
        out = pagnn("export", f"{seed}/last.ckpt", "--register=my net", "--alias=best").out
        assert "models:/my net@best" in out
        assert_same_weights("models:/my net@best", f"{seed}/last.ckpt")
        srs = draw("precoding", antennas=4, users=2).observation.srs
        ours, its = (
            precode(srs, 0.05, 10, m) for m in ("models:/my net@best", f"{seed}/last.ckpt")
        )
        assert torch.equal(ours, its)
    assert_same_weights("models:/my net/1", "0/last.ckpt")
    client, (first, _) = runs()
    assert client.get_model_version("my net", "1").run_id == first.info.run_id
    assert PrecodingTask.load_from_checkpoint("models:/my net@best").policy.method == "pagnn"

    Path("mlruns").rename("elsewhere")
    there = ["--run.tracking_uri=elsewhere", *SMALL]
    pagnn("test", "--config=precoding/pagnn", "--weights=models:/my net/1", *there)
    pagnn("fit", "--ckpt_path=models:/my net@best", "--trainer.max_steps=6", *there)
    pagnn("export", "models:/my net/2", "--output=w.safetensors", "--tracking_uri=elsewhere")
    assert_same_weights("w.safetensors", "1/last.ckpt")


def test_a_registered_model_needs_the_same_trust(pagnn):
    for name in ("my_network.py", "my_network.yaml"):
        shutil.copy(REPOSITORY / "docs/examples" / name, name)
    pagnn("fit", "--config=my_network.yaml", *TINY, "--run.dir=run")
    register = ["export", "run/best.ckpt", "--register=mine"]
    pagnn(*register, check=False).assert_refused("my_network.AngleGate")
    pagnn(*register, "--trust_checkpoint")
    assert [*Path("mlruns").rglob("code/my_network.py")]
    srs = draw("estimation", antennas=4).observation.srs
    with pytest.raises(InputError, match="could run any code"):
        estimate(srs, 0.1, "models:/mine/1")
    assert estimate(srs, 0.1, "models:/mine/1", trust=True).shape == srs.shape


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("models:/absent@best", "can't be read"),
        ("models:/absent", "NAME@ALIAS"),
        ("models:/other/1", "was not registered"),
    ],
)
def test_a_wrong_location_is_named(project, location, cause):
    client = Store.locate().connect()
    client.create_registered_model("other")
    client.create_model_version("other", project.as_uri())
    with pytest.raises(InputError, match=cause):
        read_saved(location)


@pytest.mark.parametrize("flags", [["--register=a/b"], ["--register=a", "--alias=latest"]])
def test_a_bad_name_registers_nothing(pagnn, flags):
    pagnn("export", "--weights=pagnn", "--task=precoding", *flags, check=False).assert_refused(
        "alias"
    )
    assert not runs()[1]


@pytest.mark.parametrize("task", ["estimation", "precoding"])
def test_a_request_names_no_file_and_learns_of_none(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    positions = [[0, 0.5 * n, 0] for n in range(4)]
    np.save("there.npy", positions)
    np.save("other shape.npy", np.ones((7, 5)))
    config = {"task": task, "output": "answer", "trust": False}
    with warnings.catch_warnings(record=True):  # MLflow's advice, ahead of any filter.
        served = import_class("pagnn_lightning.tracking.served.ServedPolicy")()
    weights = "ls" if task == "estimation" else "rzf"
    served.load_context(SimpleNamespace(model_config=config, artifacts={"weights": weights}))
    srs = {"srs": pairs(draw(task, antennas=4, users=2).observation.srs)}
    link = {"noise_power": 0.1} | ({"downlink_snr_db": 10} if task == "precoding" else {})

    def answer(array):
        return served.predict(None, srs, link | {"array": array})["answer"]

    refusals = set()
    for name in ("there.npy", tmp_path / "there.npy", "other shape.npy", "absent.npy", "~", "."):
        with pytest.raises(InputError, match="not a file") as refusal:
            answer(str(name))
        refusals.add(str(refusal.value))
    assert len(refusals) == 1
    np.testing.assert_allclose(answer(json.dumps(positions)), answer("ula"), atol=1e-6)


@pytest.mark.slow
def test_registering_prints_no_advice_of_mlflows(project):
    command = ["export", "--weights=pagnn", "--task=estimation", "--register=quiet"]
    done = subprocess.run(
        [sys.executable, "-m", "pagnn_lightning", *command], capture_output=True, check=True
    )
    assert done.stderr == b""


@pytest.mark.slow
def test_mlflow_serves_a_registered_model(pagnn, project, monkeypatch):
    # MLflow's server decodes a model's path twice, so it can't have the usual folder's "%20".
    monkeypatch.chdir(project.rename(project.with_name("my runs é")))
    flags = ["--task=precoding", "--wideband", "--register=wide", "--alias=live"]
    pagnn("export", "--weights=adaptive", *flags)
    assert "torch==" in next(Path("mlruns").rglob("requirements.txt")).read_text()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    programs = Path(sys.executable).parent
    variables = {
        "MLFLOW_TRACKING_URI": Store.locate().address,
        "PATH": f"{programs}:{os.environ['PATH']}",
    }
    command = ["models", "serve", "-m", "models:/wide@live", "--env-manager", "local"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    server = subprocess.Popen(
        [programs / "mlflow", *command], env=os.environ | variables, start_new_session=True
    )

    srs = draw("precoding", 2, array="upa:1x4x2", users=2, subcarriers=24, comb=2).observation.srs[
        :, :, :1
    ]
    params = {
        "noise_power": 0.05,
        "array": "upa:1x4x2",
        "subcarrier_group": 4,
        "sounded": [True, False] * 12,
    }

    def post(params):
        body = json.dumps({"inputs": {"srs": pairs(srs).tolist()}, "params": params}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return json.load(direct.open(request, timeout=120))

    np.save("positions.npy", [[0, 0.5 * n, 0] for n in range(8)])
    try:
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline and server.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.5)
        answer, refusals = post(params), set()
        for name in ("positions.npy", "absent.npy"):
            with pytest.raises(urllib.error.HTTPError) as refusal:
                post(params | {"array": str(Path(name).resolve())})
            refusals.add(refusal.value.read())
        assert len(refusals) == 1
    finally:
        os.killpg(server.pid, 15)
        server.wait()
    expected = pairs(precode(srs, downlink_snr_db=10, **params))
    np.testing.assert_allclose(answer["predictions"]["precoder"], expected, atol=1e-4)
