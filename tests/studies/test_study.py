"""`pagnn study`, through the real entry point and a real store."""

import json
import shutil
import uuid
from dataclasses import replace
from pathlib import Path

import pytest

from pagnn_lightning.config_files import read_config, shipped_configs, shipped_studies
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies import worker
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.studies.jobs import job_for, read_jobs
from pagnn_lightning.studies.planning.budgets import config_arguments
from pagnn_lightning.studies.running.launch import slot_environment
from tests.helpers import REPOSITORY, collect_garbage, runs
from tests.studies.tools import TINY, csv_rows, nested, untimed, write_study

FLAGS = [f"--{flag}={value}" for flag, value in TINY.items()]


def test_a_study_is_a_parent_with_a_run_for_each_point(pagnn, commands):
    said = pagnn("study", write_study(methods=["gnn-2d", "wiener"], seeds=[0, 1])).out
    assert said.startswith("mine: 6 runs at the cpu budget, of which 0 are finished.")
    assert "Trainings to run: 4. Further tests: 2." in said
    assert sorted(commands) == ["fit"] * 4 + ["test"] * 2
    parent, children = nested()
    client, everything = runs()
    assert (parent.info.status, len(children), len(everything)) == ("FINISHED", 6, 9)
    scores = {
        tuple(run.data.params.get(key, "") for key in ("curve", "users", "seed")): run.data.metrics
        for run in children
    }
    rows = csv_rows()
    assert len(scores) == len(rows) == 6
    for row in rows:
        metrics = scores[row["method"], row["users"], row["seed"]]
        for key in ("test/sum_rate", "test/sum_rate_stderr"):
            assert float(row[key]) == pytest.approx(metrics[key], rel=1e-5)
    assert (rows[0]["budget"], rows[0]["steps"], rows[-1]["steps"]) == ("cpu", "4", "")

    (line,) = (run for run in everything if run.info.run_name == "gnn-2d")
    curve = client.get_metric_history(line.info.run_id, "sum_rate")
    assert not parent.data.metrics
    means = {k: sum(scores["gnn-2d", str(k), s]["test/sum_rate"] for s in "01") / 2 for k in (2, 3)}
    assert {point.step: point.value for point in curve} == pytest.approx(means)
    assert len(curve) == 2
    files = {artifact.path for artifact in client.list_artifacts(parent.info.run_id)}
    assert {f"mine.{kind}" for kind in ("csv", "md", "tex", "png", "pdf")} <= files
    assert f"{means[3]:.2f} ± " in parent.data.tags["mlflow.note.content"]

    assert "6 are finished.\n" in pagnn("study", "mine.yaml").out
    assert (len(commands), len(runs()[1])) == (6, 9)
    pagnn("report", "--output=paper")
    written = {path.name: path.read_bytes() for path in Path("paper").iterdir()}
    assert written == {path.name: path.read_bytes() for path in Path("mlruns/reports").iterdir()}


def test_a_point_scores_what_the_plain_commands_do(pagnn, commands):
    moved = {"config": "pagnn", "train_at": 2}
    pagnn("study", write_study(methods=["pagnn", moved], relative_to="pagnn", heat_maps=True))
    assert sorted(commands) == ["fit", "fit", "test"]
    pagnn("fit", "--config=precoding/pagnn", *FLAGS, "--data.users=2", "--run.dir=run")
    pagnn("test", "--ckpt_path=run/best.ckpt", "--data.users=3")
    retrained, transferred = (float(row["test/sum_rate"]) for row in csv_rows()[1::2])
    assert transferred == pytest.approx(runs()[1][-1].data.metrics["test/sum_rate"], rel=1e-5)
    assert f"{transferred / retrained:.1%}" in Path("mlruns/reports/mine.md").read_text()
    assert len(list(Path("mlruns/reports").glob("mine-pagnn*.png"))) == 3


def test_a_model_is_fine_tuned_at_one_point_and_tested_at_another(pagnn, commands):
    tuned = {"config": "pagnn", "train_at": 2, "settings": {"weights": "pagnn"}}
    pagnn("study", write_study(methods=[tuned]))
    assert (commands, [row["status"] for row in csv_rows()]) == (["fit", "test"], ["finished"] * 2)


