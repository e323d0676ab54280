"""Files that each released format wrote still open, and mean the same. Never regenerate them."""

import shutil

import pytest
import torch

from pagnn_lightning import ChannelTracker
from pagnn_lightning.inference.models.saved import FORMAT_VERSION, read_saved
from pagnn_lightning.inference.tracker.channel_tracker import STATE_VERSION
from tests.helpers import REPOSITORY, mismatch, runs

TEST_SUM_RATES = {1: 1.49331}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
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
    """It was saved in the middle of a lesson. A new one would only hold these two soundings."""
    stored = REPOSITORY / f"tests/stored/tracker-v{version}"
    tracker, later = ChannelTracker.load(stored / "state.pt"), torch.load(stored / "later.pt")
    for sounding in later["soundings"]:
        tracker.update(sounding)
    assert mismatch(tracker.predict(), later["prediction"]) < 1e-2
