"""Stopping, resuming and diverging, in one process."""

import shlex
import shutil
import signal
from pathlib import Path

import pytest
import torch

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import TINY, assert_same_weights, runs

FIT = ["fit", "--config=precoding/pagnn", *TINY, "--model.policy.width=4", "--trainer.max_steps=9"]
FIT += ["--trainer.val_check_interval=4", "--trainer.log_every_n_steps=1"]


def raising(number):
    def hook(loss):
        signal.raise_signal(number)
        return loss

    return hook


def history(client, run, key):
    points = client.get_metric_history(run.info.run_id, key)
    return sorted({(point.step, point.value) for point in points})


@pytest.mark.parametrize(
    ("number", "steps", "flags"),
    [
        (signal.SIGINT, [3], []),
        (signal.SIGTERM, [4], []),  # A step that validates.
        (signal.SIGUSR1, [1, 4, 5, 8], ["--data.train_samples=10"]),
        (signal.SIGTERM, [9], ["--then_test"]),  # The last step.
        (signal.SIGTERM, [2, 4], ["--trainer.accumulate_grad_batches=2"]),
        (signal.SIGUSR2, [5], ["--data.num_workers=2"]),
        (signal.SIGTERM, [3, 4], ["--model.policy=tests.spies.Dropping", "--model.policy.width=4"]),
        (signal.SIGTERM, [2, 3, 6], ["--trainer.max_epochs=3", "--trainer.limit_train_batches=3"]),
    ],
)
def test_the_printed_command_ends_as_if_never_stopped(pagnn, at_step, number, steps, flags):
    pagnn(*FIT, *flags, "--run.dir=straight")
    command = [*FIT, *flags, "--run.dir=stopped"]
    for step in steps:
        at_step(step, raising(number))
        outcome = pagnn(*command, check=False)
        assert outcome.code == 128 + number
        assert runs()[1][1].info.status == "KILLED"
        assert read_saved("stopped/last.ckpt").record["step"] == step
        command = shlex.split(outcome.err.splitlines()[-1])[1:]
    pagnn(*command)

    client, (straight, stopped) = runs()
    assert stopped.info.status == "FINISHED"
    assert stopped.data.metrics == straight.data.metrics
    for name in ("best.ckpt", "last.ckpt"):
        assert_same_weights(f"straight/{name}", f"stopped/{name}")
    for key in ("train/loss", "val/sum_rate"):
        assert history(client, stopped, key) == history(client, straight, key)


def test_the_same_command_resumes_a_run_in_its_folder(pagnn, at_step):
    at_step(3, raising(signal.SIGTERM))
    assert pagnn(*FIT, "--run.dir=job", check=False).code == 143
    pagnn(*FIT, "--run.dir=job")
    pagnn(*FIT, "--run.dir=job")
    (run,) = runs()[1]
    assert (run.info.status, read_saved("job/last.ckpt").record["step"]) == ("FINISHED", 9)


def test_a_folder_is_not_taken_over_by_another_experiment(pagnn):
    pagnn(*FIT, "--run.dir=job")
    before = Path("job/last.ckpt").read_bytes()
    outcome = pagnn(*FIT, "--run.dir=job", "--data.users=3", check=False)
    outcome.assert_refused("job", "users")
    assert Path("job/last.ckpt").read_bytes() == before


def test_a_finished_run_can_be_trained_further(pagnn):
    pagnn(*FIT, "--run.dir=run")
    pagnn("fit", "--ckpt_path=run/last.ckpt", "--trainer.max_steps=14")
    (run,) = runs()[1]
    assert read_saved("run/last.ckpt").record["step"] == 14
    assert (run.data.params["steps"], run.data.tags["changed.steps"]) == ("9", "14")


def test_a_moved_run_keeps_its_best_checkpoint(pagnn, monkeypatch):
    pagnn(*FIT, "--run.dir=run")
    before = (Path("run").rename("moved") / "best.ckpt").read_bytes()
    monkeypatch.setattr(PrecodingTask, "scores", lambda *_: {"sum_rate": (torch.zeros(2),)})
    pagnn("fit", "--ckpt_path=moved/last.ckpt", "--trainer.max_steps=12")
    assert read_saved("moved/last.ckpt").record["step"] == 12
    assert Path("moved/best.ckpt").read_bytes() == before


