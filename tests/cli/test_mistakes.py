"""A mistake gets one line that names its cause."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.strategies import FSDPStrategy

from pagnn_lightning import InputError
from pagnn_lightning.tasks.trainer_checks import check_strategy
from tests.helpers import SMALL, TINY, runs

FIT = ["fit", "--config=precoding/pagnn", *TINY]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*FIT, "--data.users=0"], "users must be at least 1"),
        ([*FIT, "--data.users=many"], "error: data.users: Expected"),
        ([*FIT, "--data.usres=3"], "usres"),
        ([*FIT, "--data.source.clusters=0"], "clusters must be at least 1"),
        ([*FIT, "--data.array=upa:3x3"], "9 antennas"),
        ([*FIT, "--model.policy.width=0"], "width must be above zero"),
        ([*FIT, "--model.policy=nowhere.Net"], "nowhere"),
        ([*FIT, "--trainer.max_steps=-1"], "max_steps"),
        ([*FIT, "--trainer.precision=bf16-true"], "bf16-mixed"),
        ([*FIT, "--trainer.accelerator=abacus"], "abacus"),
        ([*FIT, "--trainer.strategy=ddp_spawn"], "ddp"),
        ([*FIT, "--data=EstimationData"], "estimation"),
        ([*FIT, "--ckpt=last.ckpt"], "--ckpt"),
        ([*FIT, "--trainer.val_check_interval=0"], "val_check_interval"),
        ([*FIT, "--trainer.accumulate_grad_batches=0"], "accumulate_grad_batches"),
        ([*FIT, "--trainer.limit_test_batches=0"], "nothing to score"),
        (["fit"], "--config"),
        (["fit", "--config=precoding/pagn"], "Did you mean precoding/pagnn?"),
        (["fit", "--config=precoding/wiener"], "nothing to train"),
        (["test", "--config=precoding/pagnn"], "untrained"),
        (["test", "--ckpt_path=gone.ckpt"], "gone.ckpt does not exist"),
        (["test", "--ckpt_path=http://127.0.0.1/a.ckpt"], "URL"),
        (["test", "--config=precoding/pagnn", "--weights=gone"], "does not exist"),
        (["report"], "no tested runs"),
    ],
)
def test_it_is_refused_before_a_run_is_opened(pagnn, arguments, cause):
    pagnn(*arguments, check=False).assert_refused(cause)
    assert not runs()[1]


def test_damaged_and_foreign_checkpoints(pagnn):
    pagnn(*FIT, "--run.dir=run")
    whole = Path("run/last.ckpt").read_bytes()
    for length in (0, 10, len(whole) // 2, len(whole) - 30):
        Path("cut.ckpt").write_bytes(whole[:length])
        pagnn("test", "--ckpt_path=cut.ckpt", check=False).assert_refused("cut.ckpt", "truncated")
    torch.save({"state_dict": {}}, "other.ckpt")
    pagnn("test", "--ckpt_path=other.ckpt", check=False).assert_refused("not written by")
    wider = ["--ckpt_path=run/last.ckpt", "--model.policy.width=40"]
    pagnn("test", *wider, check=False).assert_refused("does not fit", "[40, 4]")


def test_an_unreachable_server(pagnn, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@{address}")
        outcome = pagnn(*FIT, check=False)
    outcome.assert_refused(address, "can't be reached")
    assert "secret" not in outcome.err


def test_a_launcher_with_a_one_process_trainer(pagnn, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    pagnn(*FIT, check=False).assert_refused("2 processes", "hardware/multi-node")


def test_several_nodes_without_a_launcher(pagnn, monkeypatch):
    monkeypatch.delenv("MASTER_PORT", raising=False)
    outcome = pagnn(*FIT, "--config=hardware/multi-node", "--trainer.accelerator=cpu", check=False)
    outcome.assert_refused("2 nodes", "torchrun", "--trainer.num_nodes 1")
    assert not runs()[1]


def test_a_deleted_experiment(pagnn):
    pagnn("test", "--config=estimation/ls", *SMALL)
    client, (run,) = runs()
    client.delete_experiment(run.info.experiment_id)
    pagnn("test", "--config=estimation/ls", check=False).assert_refused("experiments restore")


def test_the_real_process_prints_no_traceback(tmp_path):
    command = [sys.executable, "-m", "pagnn_lightning", *FIT, "--data.users=0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr == "pagnn fit: error: users must be at least 1, but is 0.\n"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pagnn_lightning", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "precode" in done.stdout
    assert not [name for name in ("torch", "numpy", "mlflow") if name in done.stderr]


def test_fsdp_is_refused_with_the_reason(pagnn):
    pagnn(*FIT, "--trainer.strategy=fsdp", check=False).assert_refused("FSDP", "whole", "ddp")
    with pytest.raises(InputError, match="FSDP"):  # As a task does under a trainer in Python.
        check_strategy(FSDPStrategy())
