"""Whatever is done to runs, in whichever order, their records are those of their checkpoints."""

import json
import os
import random
import shlex
import shutil
from collections import Counter
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

import pytest
import torch
import yaml

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.radio import sum_rate
from pagnn_lightning.runs.record.folder import intact, is_current, run_id_in
from tests.cluster.tools import FIT
from tests.helpers import collect_garbage, runs, sampled
from tests.studies.tools import csv_rows, write_study

pytestmark = pytest.mark.slow

DIARY = {"class_path": "tests.spies.Diary"}
IMPATIENT = {"monitor": "val/sum_rate", "mode": "max", "min_delta": 99, "patience": 1}
STOPPER = {"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": IMPATIENT}
START = [*FIT, "--model.policy.layers=2", f"--trainer.callbacks={json.dumps([DIARY])}"]
START += ["--trainer.max_steps=6", "--trainer.val_check_interval=2", "--run.checkpoint_steps=3"]
CHANGES = [
    *(f"--trainer.max_steps={steps}" for steps in (3, 9, 9, 12, 12, 15)),
    *(f"--trainer.accumulate_grad_batches={count}" for count in (1, 2, 3)),
    *("--trainer.val_check_interval=3", "--trainer.limit_train_batches=4"),
    *("--data.batch_size=2", "--seed_everything=1", "--model.learning_rate=0.02", "--then_test"),
    f"--trainer.callbacks={json.dumps([DIARY, STOPPER])}",
]
DATA = PrecodingData(antennas=4, users=2, val_samples=8, test_samples=9)
SETS = {"val": next(iter(DATA.val_dataloader())), "test": next(iter(DATA.test_dataloader()))}


@torch.no_grad()
def score_of(saved, split):
    precoder = build_policy(saved).decide(SETS[split].observation)
    return pytest.approx(float(sum_rate(SETS[split].truth.channel, precoder, 0.1).mean()), rel=1e-5)


def stated(run, key):
    return run.data.tags.get(f"changed.{key}", run.data.params.get(key))


def check_record(client, run, files):
    """`files` holds the run's checkpoints."""
    last = read_saved(files / "last.ckpt")
    best = read_saved(files / "best.ckpt") if (files / "best.ckpt").exists() else last
    step, config = last.record["step"], last.config
    samples, trained_with = json.loads(last.training["callbacks"]["Diary"]["diary"])
    assert len(set(samples)) == len(samples)
    assert stated(run, "seed") == str(config["seed_everything"])
    assert stated(run, "learning_rate") == str(config["model"]["init_args"]["learning_rate"])
    if run.info.status == "RUNNING":  # It was killed, and had no chance to close its record.
        return
    assert run.data.tags["last_step"] == str(step)
    for key in ("accumulate_grad_batches", "val_check_interval", "limit_train_batches"):
        assert str(stated(run, key)) == str(config["trainer"][key])
    if step > int(run.data.params.get("resumed_at_step", 0)):
        assert {key: int(stated(run, key)) for key in trained_with} == trained_with

    history = client.get_metric_history(run.info.run_id, "val/sum_rate")
    logged = {m.step + 1: m.value for m in sorted(history, key=lambda m: m.timestamp)}
    if best is not last:
        assert logged[best.record["step"]] == score_of(best, "val")
    if run.info.status == "FINISHED":
        assert stated(run, "steps") == str(step)
        assert run.data.metrics["val/sum_rate"] == logged[step] == score_of(last, "val")
    if "test/sum_rate" in run.data.metrics and run.data.tags["test_is_outdated"] == "False":
        assert run.data.metrics["test/sum_rate"] == score_of(best, "test")