@pytest.mark.parametrize(
    "flags",
    [
        ["--ckpt_path=copy.ckpt"],
        ["--ckpt_path=run/best.ckpt"],
        ["--ckpt_path=run/last.ckpt", "--data.downlink_snr_db=-10"],
        ["--ckpt_path=run/last.ckpt", "--run.dir=branch"],
    ],
)
def test_a_branch_is_a_new_run_and_leaves_its_origin_alone(pagnn, flags):
    pagnn(*FIT, "--run.dir=run")
    shutil.copy("run/last.ckpt", "copy.ckpt")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    pagnn("fit", *flags, "--trainer.max_steps=11")
    origin, branch = runs()[1]
    assert branch.data.tags["trained_in"] == origin.info.run_id
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_the_report_never_shows_the_score_of_older_weights(pagnn):
    pagnn(*FIT, "--run.dir=run", "--then_test")
    old = runs()[1][0].data.metrics["test/sum_rate"]
    pagnn("fit", "--ckpt_path=run/last.ckpt", "--trainer.max_steps=30")
    pagnn("report", check=False).assert_refused("no tested runs")
    pagnn("test", "--ckpt_path=run/best.ckpt")
    new = runs()[1][0].data.metrics["test/sum_rate"]
    assert new > old
    assert f"{new:.2f}" in pagnn("report").out


def test_an_interrupted_test_leaves_the_training_run_finished(pagnn, monkeypatch):
    pagnn(*FIT, "--run.dir=run")
    monkeypatch.setattr(PrecodingTask, "test_step", lambda *_: signal.raise_signal(signal.SIGINT))
    assert pagnn("test", "--ckpt_path=run/best.ckpt", check=False).code == 130
    assert [run.info.status for run in runs()[1]] == ["FINISHED"]


def test_a_folder_whose_run_never_saved_is_free_for_another(pagnn, at_step):
    at_step(3, lambda loss: loss * torch.nan)
    assert pagnn(*FIT, "--run.dir=job", check=False).code == 1
    pagnn(*FIT, "--run.dir=job", "--data.users=3")
    client, (failed, second) = runs()
    assert (failed.info.status, second.data.params["users"]) == ("FAILED", "3")
    assert len(history(client, second, "train/loss")) == 9


def test_a_fine_tuning_job_can_be_requeued(pagnn, at_step):
    pagnn(*FIT, "--model.policy.width=6", "--run.dir=first")
    job = ["fit", "--config=precoding/pagnn", *TINY, "--weights=first/last.ckpt", "--data.users=3"]
    pagnn(*job, "--run.dir=straight")
    at_step(2, raising(signal.SIGTERM))
    assert pagnn(*job, "--run.dir=job", check=False).code == 143
    pagnn(*job, "--run.dir=job")
    assert_same_weights("straight/last.ckpt", "job/last.ckpt")


def test_a_loss_that_is_not_finite_is_named_within_a_few_steps(pagnn, at_step):
    at_step(12, lambda loss: loss + torch.inf)  # The weights stay finite.
    at_step(16, lambda loss: pytest.fail("It trained on."))
    long = ["--trainer.max_steps=100", "--trainer.val_check_interval=100"]
    outcome = pagnn(*FIT, *long, "--run.dir=run", "--run.checkpoint_steps=10", check=False)
    assert "not finite at step 12" in outcome.err
    assert read_saved("run/last.ckpt").record["step"] == 10


def nan_gradient(loss):
    loss.register_hook(lambda gradient: gradient * torch.nan)
    return loss


@pytest.mark.parametrize(
    ("step", "poison", "kept"),
    [(7, lambda loss: loss * torch.nan, 6), (6, nan_gradient, 4), (8, nan_gradient, 6)],
)
def test_divergence_stops_the_run_and_leaves_the_last_good_checkpoint(
    pagnn, at_step, step, poison, kept
):
    at_step(step, poison)
    outcome = pagnn(*FIT, "--run.dir=run", "--run.checkpoint_steps=2", check=False)
    assert outcome.code == 1
    assert "finite" in outcome.err
    saved = read_saved("run/last.ckpt")
    assert saved.record["step"] == kept
    assert all(weight.isfinite().all() for weight in saved.weights.values())
    assert runs()[1][0].info.status == "FAILED"
