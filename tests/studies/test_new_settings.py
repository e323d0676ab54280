"""A later release may add a setting with a default, and what users stored keeps its meaning."""

from pathlib import Path

import pytest
import torch

from pagnn_lightning.checkpoints.migrations import ADDED_ARGUMENTS, upgraded_config
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.configurable import class_path, instantiate
from pagnn_lightning.data import EstimationData
from pagnn_lightning.policies import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies.jobs import job_for
from pagnn_lightning.tasks import EstimationTask
from tests.helpers import TINY, quiet_trainer, runs

RUN = ["--config=precoding/pagnn", *TINY]


def fingerprint(*flags):
    return job_for([*RUN, *flags], parse_run, True, None).fingerprint


@pytest.fixture
def upgrade(monkeypatch):
    """Give `PAGNNPrecoder` an argument that it did not have, whose default is a new behaviour."""

    def upgrade():
        class Later(PAGNNPrecoder):
            def __init__(self, flavour: str = "salted", **kwargs):
                super().__init__(**kwargs)

        Later.__name__ = Later.__qualname__ = "PAGNNPrecoder"
        Later.__module__, Later.method = "pagnn_lightning.policies", "pagnn"
        monkeypatch.setattr("pagnn_lightning.policies.PAGNNPrecoder", Later)
        monkeypatch.setattr("pagnn_lightning.runs.settings.parser._PARSERS", {})
        added = ADDED_ARGUMENTS.get("PAGNNPrecoder", {}) | {"flavour": "plain"}
        monkeypatch.setitem(ADDED_ARGUMENTS, "PAGNNPrecoder", added)

    return upgrade


def test_an_added_argument_leaves_stored_runs_their_meaning_and_fingerprint(pagnn, upgrade):
    pagnn("fit", *RUN, "--run.dir=old")
    before = fingerprint()
    upgrade()
    assert fingerprint("--model.policy.flavour=plain") == before != fingerprint()
    pagnn("fit", *RUN, "--run.dir=old", check=False).assert_refused("another model.policy.flavour")
    pagnn("fit", "--config=old/config.yaml", "--run.dir=again")
    pagnn("fit", "--ckpt_path=old/last.ckpt", "--trainer.max_steps=6")
    pagnn("test", *RUN, "--weights=old/best.ckpt")
    old, again, tested = runs()[1]
    assert [run.data.params["policy.flavour"] for run in (old, again, tested)] == ["plain"] * 3
    assert fingerprint_of(again) == before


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
