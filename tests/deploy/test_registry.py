"""Registered models, in a real store."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from mlflow.models import Model

import pagnn_lightning
from pagnn_lightning import InputError, estimate, precode
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.tasks import PrecodingTask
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


def test_a_registered_model_has_the_functions_defaults_and_imports_one_name(pagnn):
    pagnn("export", "--weights=pagnn-complex", "--task=precoding", "--wideband", "--register=net")
    (stored,) = Path("mlruns").rglob("MLmodel")
    defaults = {each.name: each.default for each in Model.load(stored).signature.params}
    for name, parameter in inspect.signature(precode).parameters.items():
        if name in defaults and parameter.default not in (None, parameter.empty):
            assert defaults[name] == parameter.default, name
    (code,) = stored.parent.glob("*.py")
    ours = re.findall(r"(?m)^ *(?:from|import) pagnn_lightning.*", code.read_text())
    assert ours == ["from pagnn_lightning import ServedPolicy"]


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
        served = pagnn_lightning.ServedPolicy()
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


def test_registering_passes_on_every_other_warning(pagnn, monkeypatch):
    from mlflow import pyfunc

    def save_model(*arguments, real=pyfunc.save_model, **options):
        warnings.warn("A requirement is missing.", stacklevel=1)
        real(*arguments, **options)

    monkeypatch.setattr(pyfunc, "save_model", save_model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        said = pagnn("export", "--weights=pagnn", "--task=estimation", "--register=loud").err
    assert "A requirement is missing." in said + "".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_mlflows_own_loader_finds_a_model_in_a_moved_store(pagnn, project):
    pagnn("export", "--weights=pagnn", "--task=estimation", "--register=net", "--alias=live")
    moved = Path("mlruns").rename(project.with_name("moved"))
    Store.locate(str(moved)).connect(create=False)
    load = "import mlflow; print(mlflow.pyfunc.load_model('models:/net@live').model_config['task'])"
    variables = os.environ | {"MLFLOW_TRACKING_URI": Store.locate(str(moved)).address}
    done = subprocess.run([sys.executable, "-c", load], env=variables, capture_output=True)
    assert done.stdout.split() == [b"estimation"], done.stderr


def test_databricks_is_refused_a_name_without_three_levels_before_it_is_asked(pagnn, monkeypatch):
    def connect(*_, **__):
        raise InputError("It would connect now.")

    monkeypatch.setattr(Store, "connect", connect)
    export = ["export", "--weights=pagnn", "--task=estimation", "--tracking_uri=databricks"]
    pagnn(*export, "--register=beams", check=False).assert_refused("CATALOG.SCHEMA.MODEL")
    pagnn(*export, "--register=lab.radio.beams", check=False).assert_refused("would connect")


@pytest.mark.parametrize("name", ["n" * 300, f"{'n' * 300}.ckpt", f"models:/{'n' * 300}@live"])
def test_a_name_too_long_for_a_file_is_refused_in_one_line(pagnn, name):
    with pytest.raises(InputError):
        estimate(np.ones((1, 4), complex), 0.1, name)
    pagnn("test", "--config=precoding/pagnn", f"--weights={name}", check=False).assert_refused()
    pagnn("export", name, "--output=w.safetensors", check=False).assert_refused()


def test_artifacts_on_s3_without_boto3_are_refused_and_leave_no_run_open(pagnn, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)  # So nothing can be sent anywhere.
    Store.locate().connect().create_experiment("cloud", "s3://bucket/runs")
    fit = ["fit", "--config=precoding/pagnn", *TINY, "--run.experiment=cloud"]
    pagnn(*fit, check=False).assert_refused("boto3")
    assert "RUNNING" not in [run.info.status for run in runs()[1]]
