"""Three research groups' files, which docs/results/files.md names. They are not in the checkout."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import pagnn_lightning
from benchmarks.own_channels import FILES
from tests.files.saving import channels
from tests.helpers import runs

FOLDER = Path(os.environ.get("PAGNN_CHANNEL_FILES", "")).resolve()
pytestmark = pytest.mark.skipif(
    "PAGNN_CHANNEL_FILES" not in os.environ, reason="set PAGNN_CHANNEL_FILES"
)


@pytest.mark.parametrize("name", FILES)
def test_each_file_goes_through_every_command_unedited(pagnn, name):
    axes, array = FILES[name]
    common = [FOLDER / name, f"--axes={axes}", f"--array={array}", "--snr-db=10"]
    pagnn("estimate", *common, "--output=h.npy")
    pagnn("precode", *common, "--downlink-snr-db=10", "--model=wiener", "--output=v.npy")
    assert np.load("h.npy").shape == np.load("v.npy").shape
    source = ["--data.source=ChannelFile", f"--data.source.path={FOLDER / name}"]
    source += [f"--data.source.axes={axes}", f"--data.array={array}", "--weights=adaptive"]
    source += ["--data.val_samples=5", "--data.test_samples=10"]
    for task in ("estimation", "precoding"):
        pagnn("test", f"--config={task}/adaptive", *source)
        pagnn("fit", f"--config={task}/adaptive", *source, "--trainer.max_steps=1")
    assert runs()[1][0].data.metrics["test/mse"] < 0.1


def test_shipped_estimator_serves_cdl_c_untuned():
    vectors = scipy.io.loadmat(FOLDER / "cdl_c_ula_64.mat")["hest"].swapaxes(1, 2).reshape(-1, 64)
    vectors /= np.sqrt(np.mean(abs(vectors) ** 2, 1, keepdims=True))
    estimate = pagnn_lightning.estimate(vectors + 0.1**0.5 * channels(*vectors.shape), 0.1)
    assert np.mean(abs(estimate - vectors) ** 2) <= 0.021