def test_studies_share_a_training_and_its_checkpoint(pagnn, commands):
    pagnn("study", write_study(methods=["gnn-2d"], sweep={"data.users": [2]}))
    shutil.rmtree("mlruns/jobs")  # As on another machine with the same server.
    other = {"sweep": {"data.uplink_snr_db": [10, 0]}, "settings": {"data.users": 2}}
    study = write_study("other.yaml", methods=[{"config": "gnn-2d", "train_at": 10}], **other)
    assert "Trainings to run: 0. Further tests: 1." in pagnn("study", study).out
    assert commands == ["fit", "test"]
    (original,), (copy, _) = nested()[1], nested("other")[1]
    assert copy.data.metrics == original.data.metrics
    assert copy.data.tags["study.copy_of"] == original.info.run_id


def test_a_failed_run_is_reported_and_tried_again_and_the_others_go_on(pagnn, commands):
    Path("net.py").write_text(
        "import os\n"
        "from pagnn_lightning.policies import WienerPrecoder\n"
        "class Flaky(WienerPrecoder):\n"
        "    def forward(self, observation):\n"
        "        assert observation.srs.shape[2] == 3 or os.path.exists('mended'), 'two users'\n"
        "        return super().forward(observation)\n"
    )
    flaky = {"config": "wiener", "name": "flaky", "settings": {"model.policy": "net.Flaky"}}
    outcome = pagnn("study", write_study(methods=[flaky, "rzf-perfect"]), check=False)
    assert outcome.code == 1
    cause = "pagnn test: in net.py, line 5: AssertionError: two users"
    assert f"flaky users=2 failed: {cause}" in outcome.err
    assert [row["status"] for row in csv_rows()] == ["failed", *["finished"] * 3]
    assert "1 of 4 runs failed" in Path("mlruns/reports/mine.md").read_text()
    assert nested()[0].info.status == "FAILED"
    Path("mended").touch()
    pagnn("study", "mine.yaml")
    parent, children = nested()
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 5
    assert len(commands) == 5
    Path("net.py").write_text(Path("net.py").read_text() + "# Edited.\n")
    assert "of which 2 are finished" in pagnn("study", "mine.yaml", "--dry_run").out


