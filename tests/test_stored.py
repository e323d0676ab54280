"""Files that each released format wrote still open, and mean the same. Never regenerate them.

`1569fd6/networks.tar.xz` has a checkpoint of each network class, and its decisions on its test set.
`1569fd6/files.tar.xz` has three runs on files, which `tests/data/test_tracks.py` opens.
`1569fd6/project.tar.xz` has a folder with two studies and a registered model. The model's copy of
the package is without the shipped weights, which it does not read.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from pagnn_lightning import ChannelTracker, precode
from pagnn_lightning.checkpoints.saved import LATEST_VERSION, read_saved
from pagnn_lightning.receiver.tracker.state import STATE_VERSION
from tests.helpers import REPOSITORY, mismatch, runs, stored_networks, unpack_release

TEST_SUM_RATES = {1: 1.49331, 2: 1.55775}


@pytest.mark.parametrize("version", range(1, LATEST_VERSION + 1))
def test_a_stored_run_can_be_tested_repeated_and_resumed(pagnn, version):
    shutil.copytree(REPOSITORY / f"tests/stored/v{version}", "old")
    pagnn("test", "--ckpt_path=old/last.ckpt")
    pagnn("test", "--ckpt_path=old/weights.safetensors")
    pagnn("fit", "--config=old/config.yaml", "--then_test")
    rates = [run.data.metrics["test/sum_rate"] for run in runs()[1]]
    assert rates == pytest.approx([TEST_SUM_RATES[version]] * 3, rel=1e-3)
    pagnn("fit", "--ckpt_path=old/last.ckpt", "--trainer.max_steps=6", "--run.dir=further")
    assert read_saved("further/last.ckpt").record["step"] == 6


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_a_run_that_a_release_stopped_ends_where_that_release_ends(pagnn):
    """It stopped at step 5 of 12, with two batches a step and a max_epochs that did nothing."""
    stored = REPOSITORY / "tests/stored/v1"
    pagnn("fit", "--ckpt_path", stored / "stopped.ckpt", "--run.dir=run")
    ours, theirs = read_saved("run/last.ckpt"), read_saved(stored / "never-stopped.safetensors")
    assert ours.record["step"] == 12
    torch.testing.assert_close(ours.weights, theirs.weights, rtol=0, atol=1e-4)  # A step is 1e-2.


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_a_stored_tracker_goes_on_as_it_would_have(version):
    """It was saved in the middle of a spectrum update. A new tracker would only hold the SRS.

    A prediction is a blend of the model's with the last two soundings, whose weights depend on the
    version's running scores. So those are fitted, and the model's part must be what it was.
    """
    stored = REPOSITORY / f"tests/stored/tracker-v{version}"
    tracker, later = ChannelTracker.load(stored / "state.pt"), torch.load(stored / "later.pt")
    for sounding in later["soundings"]:
        tracker.update(sounding)
    parts = torch.stack([tracker.predict(), *later["soundings"][-2:]], -1)
    parts = parts.transpose(0, 1).flatten(1, 2)  # [user, entry, part]
    then = later["prediction"].transpose(0, 1).flatten(1)[..., None]
    weights = torch.linalg.lstsq(parts, then).solution
    assert mismatch(parts @ weights, then) < 1e-3
    assert (weights[:, 0] - 1).abs().max() < 0.2


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("name", stored_networks())
def test_each_stored_network_decides_as_it_did(pagnn, name):
    unpack_release("networks")
    pagnn("predict", f"--ckpt_path=networks/{name}.ckpt", "--output=now.npy")
    now, then = (torch.from_numpy(np.load(file)) for file in ("now.npy", f"networks/{name}.npy"))
    # The release stopped the solve of its wideband predictors early, which left errors up to 4%.
    stopped_early = name.startswith(("Spectral", "WidebandAdaptivePre"))
    assert mismatch(now, then) < (5e-2 if stopped_early else 1e-2)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_a_stored_registered_model_gives_its_answer(project):
    unpack_release("project")
    request = np.load("request.npz")
    srs = request["srs"].view(np.complex64)[..., 0]
    precoder = precode(srs, model="models:/beams@live", noise_power=0.05, downlink_snr_db=10)
    np.testing.assert_allclose(precoder, request["precoder"], atol=1e-4)


SERVE = """
import sys, mlflow, numpy as np
request, params = np.load("request.npz"), {"noise_power": 0.05, "downlink_snr_db": 10.0}
answer = mlflow.pyfunc.load_model(sys.argv[1]).predict({"srs": request["srs"]}, params)
np.save("served.npy", answer["precoder"] @ [1, 1j])
"""


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import pagnn_lightning"], ids=["its package", "today's"])
def test_mlflow_still_loads_a_stored_registered_model(tmp_path, monkeypatch, first):
    monkeypatch.chdir(tmp_path)
    unpack_release("project")
    (model,) = Path("mlruns/artifacts").glob("*/artifacts/models/*")
    subprocess.run([sys.executable, "-c", first + SERVE, model], check=True)
    np.testing.assert_allclose(np.load("served.npy"), np.load("request.npz")["precoder"], atol=1e-4)


@pytest.mark.parametrize("network", ["cnn-attention", "transformer"])
def test_a_muon_run_that_release_1569fd6_stopped_ends_where_it_ends(pagnn, network):
    """That release left kernels and the attention's projections to Adam."""
    unpack_release("muon")
    pagnn("fit", f"--ckpt_path=muon/{network}-stopped.ckpt", "--run.dir=run")
    ours, theirs = read_saved("run/last.ckpt"), read_saved(f"muon/{network}.safetensors")
    for name, weights in theirs.weights.items():
        if "in_proj_bias" not in name:  # The keys' part has no gradient but rounding errors.
            torch.testing.assert_close(ours.weights[name], weights, rtol=0, atol=1e-3)
