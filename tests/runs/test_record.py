"""Single ways in which a run's record could turn false. tests/cluster/test_record.py mixes them."""

import errno
import json
import os
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.runs.checkpointing import AtomicCheckpointIO
from pagnn_lightning.runs.record import folder
from tests.helpers import TINY, assert_same_weights, runs
from tests.spies import Witness

FIT = ["fit", "--config=precoding/pagnn", *TINY, "--model.policy.width=4", "--trainer.max_steps=9"]
FIT += ["--trainer.val_check_interval=3"]
WITNESSED = "--trainer.callbacks=tests.spies.Witness"


def stop(loss):
    signal.raise_signal(signal.SIGTERM)
    return loss


def as_recorded():
    files = {path: path.read_bytes() for path in Path("run").glob("*.*") if path.name != "run.json"}
    (run,) = runs()[1]
    changed = {key: value for key, value in run.data.tags.items() if key.startswith("changed.")}
    return files, run.data.params, run.data.metrics, changed


def test_a_folder_has_one_writer(pagnn, monkeypatch):
    monkeypatch.setattr(folder, "LOCK_PATIENCE_S", 0.1)
    with folder.holding(Path("run")):
        pagnn(*FIT, "--run.dir=run", check=False).assert_refused("Another process", "run")
    assert not runs()[1]


@pytest.mark.parametrize("flags", [["--seed_everything=1"], []])
def test_a_fit_that_another_has_overtaken_is_refused(pagnn, monkeypatch, flags):
    """The other starts and finishes while this one waits for the folder."""
    holding = folder.holding

    def after_another(*arguments):
        monkeypatch.setattr(folder, "holding", holding)
        pagnn(*FIT, "--run.dir=run")
        return holding(*arguments)

    monkeypatch.setattr(folder, "holding", after_another)
    pagnn(*FIT, *flags, "--run.dir=run", check=False).assert_refused("Another run")
    assert read_saved("run/last.ckpt").record["run_id"] == runs()[1][0].info.run_id


@pytest.mark.parametrize(
    "flags",
    [
        ["--trainer.max_steps=5"],
        ["--trainer.accumulate_grad_batches=2"],
        ["--trainer.fast_dev_run=true"],
        ["--ckpt_path=run/last.ckpt", "--run.dir=other", "--data.users=3"],
    ],
)
def test_a_command_with_nothing_to_train_relabels_nothing(pagnn, flags):
    pagnn(*FIT, "--run.dir=run")
    before = as_recorded()
    pagnn(*FIT, "--run.dir=run", *flags, check=False).assert_refused("step 9", "nothing to train")
    assert as_recorded() == before


@pytest.mark.filterwarnings("ignore:Training ended at step")
@pytest.mark.parametrize(
    "limits", [[], ["--trainer.limit_train_batches=3", "--trainer.val_check_interval=1.0"]]
)
def test_a_run_that_stopped_early_stays_so_until_its_settings_change(pagnn, limits):
    def command(patience):
        never_better = {"monitor": "val/sum_rate", "mode": "max", "min_delta": 99}
        never_better["patience"] = patience
        stopper = json.dumps({"class_path": "EarlyStopping", "init_args": never_better})
        return [
            *FIT,
            *limits,
            "--trainer.max_steps=20",
            f"--trainer.callbacks={stopper}",
            "--run.dir=run",
        ]

    pagnn(*command(1))
    before = as_recorded()
    assert before[-1] == {"changed.steps": "6"}
    pagnn(*command(1))
    assert as_recorded() == before
    pagnn(*command(3))
    assert read_saved("run/last.ckpt").record["step"] == 12


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("--trainer.accumulate_grad_batches=3", "--trainer.accumulate_grad_batches=1"),
        ("--trainer.accumulate_grad_batches=1", "--trainer.accumulate_grad_batches=2"),
        ("--data.batch_size=4", "--data.batch_size=2"),
    ],
)
def test_a_resume_with_other_batches_sees_no_sample_twice_and_says_so(pagnn, at_step, first, then):
    at_step(5, stop)
    pagnn(*FIT, WITNESSED, first, "--run.dir=run", check=False)
    seen = Witness.latest.samples[:-4]  # It stopped as the next batch arrived.
    pagnn("fit", "--ckpt_path=run/last.ckpt", then, "--trust_checkpoint")
    rest, run = Witness.latest, runs()[1][-1]
    key, value = then.rpartition(".")[2].split("=")
    assert len(rest.samples) == 4 * (int(value) if key == "batch_size" else 4 * int(value))
    assert not {*seen} & {*rest.samples}
    assert [step for step in rest.validated if step > 5] == [6, 9]
    assert run.data.tags.get(f"changed.{key}", run.data.params[key]) == value