class Walk:
    """A seeded user, who does one thing after another to the runs in the folders `a` and `b`."""

    def __init__(self, seed, pagnn, fork):
        self.chance, self.pagnn, self.fork = random.Random(seed), pagnn, fork
        self.meddled_with, self.outcomes, self.history = set(), Counter(), []

    def pick(self, *options):
        return self.chance.choice(options)

    def folder(self):
        return self.pick("a", "a", "a", "b") if Path("b").exists() else "a"

    def changes(self):
        return self.chance.sample(CHANGES, self.pick(0, 1, 1, 2, 3))

    def command(self, *arguments, mishap=""):
        self.history.append((mishap, *arguments[len(START) * ("--config" in arguments[1]) :]))
        with mock.patch.dict(os.environ, MISHAP=mishap):
            code = self.pagnn(*arguments, "--trust_checkpoint", check=False).code
        self.outcomes[{0: "done", 1: "failed", 2: "refused"}.get(code, "stopped")] += 1
        self.history.append(code)
        return code

    def fit(self):
        folder, mishap = self.pick("a", "a", "b"), self.pick("", "", "SIGTERM 4")
        self.command(*START, *self.changes(), f"--run.dir={folder}", mishap=mishap)

    def resume(self, mishap=""):
        path = Path(self.folder(), self.pick("last.ckpt", "last.ckpt", "last.ckpt", "best.ckpt"))
        saved = intact(path)
        steps = (saved.record["step"] if saved else 20) + self.pick(2, 3, 5)
        flags = [flag for flag in self.changes() if "max_steps" not in flag]
        resume = ["fit", f"--ckpt_path={path}", f"--trainer.max_steps={steps}"]
        self.command(*resume, *flags, mishap=mishap)

    def stop(self):
        self.resume(self.pick("SIGTERM 1", "SIGINT 2"))

    def diverge(self):
        self.resume(self.pick("NaN 1", "NaN 2"))

    def repeat(self):
        self.command("fit", f"--ckpt_path={self.folder()}/last.ckpt", *self.changes())

    def fine_tune(self):
        self.command(*START, f"--weights={self.folder()}/best.ckpt", *self.changes())

    def test(self):
        known = {run.info.run_id for run in runs()[1]}
        path = f"{self.folder()}/{self.pick('best', 'best', 'last')}.ckpt"
        if not self.command("test", f"--ckpt_path={path}", *self.pick([], ["--seed_everything=7"])):
            for run in (run for run in runs()[1] if run.info.run_id not in known):
                saved = read_saved(path)
                assert run.data.metrics["test/sum_rate"] == score_of(saved, "test")
                assert run.data.params["seed"] == str(saved.config["seed_everything"])
                assert run.data.params["checkpoint_step"] == str(saved.record["step"])

    def delete(self):
        client, everything = runs()
        if (owner := run_id_in(Path(self.folder()))) in [run.info.run_id for run in everything]:
            client.delete_run(owner)
            if self.pick(False, True):
                collect_garbage()

    def copy(self):
        shutil.rmtree("b", ignore_errors=True)
        shutil.copytree("a", "b")

    def truncate(self):
        if (last := Path(folder := self.folder(), "last.ckpt")).exists():
            last.write_bytes(last.read_bytes()[:999])
            self.meddled_with.add(folder)

    def two_at_once(self):
        saved = intact(Path(folder := self.folder(), "last.ckpt"))
        steps = (saved.record["step"] if saved else 20) + 6
        command = [*START, f"--run.dir={folder}", f"--trainer.max_steps={steps}"]
        first = self.fork(*command, MISHAP=self.pick("", "SIGKILL 4"))
        for process in (first, self.fork(*command, *self.changes())):
            process.join(120)
            assert process.exitcode in (0, 2, -9)

    def check(self):
        """Each run against the checkpoints that it has stored, and against those in its folder."""
        client, everything = runs()
        for run in everything:
            artifacts = Path(unquote(urlsplit(run.info.artifact_uri).path))
            homes = [Path(name) for name in {"a", "b"} - self.meddled_with]
            places = [artifacts / "checkpoints", *(home for home in homes if is_current(home, run))]
            for files in (files for files in places if (files / "last.ckpt").exists()):
                check_record(client, run, files)
                if run.info.status != "RUNNING":
                    config = yaml.safe_load((artifacts / "config.yaml").read_text())
                    assert config["trainer"] == read_saved(files / "last.ckpt").config["trainer"]
                self.outcomes["checked"] += 1


DECK = ["fit", "resume", "stop", "repeat", "test"] * 3 + ["diverge", "two_at_once"] * 2
DECK += ["fine_tune", "delete", "copy", "truncate"]


