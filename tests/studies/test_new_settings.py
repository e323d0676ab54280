"""A later release may add a setting with a default, and what users stored keeps its meaning."""

from pathlib import Path

import pytest
import torch
import yaml

from pagnn_lightning.checkpoints.migrations import ADDED_ARGUMENTS, upgraded_config
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.configurable import class_path, instantiate
from pagnn_lightning.data import EstimationData
from pagnn_lightning.policies import PAGNNEstimator
from pagnn_lightning.runs.identity import Identity
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.record.run import params_of
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies.jobs import job_for
from pagnn_lightning.tasks import EstimationTask
from tests.helpers import TINY, quiet_trainer, runs

RUN = ["--config=precoding/pagnn", *TINY]


def fingerprint():
    return job_for(RUN, parse_run, True, None).fingerprint


def without_the_gain(config):
    del config["model"]["init_args"]["policy"]["init_args"]["gain"]
    return config


def test_an_added_argument_leaves_stored_runs_their_meaning_and_fingerprint(pagnn, monkeypatch):
    """`gain` plays an argument that is new, and 0.5 the value that gives the earlier behaviour."""
    added = ADDED_ARGUMENTS.get("PAGNNPrecoder", {}) | {"gain": 0.5}
    monkeypatch.setitem(ADDED_ARGUMENTS, "PAGNNPrecoder", added)
    pagnn("fit", *RUN, "--model.policy.gain=0.5", "--run.dir=old")
    config = Path("old/config.yaml")
    stored = without_the_gain(yaml.safe_load(config.read_text()))
    config.write_text(yaml.safe_dump(stored))
    for path in Path("old").glob("*.ckpt"):
        checkpoint = torch.load(path, weights_only=True)
        without_the_gain(checkpoint["pagnn"]["config"])
        torch.save(checkpoint, path)

    assert "model.policy.gain" not in Identity.of_stored(stored).model
    assert "model.policy.gain" in Identity.of(parse_run(RUN)[0]).model
    pagnn("fit", *RUN, "--run.dir=old", check=False).assert_refused("another model.policy.gain")
    pagnn("fit", "--config=old/config.yaml", "--run.dir=again")
    old, again = runs()[1]
    assert fingerprint_of(old) == fingerprint_of(again) != fingerprint()
    pagnn("fit", "--ckpt_path=old/last.ckpt", "--trainer.max_steps=6")
    pagnn("test", *RUN, "--weights=old/best.ckpt")
    assert [params_of(run)["policy.gain"] for run in runs()[1]] == ["0.5"] * 3


@pytest.mark.parametrize("given_as", ["--ckpt_path", "--weights"])
def test_a_retuned_config_leaves_the_meaning_of_older_weights(pagnn, given_as):
    pagnn("fit", "--config=estimation/pagnn-m128", *TINY, "--run.dir=run", "--then_test")
    checkpoint = torch.load("run/best.ckpt", weights_only=True)
    for newer in ("gain", "batch_norm", "skip"):
        del checkpoint["pagnn"]["config"]["model"]["init_args"]["policy"]["init_args"][newer]
    torch.save(checkpoint, Path("old.ckpt"))
    pagnn("test", "--config=estimation/pagnn", *TINY, given_as, "old.ckpt")
    trained, tested = (run.data.metrics["test/mse"] for run in runs()[1])
    assert tested == trained


def test_a_job_that_is_requeued_after_a_change_of_defaults_keeps_its_own(pagnn, monkeypatch):
    command = ["fit", "--config=estimation/pagnn", *TINY, "--run.dir=job"]
    with monkeypatch.context() as patch:
        patch.setattr("pagnn_lightning.tasks.defaults.WARMUP_FRACTION", 0.5)
        pagnn(*command)
    pagnn(*command)
    (run,) = runs()[1]
    assert run.data.params["warmup_fraction"] == "0.5"
    pagnn(*command, "--model.policy.gain=1", check=False).assert_refused("another", "gain")


class PassingOn(PAGNNEstimator):
    def __init__(self, **kwargs):
        super().__init__(layers=2, batch_norm=False, **kwargs)


def test_a_subclass_that_passes_arguments_on_is_rebuilt_as_it_was_trained(project):
    data = EstimationData(antennas=4, batch_size=4, val_samples=4)
    task, trainer = EstimationTask(PassingOn(subframes=1)), quiet_trainer(max_steps=2)
    trainer.fit(task, data)
    trainer.save_checkpoint("new.ckpt")
    seen = next(iter(data.val_dataloader())).observation
    rebuilt = build_policy(read_saved("new.ckpt"), trust=True)
    torch.testing.assert_close(rebuilt.decide(seen), task.policy.decide(seen))

    as_released = {"class_path": class_path(PassingOn), "init_args": {"subframes": 1}}
    upgraded = instantiate(upgraded_config(as_released))
    assert upgraded.gnn[0].over_antennas.gain == 1 / 64 != rebuilt.gnn[0].over_antennas.gain
