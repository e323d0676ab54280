"""Signals and `kill -9` on real processes."""

import os
import random
import shutil
import signal
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from pagnn_lightning.checkpoints.saved import read_saved
from tests.cluster.tools import FIT, saved_step, wait_for
from tests.helpers import assert_same_weights, runs, sampled

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("workers", sampled([2, 0]))
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_to_the_whole_job_is_an_exact_pause(pagnn, start, number, workers):
    arguments = [*FIT, "--trainer.max_steps=300", "--run.checkpoint_steps=10"]
    pagnn(*arguments, "--run.dir=straight")
    process = start("pagnn", *arguments, f"--data.num_workers={workers}", "--run.dir=stopped")
    wait_for(lambda: saved_step("stopped"))
    os.killpg(process.pid, number)
    assert process.wait(120) == 128 + number
    assert "Traceback" not in process.log.read_text()
    assert runs()[1][1].info.status == "KILLED"
    assert saved_step("stopped") < 300
    pagnn("fit", "--ckpt_path=stopped/last.ckpt")
    assert_same_weights("straight/last.ckpt", "stopped/last.ckpt")


@pytest.mark.exhaustive
def test_twenty_kills_leave_everything_readable(pagnn, fork):
    arguments = [*FIT, "--trainer.max_steps=1500", "--trainer.val_check_interval=7"]
    pagnn(*arguments, "--run.dir=straight", "--run.tracking_uri=other")
    shutil.rmtree("mlruns")
    chance, database, reached = random.Random(0), Path("mlruns/mlflow.db"), 0
    for kill in range(20):
        drafts = set(Path("mlruns").glob(".*.partial"))
        process = fork(*arguments, "--run.dir=killed", "--run.checkpoint_steps=1")
        if kill < 3:  # While the store is being created.
            wait_for(
                lambda old=drafts: set(Path("mlruns").glob(".*.partial")) - old or database.exists()
            )
            time.sleep(chance.uniform(0, 0.3))
        elif kill < 8:  # At any moment of a start.
            time.sleep(chance.uniform(0, 3))
        else:  # While it trains, saves and logs.
            wait_for(lambda reached=reached: saved_step("killed") > reached)
            time.sleep(chance.uniform(0, 0.5))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL

        assert saved_step("killed") >= reached
        reached = saved_step("killed")
        for checkpoint in Path("killed").glob("*.ckpt"):
            read_saved(checkpoint)
        if database.exists():
            with closing(sqlite3.connect(database)) as connection:
                assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
                assert connection.execute("SELECT count(*) FROM experiments").fetchone()[0]

    pagnn(*arguments, "--run.dir=killed")
    assert_same_weights("straight/last.ckpt", "killed/last.ckpt")
    assert_same_weights("straight/best.ckpt", "killed/best.ckpt")
    assert [run.info.status for run in runs()[1]].count("FINISHED") == 1
    assert not list(Path().rglob("*.partial*"))


def test_eight_runs_start_at_once_on_a_new_store(fork):
    shutil.rmtree("mlruns")
    processes = [fork(*FIT, f"--seed_everything={seed}") for seed in range(8)]
    for process in processes:
        process.join(300)
    assert [process.exitcode for process in processes] == [0] * 8
    recorded = {run.data.params["seed"] for run in runs()[1] if run.info.status == "FINISHED"}
    assert recorded == {str(seed) for seed in range(8)}
