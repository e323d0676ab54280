"""Registered models behind MLflow's own server, asked over HTTP on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
import warnings
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning.cli.main import main
from pagnn_lightning.receiver.options import TASKS, options_of
from pagnn_lightning.runs.record.store import Store
from tests.helpers import draw

pytestmark = pytest.mark.slow

ARRAY = "upa:2x2x2"
SRS = draw("precoding", 2, array=ARRAY, users=2, subframes=3, subcarriers=24).observation.srs
PAIRS = torch.view_as_real(SRS).tolist()
BASE = {"estimation": {"array": ARRAY}, "precoding": {"array": ARRAY, "downlink_snr_db": 10}}
MASKS = np.arange(24) % 2 == np.arange(2)[:, None]
# Each is sent with the base, and has to change the answer or its warnings.
PARAMETERS = {
    "array": {"array": "unknown"},
    "spacing_wavelengths": {"spacing_wavelengths": 0.7},
    "row_spacing_wavelengths": {"row_spacing_wavelengths": 0.9},
    "sounded": {"sounded": [True, False] * 12},
    "channel_power": {"channel_power": 3.0},
    "horizon": {"horizon": 1.5},
    "subframe_s": {"subframe_s": 0.002, "max_doppler_hz": 40.0, "horizon": 1},
    "max_doppler_hz": {"max_doppler_hz": 40.0, "horizon": 1},
    "check": {"check": False, "noise_power": 3.0},
    "user_antennas": {"user_antennas": 2},
    "noise_power": {"noise_power": 0.3},
    "return_variance": {"return_variance": True},
    "convention": {"convention": "transpose"},
    "subcarrier_group": {"subcarrier_group": 4},
    "streams": {"streams": 1, "user_antennas": 2},
    "objective": {"objective": "max-min"},
    "constraint": {"constraint": "per-antenna"},
    "user_weights": {"user_weights": [1.0, 5.0]},
    "downlink_snr_db": {"downlink_snr_db": -3.0},
}
# The wideband weights don't depend on the spacings, nor does an estimate on who has which antenna.
SPACINGS = {"spacing_wavelengths", "row_spacing_wavelengths"}
WITHOUT_EFFECT = {"estimation": {*SPACINGS, "user_antennas"}, "precoding": SPACINGS}
TENSORS = {
    "sounded": MASKS,
    "horizon": np.array([1.0]),
    "max_doppler_hz": np.array([[20.0, 150.0]]),
    "noise_power": np.array([[0.05, 0.1], [0.2, 0.05]]),
    "user_weights": np.array([[1.0, 5.0], [5.0, 1.0]]),
    "downlink_snr_db": np.array([[0.0, 20.0]]),
}


@contextmanager
def serving(location):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    programs = Path(sys.executable).parent
    variables = {"MLFLOW_TRACKING_URI": Store.locate().address}
    variables["PATH"] = f"{programs}:{os.environ['PATH']}"
    command = [programs / "mlflow", "models", "serve", "-m", location, "--env-manager", "local"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    server = subprocess.Popen(command, env=os.environ | variables, start_new_session=True)
    try:
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline and server.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}/invocations"
    finally:
        os.killpg(server.pid, 15)
        server.wait()


def post(address, params, **inputs):
    """The status and the body."""
    inputs = {name: np.asarray(values, object).tolist() for name, values in inputs.items()}
    body = json.dumps({"inputs": {"srs": PAIRS} | inputs, "params": params}).encode()
    request = urllib.request.Request(address, body, {"Content-Type": "application/json"})
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return 200, json.load(direct.open(request, timeout=120))["predictions"]
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def assert_is_the_functions_answer(served, task, options):
    function = pagnn.precode if task == "precoding" else pagnn.estimate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = function(SRS, **options)
    decision, *variance = answer if options.get("return_variance") else [answer]
    expected = {"precoder" if task == "precoding" else "estimate": torch.view_as_real(decision)}
    expected |= dict(zip(["variance"], variance, strict=False))
    status, body = served
    assert status == 200, (options, body)
    said = [str(each.message).replace(options["model"], "The served model") for each in caught]
    assert body.pop("warnings") == said, options
    assert body.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(body[name], values, atol=1e-3, err_msg=str(options))


def assert_names_the_cause(address, task):
    np.save("positions.npy", [[0, 0.5 * n, 0] for n in range(8)])
    mistakes = [
        ({"array": "upa:3x3"}, {}, "9 antennas"),
        ({"spacing_wavelengths": 0.0}, {}, "must be above zero"),
        ({"row_spacing_wavelengths": 0.0}, {}, "must be above zero"),
        ({"noise_power": -0.5}, {}, "noise_power"),
        ({"noise_power": -1.0}, {}, "noise_power"),
        ({"max_doppler_hz": -1.0, "horizon": 1}, {}, "max_doppler_hz"),
        ({"horizon": -1.0}, {}, "horizon must be at least 0"),
        ({"user_antennas": 3}, {}, "3 antennas a user"),
        ({"horizon": -2.0}, {}, "horizon must be at least 0"),
        ({"array": str(Path("positions.npy").resolve())}, {}, "not a file"),
        ({"array": str(Path("absent.npy").resolve())}, {}, "not a file"),
        ({}, {"srs": SRS.real}, "real and imaginary parts"),
        ({}, {"srs": [[1, 2], [3]]}, "inhomogeneous"),
        ({}, {"sounded": MASKS.T}, "its shape is [24, 2]"),
        ({}, {"mask": MASKS}, "they are srs, mask"),
    ]
    for params, inputs, cause in mistakes:
        status, body = post(address, BASE[task] | params, **inputs)
        assert (status, cause in body["message"]) == (400, True), body
        assert "Traceback" not in json.dumps(body)


@pytest.mark.parametrize("task", TASKS)
def test_the_server_obeys_every_argument_and_names_each_mistake(task, tmp_path):
    # MLflow's server decodes a model's path twice, so it can't have the usual folder's "%20".
    (folder := tmp_path / "my runs é").mkdir()
    export = ["export", "--weights=adaptive", f"--task={task}", "--wideband", "--register=wide"]
    with chdir(folder):
        assert main([*export, "--alias=live"]) == 0
        assert "torch==" in next(Path("mlruns").rglob("requirements.txt")).read_text()
        base = BASE[task] | {"model": "models:/wide@live"}
        with serving(base["model"]) as address:
            plain = post(address, BASE[task])
            for name, option in options_of(task, "server").items():
                served = post(address, BASE[task] | PARAMETERS[name])
                assert served != plain or name in WITHOUT_EFFECT[task], name
                assert_is_the_functions_answer(served, task, base | PARAMETERS[name])
                if option.as_tensor:
                    served = post(address, BASE[task], **{name: TENSORS[name]})
                    assert_is_the_functions_answer(served, task, base | {name: TENSORS[name]})
            assert_is_the_functions_answer(plain, task, base)
            assert_names_the_cause(address, task)


@pytest.mark.parametrize("task", TASKS)
def test_a_request_lacks_only_the_arguments_that_choose_the_code(task):
    assert options_of(task, "function").keys() - options_of(task, "server") == {"model", "trust"}
