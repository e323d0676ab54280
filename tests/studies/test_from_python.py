"""`pagnn_lightning.study`, as a notebook calls it."""

import os
import random
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import seed_everything

import pagnn_lightning
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies import WienerPrecoder
from pagnn_lightning.radio import sum_rate
from tests.studies.tools import TINY, write_study

STUDY = {"task": "precoding", "sweep": {"data.users": [2, 3]}, "settings": TINY}


def test_it_returns_the_csv_of_the_command_and_its_figure(pagnn, commands):
    methods = ["wiener", {"config": "gnn-2d", "name": "NA"}]
    table = pagnn_lightning.study(write_study(methods=methods))
    assert "4 are finished" in pagnn("study", "mine.yaml", "--results=results").out
    written = pd.read_csv("results/mine.csv")
    assert list(table.columns) == [*written.columns, "checkpoint"]
    assert list(table["test/sum_rate"]) == list(written["test/sum_rate"])
    assert list(table["method"]) == ["wiener", "wiener", "NA", "NA"]

    (axes,) = pagnn_lightning.study_figure("mine", for_paper=True).axes
    assert axes.figure.get_figwidth() == 3.5
    wiener = table[table["method"] == "wiener"][["users", "test/sum_rate"]]
    np.testing.assert_allclose(axes.lines[0].get_xydata().astype(float), wiener, rtol=1e-5)
    with pytest.raises(pagnn_lightning.InputError, match="only scores"):
        pagnn_lightning.study_figure("mine", "cdf")
    with pytest.raises(pagnn_lightning.InputError, match="no study yours"):
        pagnn_lightning.study_figure("yours")


@pytest.mark.slow
def test_a_mapping_with_settings_runs_and_leaves_the_users_seeds_alone(project):
    def draws():
        return (
            random.random(),
            np.random.rand(),
            float(torch.rand(())),
            os.environ["PL_GLOBAL_SEED"],
        )

    seed_everything(7)
    expected = draws()
    seed_everything(7)
    table = pagnn_lightning.study(
        STUDY | {"methods": ["wiener"]}, settings={"data.test_samples": 5}
    )
    assert draws() == expected
    assert list(table["test_samples"]) == [5, 5]
    assert pagnn_lightning.study_figure(table.attrs["name"], experiment="study").axes


def test_a_failed_run_is_a_row_and_a_warning(project, commands, at_step):
    at_step(2, lambda loss: loss * float("nan"))
    with pytest.warns(UserWarning, match="gnn-2d users=2 seed=0 failed.*not finite"):
        table = pagnn_lightning.study(STUDY | {"methods": ["gnn-2d"]})
    assert list(table["status"]) == ["failed", "finished"]
    assert list(table["test/sum_rate"].isna()) == [True, False]


def test_a_failed_trial_that_is_only_validated_names_its_cause(project, commands, monkeypatch):
    def refuse(command, arguments, tags):
        raise pagnn_lightning.InputError("The cause.")

    monkeypatch.setattr("pagnn_lightning.studies.worker.run_command", refuse)
    method = {"config": "wiener", "search": {"model.policy.iterations": [1, 2]}}
    with pytest.warns(UserWarning, match="failed: pagnn validate: error: The cause"):
        table = pagnn_lightning.study(STUDY | {"methods": [method], "sweep": {"data.users": [2]}})
    assert list(table["status"]) == ["failed"]


def test_a_class_of_the_notebook_is_refused_before_anything_runs(project, monkeypatch):
    mine = type("Mine", (WienerPrecoder,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Mine", mine, raising=False)
    method = {"config": "wiener", "settings": {"model.policy": "__main__.Mine"}}
    with pytest.raises(pagnn_lightning.InputError, match="define it in a module"):
        pagnn_lightning.study(STUDY | {"methods": [method]})


def test_each_row_leads_to_the_network_that_it_tested(project, commands):
    searched = {
        "config": "gnn-2d",
        "name": "tuned",
        "search": {"model.learning_rate": [1e-5, 0.01]},
    }
    methods = ["wiener", {"config": "gnn-2d", "train_at": 3}, searched]
    with pytest.warns(pagnn_lightning.OutOfRangeWarning, match="at 3 users=2 seed=0: .*given 2"):
        table = pagnn_lightning.study(STUDY | {"methods": methods})
    assert list(table["checkpoint"].isna()) == [True] * 2 + [False] * 4
    for _, row in table[2:].iterrows():
        data = PrecodingData(antennas=4, users=row["users"], test_samples=9)
        batch = next(iter(data.test_dataloader()))
        precoder = pagnn_lightning.load(row["checkpoint"])(batch.observation)
        rates = sum_rate(batch.truth.channel, precoder, batch.observation.downlink_noise_power)
        assert rates.mean().item() == pytest.approx(row["test/sum_rate"], rel=1e-4)


def test_a_study_says_how_it_reads_a_file_before_it_runs(pagnn):
    channels = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (100, 4)))
    channels[80:] *= 0.5
    np.save("mine.npy", channels)
    source = {"data.source": "ChannelFile", "data.source.path": "mine.npy"}
    source["data.source.axes"] = "sample,antenna"
    write_study(settings=source, task="estimation", methods=["ls", "lmmse"], sweep={})
    shown = pagnn("study", "mine.yaml", "--dry_run").out
    assert shown.count("as sample, antenna") == 1
    assert "The test part's power and SNRs are 6.0 dB lower" in shown