@pytest.mark.slow
def test_an_unfinished_trainings_checkpoint_is_never_scored(pagnn, commands, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("out of luck")

    study = write_study(methods=[{"config": "gnn-2d", "train_at": 2}])
    with monkeypatch.context() as patch:
        patch.setattr("lightning.pytorch.Trainer.test", fail)
        outcome = pagnn("study", study, check=False)
    assert list(Path("mlruns/jobs").glob("*/best.ckpt"))
    assert (commands, "has not finished" in outcome.err) == (["fit"], True)
    # The folder now names a run that the store lacks.
    (marker,) = Path("mlruns/jobs").glob("*/run.json")
    marker.write_text(json.dumps({"run_id": "0" * 32}))
    pagnn("study", study)
    assert [row["status"] for row in csv_rows()] == ["finished"] * 2


@pytest.mark.slow
def test_a_config_that_changes_meanwhile_is_not_filed_as_the_old_one(pagnn, commands, monkeypatch):
    config = Path(shutil.copy(shipped_configs()["precoding/wiener"], "own.yaml"))
    run = worker.run_command
    edited = config.read_text().replace("Wiener", "OutdatedWMMSE")
    monkeypatch.setattr(
        worker, "run_command", lambda *given: (run(*given), config.write_text(edited))[0]
    )
    outcome = pagnn("study", write_study(methods=["own.yaml"]), check=False)
    assert "own users=3 failed" in outcome.err
    assert "changed after the study started" in outcome.err


@pytest.mark.slow
def test_deleting_a_run_or_training_it_on_makes_the_study_redo_it(pagnn, commands):
    pagnn("study", write_study(methods=["gnn-2d"]))
    before, (first, second) = untimed(csv_rows()), nested()[1]
    runs()[0].delete_run(first.info.run_id)
    last = f"mlruns/jobs/{fingerprint_of(second)}/last.ckpt"
    pagnn("fit", "--ckpt_path", last, "--trainer.max_steps=30", "--then_test")
    pagnn("study", "mine.yaml")
    assert (commands, untimed(csv_rows())) == (["fit"] * 4, before)


@pytest.mark.parametrize("how", ["deleted for good", "by its folder", "in another store"])
def test_a_model_that_was_trained_on_is_never_published_as_the_studys(pagnn, commands, how):
    pagnn("study", write_study(methods=["gnn-2d"], sweep={"data.users": [2]}))
    before, (run,) = csv_rows(), nested()[1]
    folder = f"mlruns/jobs/{fingerprint_of(run)}"
    pagnn("test", f"--ckpt_path={folder}/best.ckpt", "--data.users=3")
    moved = runs()[1][-1].data.metrics["test/sum_rate"]
    flags = {"by its folder": [f"--run.dir={folder}"]}.get(how, [f"--ckpt_path={folder}/last.ckpt"])
    if how == "in another store":
        flags.append("--run.tracking_uri=other")
    pagnn("fit", *flags, "--trainer.max_steps=30", "--then_test")
    if how == "deleted for good":
        runs()[0].delete_run(run.info.run_id)
        collect_garbage()
    pagnn("study", write_study(methods=[{"config": "gnn-2d", "name": "gnn-2d", "train_at": 2}]))
    trained, tested = (float(row["test/sum_rate"]) for row in csv_rows())
    assert (trained, tested) == (float(before[0]["test/sum_rate"]), pytest.approx(moved, rel=1e-5))


def test_a_report_drops_a_deleted_run_and_its_copies(pagnn, commands):
    for name in ("mine", "other"):
        pagnn("study", write_study(f"{name}.yaml"))
    runs()[0].delete_run(nested()[1][0].info.run_id)
    for _ in ("in the bin", "gone"):
        assert pagnn("report", "--output=.").out.count("withdrawn") == 2
        for name in ("mine", "other"):
            assert [row["status"] for row in csv_rows(f"{name}.csv")] == ["withdrawn", "finished"]
        collect_garbage()


def test_a_truncated_checkpoint_does_not_block_a_study(pagnn, commands, at_step):
    at_step(4, lambda loss: loss * float("nan"))
    settings = {"trainer.val_check_interval": 2}
    study = write_study(methods=["gnn-2d"], sweep={"data.users": [2]}, settings=settings)
    assert "not finite" in pagnn("study", study, check=False).err
    (last,) = Path("mlruns/jobs").glob("*/last.ckpt")
    last.write_bytes(last.read_bytes()[:999])
    pagnn("study", study)
    assert [run.info.status for run in nested()[1]] == ["FINISHED"]


def test_a_failure_keeps_its_cause_though_another_command_tries_again(pagnn, monkeypatch, at_step):
    def fail_then_let_another_begin(commands, stop, **_):
        for index, command in enumerate(commands):
            at_step(1, lambda loss: loss * float("nan"))
            worker.work_through(file := Path(command[-1]))
            (job,), _ = read_jobs(file)
            replace(job, attempt="other").log(file.parent).write_text("")
            yield index

    monkeypatch.setattr(
        "pagnn_lightning.studies.running.launch.run_locally", fail_then_let_another_begin
    )
    outcome = pagnn("study", write_study(methods=["gnn-2d"]), check=False)
    assert (outcome.err.count("not finite"), "memory" in outcome.err) == (2, False)


@pytest.mark.parametrize(
    "value",
    ["{}.Note", ["{}.Note"], {"class_path": "{}.Note"}, [{"class_path": "{}.Note"}]],
    ids=str,
)
def test_a_callback_and_an_optimiser_in_the_current_folder(pagnn, commands, value):
    module = f"notes_{uuid.uuid4().hex}"
    Path(f"{module}.py").write_text(
        "import lightning, torch\n"
        "class Descent(torch.optim.SGD): ...\n"
        "class Note(lightning.Callback):\n"
        "    def on_train_end(self, trainer, task):\n"
        "        open(type(trainer.optimizers[0]).__name__, 'w').close()\n"
    )
    settings = {"trainer.callbacks": json.loads(json.dumps(value).replace("{}", module))}
    study = {"methods": ["gnn-2d"], "sweep": {"data.users": [2]}}
    pagnn("study", write_study(settings=settings, **study))
    pagnn("study", write_study(settings=settings | {"optimizer": f"{module}.Descent"}, **study))
    assert all(map(Path.exists, map(Path, ["Adam", "Descent"])))


@pytest.mark.parametrize("spreadsheet", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_published_results_count_as_finished_in_a_new_store(pagnn, commands, spreadsheet):
    pagnn("study", write_study(), "--results=published")
    path = Path("published/mine.csv")
    text = path.read_text()
    if spreadsheet:
        resaved = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
        path.write_bytes(resaved.encode("utf-8-sig"))
    for run in runs()[1]:
        runs()[0].delete_run(run.info.run_id)
    pagnn("study", "mine.yaml", "--results=published")
    assert (len(commands), path.read_text()) == (2, text)
    assert [run.data.tags["study.copy_of"] for run in nested()[1]] == ["mine.csv"] * 2

    quick = pagnn("study", "mine.yaml", "--results=published", "--data.test_samples=2").out
    assert "mine-cpu-with---data-test_samples-2" in quick
    write_study(settings={"data.speed_kmh": 3})
    changed = pagnn("study", "mine.yaml", "--results=published", check=False)
    changed.assert_refused("mine.csv", "overwritten")
    assert path.read_text() == text


def test_a_dry_run_lists_the_runs_and_records_nothing(pagnn):
    assert "wiener users=3" in pagnn("study", write_study(), "--dry_run").out
    assert not runs()[1]


def fingerprint(config, *flags):
    return job_for([f"--config=precoding/{config}", *flags], parse_run, True, None).fingerprint


def test_only_what_decides_a_result_is_in_its_fingerprint():
    same = ["--data.users=8", "--data.array=upa:1x16", "--data.uplink_snr_db=10", "--data.seed=0"]
    same += ["--data.num_workers=2", "--trainer.log_every_n_steps=1", "--trainer.accelerator=gpu"]
    assert fingerprint("pagnn", *same) == fingerprint("pagnn")
    assert fingerprint("wiener", "--data.train_samples=9", "--seed_everything=3") == (
        fingerprint("wiener")
    )
    changes = ["--data.array=upa", "--data.source.rays=4", "--data.train_samples=9"]
    changes += ["--seed_everything=1", "--model.learning_rate=1", "--model.policy.lag_window=2"]
    changes += ["--trainer.max_steps=9", "--trainer.precision=bf16-mixed", "--weights=pagnn"]
    changes += ["--data.spacing_wavelengths=0.4", "--data.downlink_snr_db=3", "--data.users=8"]
    changes += ["--trainer.fast_dev_run=true", "--trainer.overfit_batches=2"]
    changes += ["--optimizer=AdamW", "--lr_scheduler=ConstantLR", "--trainer.max_epochs=2"]
    assert len({fingerprint("pagnn", change) for change in changes}) == len(changes)


@pytest.mark.parametrize(
    ("config", "width", "steps", "batch_size"),
    [
        ("transformer", 128, 40000, 256),
        ("dual-cnn", 32, 40000, 256),
        ("gmm", None, 1, 50000),
        ("pagnn-complex", 8, 40000, 256),
        ("wideband-pagnn-complex", 6, 40000, 2),
    ],
)
def test_the_papers_budget(config, width, steps, batch_size):
    arguments = config_arguments(Method(config, config), "estimation", "paper", Path())
    params = job_for(arguments, parse_run, True, None).params
    assert (params.get("policy.width"), params["steps"]) == (width, steps)
    assert params["batch_size"] == batch_size


def test_pagnn_at_the_papers_budget_is_the_papers_config():
    config, *flags = config_arguments(Method("pagnn", "pagnn"), "precoding", "paper", Path())
    assert fingerprint("pagnn", config, *flags) == fingerprint("pagnn-paper")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"method": []}, ["no key method", "methods?"]),
        ({"task": "beamforming"}, ["beamforming/wiener", "precoding/wiener"]),
        ({"methods": "pagnn"}, ["methods must be a valid list"]),
        ({"methods": ["wiener", "wiener"]}, ["wiener is given twice"]),
        ({"methods": ["wiener", "wienr"]}, ["wienr", "precoding/wiener"]),
        ({"methods": ["estimation/ls"]}, ["is for estimation"]),
        ({"methods": [{"config": "wiener", "train_at": 2}]}, ["nothing to train"]),
        ({"methods": [{"config": "wiener", "paper": [1]}]}, ["one paper figure"]),
        ({"sweep": {"data.users": [2, 2.0]}}, ["2 is given twice"]),
        ({"sweep": {"data.users": [2, 0]}}, ["users must be at least 1"]),
        ({"sweep": {"data.user": [2]}}, ["user"]),
        ({"sweep": {"data.users": [2], "data.antennas": [4, 8]}}, ["move together"]),
        ({"metric": "rate"}, ["one of sum_rate"]),
        ({"figure": {"width": "wide"}}, ["figure.width must be 'column' or 'page'"]),
        ({"figure": {"labels": {"pagnn": "PA-GNN"}}}, ["not one of the methods"]),
        ({"methods": [{"config": "wiener", "style": {"color": "rouge"}}]}, ["colour"]),
        ({"methods": [{"config": "pagnn", "search": {"data.users": [2]}}]}, ["can't search"]),
        ({"methods": [{"config": "pagnn", "search": {"data.speed_kmh": [2]}}]}, ["can't vary"]),
        ({"methods": [{"config": "transformer", "train_at": 2}]}, ["tied to data.users"]),
        ({"seeds": [0.5]}, ["seeds must be a valid integer"]),
        ({"relative_to": "pagnn"}, ["not one of the methods"]),
        ({"settings": {"run": {"dir": "x"}}}, ["run.dir"]),
        ({"settings": {"trainer.devices": 2}}, ["one device each"]),
    ],
    ids=str,
)
def test_a_mistake_is_named_before_anything_runs(pagnn, content, words):
    pagnn("study", write_study(**content), check=False).assert_refused("mine.yaml", *words)
    assert not runs()[1]


