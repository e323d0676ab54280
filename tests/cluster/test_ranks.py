"""Two ranks with gloo."""

import os
import re
import shlex
import signal
from pathlib import Path

import pytest
import torch

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.runs.record.measurements import TEST_SCORES, read_columns
from pagnn_lightning.runs.watchdog import CHECK_STEPS
from tests.cluster.tools import FIT, free_port, saved_step, wait_for
from tests.helpers import REPOSITORY, assert_same_weights, runs, sampled

pytestmark = pytest.mark.slow
SPY = "--trainer.callbacks=tests.cluster.spy.Spy"
ON_CPU = ["--trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def _importable_spy(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))


@pytest.mark.parametrize("launcher", sampled(["lightning", "torchrun"]))
def test_ranks_share_the_work_and_one_run(pagnn, start, isolated, launcher):
    # With 32,768 SRS entries a batch, the 601 test samples fill two batches and part of a third.
    arguments = [*FIT, SPY, "--data.antennas=16", "--data.users=4", "--data.test_samples=601"]
    arguments += ["--run.dir=run", "--then_test", "--trainer.precision=32-true", *ON_CPU]
    if launcher == "lightning":
        two = ["--config=hardware/multi-gpu", "--trainer.devices=2"]
        two += ["--trainer.use_distributed_sampler=true"]  # It finds nothing left to share out.
        processes = [start(*isolated, "pagnn", *arguments, *two)]
    else:
        torchrun = [
            "torchrun",
            "--nnodes=2",
            "--master-addr=127.0.0.1",
            f"--master-port={free_port()}",
        ]
        module = ["-m", "pagnn_lightning", *arguments, "--config=hardware/multi-node"]
        processes = [start(*isolated, *torchrun, f"--node-rank={node}", *module) for node in (0, 1)]
    assert [process.wait(300) for process in processes] == [0] * len(processes)

    first, second = (torch.load(f"rank-{rank}.pt") for rank in (0, 1))
    assert len({*first["samples"], *second["samples"]}) == 2 * 4 * 4
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    (run,) = runs()[1]
    assert (run.info.status, run.data.params["ranks"]) == ("FINISHED", "2")
    pagnn("test", "--ckpt_path=run/best.ckpt", "--run.name=alone")
    alone = runs()[1][1].data.metrics
    # The transmit power is constant, so its standard error is rounding, and depends on the order.
    together = {key: run.data.metrics[key] for key in alone}
    assert alone == pytest.approx(together, rel=1e-6, abs=1e-9)
    client, both = runs()
    shared, whole = (read_columns(client, r.info.run_id, TEST_SCORES) for r in both)
    assert shared["test/sum_rate"] == pytest.approx(whole["test/sum_rate"], rel=1e-5)


@pytest.mark.exhaustive
def test_two_ranks_fine_tune_and_one_goes_on_with_fresh_samples(pagnn, start, isolated):
    tuning = [*FIT[:-1], SPY, "--weights=pagnn", "--model.policy.width=32", "--run.dir=run"]
    assert start(*isolated, "pagnn", *tuning, "--trainer.devices=2", "--then_test").wait(300) == 0
    seen = [sample for rank in (0, 1) for sample in torch.load(f"rank-{rank}.pt")["samples"]]
    pagnn(*tuning, "--trainer.max_steps=8")
    assert len({*seen, *torch.load("rank-0.pt")["samples"]}) == (2 * 4 + 4) * 4
    client, (run,) = runs()
    history = client.get_metric_history(run.info.run_id, "val/sum_rate")
    assert (sorted(m.step for m in history), run.data.tags["changed.ranks"]) == ([-1, 3, 7], "1")


@pytest.mark.exhaustive
@pytest.mark.parametrize("flags", [[], ["--trainer.devices=2"]], ids=["devices", "nodes"])
def test_a_torchrun_of_another_shape_is_told_the_flags_that_fit(start, isolated, flags):
    torchrun = ["torchrun", "--nproc-per-node=2", f"--master-port={free_port()}", "-m"]
    command = [*torchrun, "pagnn_lightning", *FIT, "--config=hardware/multi-node", *ON_CPU, *flags]
    refused = start(*isolated, *command)
    assert refused.wait(120) != 0
    assert not runs()[1]
    advice = re.search(r"pagnn fit: error: .* give (--.*?\d)\.", refused.log.read_text())[1]
    assert start(*isolated, *command, *advice.split()).wait(300) == 0
    assert runs()[1][0].data.params["ranks"] == "2"


def test_sigterm_to_one_rank_stops_both_and_the_resume_is_exact(start, isolated):
    arguments = [
        *FIT,
        SPY,
        *("--model.policy=tests.spies.Dropping", "--model.policy.width=4"),
        "--trainer.devices=2",
        "--trainer.max_steps=150",
        "--run.checkpoint_steps=5",
    ]
    assert start(*isolated, "pagnn", *arguments, "--run.dir=straight").wait(300) == 0
    command, reached = ["pagnn", *arguments, "--run.dir=stopped"], 0
    for rank in (1, 0):
        process = start(*isolated, *command)
        wait_for(lambda reached=reached: saved_step("stopped") > reached)
        os.kill(int(Path(f"pid-{rank}").read_text()), signal.SIGTERM)
        assert process.wait(60) == 143
        assert runs()[1][1].info.status == "KILLED"
        reached = saved_step("stopped")
        assert reached < 150
        command = shlex.split(process.log.read_text().split("with:\n")[1].splitlines()[0])
    assert start(*isolated, *command).wait(300) == 0
    assert_same_weights("straight/last.ckpt", "stopped/last.ckpt")
    assert [run.info.status for run in runs()[1]] == ["FINISHED"] * 2


@pytest.mark.parametrize("link", sampled(["hybrid", "fdd", "ris"]))
def test_two_ranks_learn_the_pilots_that_one_learns_from_both_batches(pagnn, start, isolated, link):
    fit = ["fit", f"--config=precoding/{link}-pagnn-complex", "--trainer.max_steps=2"]
    fit += ["--data.antennas=16", "--data.sounding.pilots=6", "--data.val_samples=8"]
    fit += [
        "--data.batch_size=2",
        "--model.learn_pilots=true",
        "--trainer.enable_progress_bar=false",
    ]
    assert start(*isolated, "pagnn", *fit, "--trainer.devices=2", "--run.dir=two").wait(300) == 0
    pagnn(*fit, "--trainer.accumulate_grad_batches=2", "--run.dir=one")
    one, two = (read_saved(f"{folder}/last.ckpt").weights for folder in ("one", "two"))
    torch.testing.assert_close(two["pilot_weights"], one["pilot_weights"], atol=1e-4, rtol=0)


def test_an_ordinary_step_has_no_collective_beyond_ddps_own(start, isolated):
    counter = "--trainer.callbacks=tests.waits.CountCollectives"
    arguments = [*FIT, counter, "--config=hardware/multi-gpu", *ON_CPU, "--trainer.devices=2"]
    assert start(*isolated, "pagnn", *arguments, "--trainer.max_steps=12").wait(300) == 0
    own = 3  # Batch norm's buffers, of floats and of integers, and one bucket of gradients.
    check = 2  # Lightning puts a barrier before the reduction.
    expected = [own + check * (step % CHECK_STEPS == 0) for step in range(3, 12)]
    # In its first two steps DDP also arranges its buckets.
    assert [torch.load(f"collectives-{rank}.pt")[2:] for rank in (0, 1)] == [expected] * 2


def test_compiled_ranks_have_one_graph_each_and_share_their_gradients(start, isolated):
    arguments = [*FIT, "--config=hardware/multi-gpu", *ON_CPU, "--trainer.devices=2"]
    arguments += ["--trainer.callbacks=tests.cluster.spy.TracingSpy", "--data.num_workers=0"]
    arguments += ["--model.policy.layers=2", "--model.compile=true"]
    assert start(*isolated, "pagnn", *arguments).wait(300) == 0
    assert [Path(f"graphs-{rank}").read_text() for rank in (0, 1)] == ["graph\n"] * 2
    first, second = (torch.load(f"rank-{rank}.pt")["weights"] for rank in (0, 1))
    attention = "policy.gnn.0.over_antennas.weight"  # It starts at zero.
    assert first[attention].any()
    assert torch.equal(first[attention], second[attention])


@pytest.mark.exhaustive
def test_the_adaptive_model_trains_on_two_ranks_in_mixed_precision(start, isolated):
    arguments = ["fit", "--config=estimation/adaptive-shipped", "--config=hardware/multi-gpu"]
    arguments += [*FIT[2:], *ON_CPU, "--trainer.devices=2", "--then_test"]
    assert start(*isolated, "pagnn", *arguments).wait(300) == 0
    assert 0 < runs()[1][0].data.metrics["test/mse"] < 0.2


@pytest.mark.exhaustive
def test_a_notebooks_forked_ranks_hand_back_the_weights_and_the_record(start, isolated):
    script = """
from lightning.pytorch import Trainer
from pagnn_lightning.data import EstimationData
from pagnn_lightning.policies import PAGNNEstimator
from pagnn_lightning.tasks import EstimationTask
task, data = EstimationTask(PAGNNEstimator()), EstimationData(antennas=4)
ranks = dict(accelerator="cpu", strategy="ddp_fork", devices=2, max_steps=3)
try:
    Trainer(**ranks).fit(task, data)
except Exception as error:
    assert "call task.fit_to(data)" in str(error)
    task.fit_to(data)
Trainer(**ranks).fit(task, data)
assert task.policy.gnn[0].over_antennas.weight.any()
assert task.record["trained_range"]["antennas"] == [4, 4]
"""
    assert start(*isolated, "python", "-c", script).wait(300) == 0