def test_settings_that_never_reached_a_checkpoint_are_taken_back(pagnn, at_step):
    pagnn(*FIT, "--run.dir=run", "--then_test")
    before = as_recorded()
    at_step(10, lambda loss: loss * torch.nan)
    changed = ["--trainer.max_steps=30", "--trainer.gradient_clip_val=9"]
    assert pagnn("fit", "--ckpt_path=run/last.ckpt", *changed, check=False).code == 1
    assert as_recorded() == before
    pagnn("fit", "--ckpt_path=run/last.ckpt")
    assert "pagnn" in pagnn("report").out


def test_a_copied_folder_does_not_write_to_the_run_that_has_left_it(pagnn):
    pagnn(*FIT, "--run.dir=run")
    shutil.copytree("run", "copy")
    pagnn("fit", "--ckpt_path=run/last.ckpt", "--trainer.max_steps=30", "--then_test")
    (original,) = runs()[1]
    pagnn("test", "--ckpt_path=copy/best.ckpt")
    pagnn("fit", "--ckpt_path=copy/last.ckpt", "--trainer.max_steps=12")
    after, _, branch = runs()[1]
    assert (after.data.metrics, after.data.tags) == (original.data.metrics, original.data.tags)
    assert branch.data.params["steps"] == "12"


@pytest.mark.parametrize("damaged", [["last"], ["best"], ["last", "best"]])
def test_a_damaged_checkpoint_is_kept_and_the_run_goes_on(pagnn, at_step, caplog, damaged):
    pagnn(*FIT, "--run.dir=straight")
    at_step(4, stop)
    pagnn(*FIT, "--run.dir=run", check=False)
    for path in (Path(f"run/{name}.ckpt") for name in damaged):
        path.write_bytes(path.read_bytes()[:999])
    pagnn(*FIT, "--run.dir=run")
    assert_same_weights("straight/last.ckpt", "run/last.ckpt")
    assert [run.info.status for run in runs()[1]] == ["FINISHED"] * 2
    assert all(Path(f"run/{name}.ckpt.damaged").stat().st_size == 999 for name in damaged)
    assert "is damaged" in caplog.text


def assert_resumes_after_a_full_disk(pagnn, outcome, make_room):
    *lines, command = outcome.err.splitlines()
    assert (outcome.code, len(lines), runs()[1][0].info.status) == (1, 2, "FAILED")
    assert "The disk is full" in lines[0]
    make_room()
    pagnn(*shlex.split(command)[1:])
    (run,) = runs()[1]
    assert (run.info.status, run.data.tags["last_step"]) == ("FINISHED", "9")


def test_a_quota_ends_the_run_with_the_command_that_resumes_it(pagnn, at_step, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    with monkeypatch.context() as patch:
        at_step(
            5, lambda loss: patch.setattr(AtomicCheckpointIO, "save_checkpoint", refuse) or loss
        )
        outcome = pagnn(*FIT, check=False)
    assert_resumes_after_a_full_disk(pagnn, outcome, lambda: None)


@pytest.fixture
def small_disk(project, monkeypatch, empty_database):
    """The current folder is a real file system of 8 MB. Gives a function that fills it."""
    (disk := project / "disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount")
    monkeypatch.chdir(disk)
    Path("mlruns").mkdir()
    shutil.copy(empty_database, "mlruns/mlflow.db")

    def fill(passed=None):
        Path("filler").write_bytes(bytes(shutil.disk_usage(".").free))
        return passed

    yield fill
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_fills_up_under_the_store_too(pagnn, at_step, small_disk):
    at_step(5, small_disk)
    outcome = pagnn(*FIT, "--trainer.log_every_n_steps=1", check=False)
    assert_resumes_after_a_full_disk(pagnn, outcome, Path("filler").unlink)
    small_disk()
    pagnn(*FIT, check=False).assert_refused("disk is full")
    assert len(runs()[1]) == 1


@pytest.mark.parametrize("output", [None, "decisions.pt"])
def test_predict_writes_the_decisions_on_the_test_set(pagnn, output):
    pagnn(*FIT, "--run.dir=run")
    sizes = {"antennas": 64, "users": 8, "test_samples": 70}  # Two batches and part of a third.
    flags = [f"--data.{key}={value}" for key, value in sizes.items()]
    flags += [f"--output={output}"] * bool(output)
    said = pagnn("predict", "--ckpt_path=run/best.ckpt", *flags).out
    path = output or next(Path("mlruns").rglob("decisions.npy"))
    written = torch.load(path) if output else torch.from_numpy(np.load(path))
    policy = build_policy(read_saved("run/best.ckpt"))
    batches = PrecodingData(**sizes).test_dataloader()
    with torch.no_grad(), pytest.warns(UserWarning, match="alias"):
        expected = torch.cat([policy.decide(batch.observation) for batch in batches])
    torch.testing.assert_close(written, expected)
    assert str(path) in said
    pagnn("predict", "--ckpt_path=run/best.ckpt", "--output=a.txt", check=False).assert_refused(
        ".npy"
    )