def test_mistakes_on_the_command_line(pagnn):
    pagnn("study", "precoding-user", check=False).assert_refused("precoding-users?")
    pagnn("study", write_study(), "--jobs=0", check=False).assert_refused("jobs must be at least 1")
    pagnn("study", "mine.yaml", "--data.users=5", check=False).assert_refused("is swept")
    pagnn("study", "--slurm", "a=b", "mine.yaml", check=False).assert_refused("name first")
    pagnn("study", "mine.yaml", "--run.dir=x", check=False).assert_refused("--run.dir")
    pagnn("study", "mine.yaml", "--slurm", "gpu", check=False).assert_refused("KEY=VALUE")
    for option in ("time=4h", "nodes=many", "signal=USR1@60"):
        outcome = pagnn("study", "mine.yaml", "--slurm", option, check=False)
        outcome.assert_refused(option.partition("=")[0])


def test_jobs_share_out_the_gpus_that_they_are_given(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [slot_environment(n, 3, 2)["CUDA_VISIBLE_DEVICES"] for n in range(3)] == ["3", "5", "3"]
    assert not slot_environment(0, 1, 2)


@pytest.mark.parametrize("name", shipped_studies())
def test_a_shipped_study_names_shipped_configs_and_has_four_points(name):
    study = parse_study(read_config(str(shipped_studies()[name])), name)
    assert {f"{study.task}/{m.config}" for m in study.methods} <= shipped_configs().keys()
    of_few_kinds = "ablations", "cells", "user-antennas", "user-embedding"
    of_few_kinds += ("converged",)  # Each of its points takes long trainings on a GPU.
    assert not study.sweep or len(study.values) >= 4 or name.endswith(of_few_kinds)


def test_a_stored_study_can_still_be_reported(pagnn):
    client, stored = runs()[0], REPOSITORY / "tests/stored/v1"
    experiment = client.create_experiment("old", Path("artifacts").resolve().as_uri())
    parent = client.create_run(experiment, tags={"study.plan": "f0"}).info.run_id
    client.log_dict(
        parent, json.loads((stored / "description.json").read_text()), "description.json"
    )
    pagnn("report", "--output=.")
    old, new = (
        path.read_text("utf-8").splitlines() for path in (stored / "study.csv", Path("my.csv"))
    )
    assert [line[: len(start)] for start, line in zip(old, new, strict=True)] == old