@pytest.mark.filterwarnings("ignore:Training ended at step", "ignore:Be aware that when using")
@pytest.mark.parametrize("seed", sampled(range(int(os.environ.get("PAGNN_RECORD_WALKS", 4)))))
def test_runs_keep_true_records(seed, pagnn, fork):
    walk = Walk(seed, pagnn, fork)
    walk.command(*START, "--run.dir=a", mishap=walk.pick("", "SIGTERM 3"))
    for action in walk.chance.sample(DECK, len(DECK)):
        walk.history.append(action)
        getattr(walk, action)()
        try:
            walk.check()
        except Exception as error:
            error.add_note("\n".join(map(str, walk.history)))
            raise
    assert all(walk.outcomes[kind] for kind in ("done", "stopped", "refused"))
    assert walk.outcomes["checked"] > len(DECK)


STUDY = {"methods": ["wiener", {"config": "gnn-2d", "train_at": 2}], "relative_to": "wiener"}
STORES = ("mlruns", "other")
OTHER_FLAGS = [
    "--data.users=4",
    "--data.users=3",
    "--data.uplink_snr_db=0",
    "--data.test_samples=5",
]
OTHER_TRAINING = ["--trainer.max_steps=7", "--seed_everything=1", "--model.learning_rate=0.03"]


class StudyWalk:
    """A seeded user, who repeats a study's runs from what they stored, in either of two stores."""

    def __init__(self, seed, pagnn):
        self.chance, self.pagnn, self.repeats = random.Random(seed), pagnn, 0
        pagnn("study", write_study(**STUDY))
        self.truth = [row["test/sum_rate"] for row in csv_rows()]
        self.ran = {"mlruns"}

    def a_run(self):
        store = self.chance.choice(sorted(self.ran))
        client, everything = runs(store)
        return client, self.chance.choice([run for run in everything if "command" in run.data.tags])

    def repeat(self, command, *arguments):
        flags = OTHER_FLAGS + (OTHER_TRAINING if command == "fit" else [])
        changes = self.chance.sample(flags, self.chance.choice([0, 1, 1, 2]))
        store = f"--run.tracking_uri={self.chance.choice(STORES)}"
        then = ["--then_test"] if command == "fit" else []
        self.repeats += (
            self.pagnn(command, *arguments, *changes, *then, store, check=False).code == 0
        )

    def from_its_config(self):
        client, run = self.a_run()
        config = client.download_artifacts(run.info.run_id, "config.yaml")
        command = "test" if run.data.params["method"] == "wiener" else "fit"
        self.repeat(command, f"--config={config}")

    def from_its_command(self):
        self.repeat(*shlex.split(self.a_run()[1].data.tags["command"])[1:])

    def delete(self):
        client, run = self.a_run()
        if len([each for each in runs(client.tracking_uri)[1] if "command" in each.data.tags]) > 1:
            client.delete_run(run.info.run_id)

    def study(self, store=None):
        store = store or self.chance.choice(STORES)
        self.pagnn("study", "mine.yaml", f"--tracking_uri={store}")
        assert [row["test/sum_rate"] for row in csv_rows(f"{store}/reports/mine.csv")] == self.truth
        self.ran.add(store)

    def report(self):
        store = self.chance.choice(sorted(self.ran))
        self.pagnn("report", "--experiment=mine", "--output=report", f"--tracking_uri={store}")
        for row, score in zip(csv_rows("report/mine.csv"), self.truth, strict=True):
            assert row["test/sum_rate"] in ("", score)


STUDY_DECK = ["from_its_config", "from_its_command"] * 4 + ["delete"] * 3 + ["study", "report"] * 2


@pytest.mark.parametrize("seed", sampled(range(int(os.environ.get("PAGNN_RECORD_WALKS", 4)))))
def test_no_table_holds_a_score_from_other_settings(seed, pagnn, commands):
    Path("other").mkdir()
    shutil.copy("mlruns/mlflow.db", "other")
    walk = StudyWalk(seed, pagnn)
    for action in walk.chance.sample(STUDY_DECK, len(STUDY_DECK)):
        getattr(walk, action)()
    for store in STORES:
        walk.study(store)
    assert walk.repeats >= 3
