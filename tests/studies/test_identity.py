"""What a run is follows from what it did, and a study takes no other run for it."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from pagnn_lightning import __version__, policies
from pagnn_lightning.checkpoints.shipped import WEIGHTS
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from tests.helpers import runs
from tests.studies.tools import TINY, csv_rows, nested, stored_config, write_study

FLAGS = [f"--{flag}={value}" for flag, value in TINY.items()]
ONE_TRAINING = {"methods": ["gnn-2d"], "sweep": {"data.users": [2]}}


def left(pagnn):
    """The names of the rows that the study would run. A new command plans afresh."""
    for plan in Path("mlruns/jobs").glob("plan-*.json"):
        plan.unlink()
    return pagnn("study", "mine.yaml", "--dry_run").out.split()[-2:]


def rates():
    return [float(row["test/sum_rate"]) for row in csv_rows()]


def test_a_run_from_a_downloaded_config_is_not_taken_for_the_studys(pagnn, commands):
    pagnn("study", write_study(**ONE_TRAINING))
    before, (run,) = rates(), nested()[1]
    config = stored_config(run)
    runs()[0].delete_run(run.info.run_id)
    pagnn("fit", "--config", config, "--data.users=4", "--then_test")
    repeated = runs()[1][-1]
    assert not [key for key in repeated.data.tags if "study" in key or "parent" in key]
    pagnn("study", "mine.yaml")
    assert (commands, rates()) == (["fit", "fit"], before)


def test_no_copy_of_a_tag_makes_a_run_another(pagnn, commands):
    pagnn("study", write_study(sweep={"data.users": [2]}))
    before, (run,), client = rates(), nested()[1], runs()[0]
    other = ["test", "--config=precoding/wiener", *FLAGS, "--data.users=4"]
    for key in ("fingerprint", "study.point"):
        tags = json.dumps({key: run.data.tags[key]})
        pagnn(*other, "--run.tags", tags, check=False).assert_refused(key)
    pagnn(*other, "--run.experiment=mine")
    impostor = runs()[1][-1].info.run_id
    for key, value in run.data.tags.items():
        client.set_tag(impostor, key, value)
    client.delete_run(run.info.run_id)
    assert "withdrawn" in pagnn("report").out
    pagnn("study", "mine.yaml")
    assert rates() == before
    assert impostor not in [run.info.run_id for run in nested()[1]]


def test_a_plain_run_with_the_same_settings_is_not_done_again(pagnn, commands):
    pagnn("fit", "--config=precoding/gnn-2d", *FLAGS, "--data.users=2", "--then_test")
    (plain,) = runs()[1]
    pagnn("study", write_study(methods=[{"config": "gnn-2d", "train_at": 2}]))
    assert commands == ["test"]
    assert rates()[0] == pytest.approx(plain.data.metrics["test/sum_rate"], rel=1e-5)


def test_a_test_of_edited_weights_is_not_taken_for_their_trainings(pagnn, commands):
    pagnn("fit", "--config=precoding/gnn-2d", *FLAGS, "--data.users=2", "--run.dir=run")
    shutil.copy("run/best.ckpt", "intact.ckpt")
    checkpoint = torch.load("run/best.ckpt", weights_only=True)
    checkpoint["state_dict"] = {
        key: value.round() for key, value in checkpoint["state_dict"].items()
    }
    torch.save(checkpoint, "run/best.ckpt")
    for flags in ([], ["--data.users=3"]):
        pagnn("test", "--ckpt_path=run/best.ckpt", *flags)
    pagnn("test", "--ckpt_path=intact.ckpt", "--data.users=3")
    training, _, rounded, intact = runs()[1]
    assert "test/sum_rate" not in training.data.metrics
    method = {"config": "gnn-2d", "train_at": 2}
    pagnn("study", write_study(methods=[method], sweep={"data.users": [3]}))
    assert not commands
    assert nested()[1][0].data.tags["study.copy_of"] == intact.info.run_id != rounded.info.run_id


@pytest.mark.parametrize("change", ["revision", "weights"])
def test_a_correction_redoes_the_rows_that_it_moves(pagnn, commands, monkeypatch, change):
    methods = ["wiener", "pipeline", "rzf-perfect"]
    pagnn("study", write_study(methods=methods, sweep=None, settings={"data.antennas": 16}))
    if change == "revision":
        corrected = policies.AdaptivePrecoder
        monkeypatch.setattr(corrected, "revision", corrected.revision + 1)
    else:
        retrained = shutil.copytree(WEIGHTS, Path("weights").resolve())
        other = retrained / "precoding-adaptive-small-ula.safetensors"
        shutil.copy(other, retrained / "precoding-adaptive-ula.safetensors")
        monkeypatch.setattr("pagnn_lightning.checkpoints.shipped.WEIGHTS", retrained)
    assert left(pagnn) == ["1.", "pipeline"]


def test_a_changed_default_redoes_the_row(pagnn, commands, monkeypatch):
    pagnn("study", write_study(sweep=None))
    monkeypatch.setitem(PrecodingData.paper_sizes, "subframes", 3)
    assert left(pagnn) == ["1.", "wiener"]


def test_a_training_that_goes_on_under_a_correction_is_no_studys(pagnn, at_step, monkeypatch):
    fit = ["fit", "--config=precoding/gnn-2d", *FLAGS, "--run.checkpoint_steps=2", "--then_test"]
    for folder in ("same", "corrected"):
        at_step(4, lambda loss: loss * float("nan"))
        pagnn(*fit, f"--run.dir={folder}", check=False)
    begun = [fingerprint_of(run) for run in runs()[1]]
    pagnn(*fit, "--run.dir=same")
    monkeypatch.setattr(policies.GNN2DPrecoder, "revision", 99)
    pagnn(*fit, "--run.dir=corrected")
    assert begun[0] is not None
    assert [fingerprint_of(run) for run in runs()[1]] == [begun[0], None]


def test_a_table_says_which_rows_are_from_another_version(pagnn, commands, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("pagnn_lightning.tasks.description.__version__", "0.1.9")
        pagnn("study", write_study(sweep={"data.users": [2]}))
    pagnn("study", write_study(methods=["wiener", "rzf-perfect"]))
    assert [row["version"] for row in csv_rows()] == ["0.1.9", *[__version__] * 3]
    table = Path("mlruns/reports/mine.md").read_text()
    assert f"pagnn-lightning {__version__}. From version 0.1.9: wiener users=2." in table


CONTAMINATED = """
from dataclasses import replace
from pagnn_lightning.tasks import PrecodingTask

class Contaminated(PrecodingTask):
    def observe(self, batch):
        seen = super().observe(batch)
        return replace(seen, srs=seen.srs + seen.srs.roll(1, 2))

class OtherLoss(PrecodingTask):
    def loss(self, batch):
        return 2 * super().loss(batch)
"""


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"model": "soiled.Contaminated"}, "task"), ({"data.uplink_snr_db": 0}, "data.uplink_snr_db")],
)
def test_other_inputs_are_compared_only_on_request(pagnn, commands, settings, named):
    Path("soiled.py").write_text(CONTAMINATED)
    methods = ["wiener", {"config": "wiener", "name": "other", "settings": settings}]
    study = {"methods": methods, "sweep": None, "relative_to": "wiener"}
    pagnn("study", write_study(**study), check=False).assert_refused(named, "allow_other_inputs")
    pagnn("study", write_study(**study, allow_other_inputs=True))
    table = Path("mlruns/reports/mine.md").read_text()
    assert table.count("§") == 2


def test_a_task_with_only_another_loss_gives_the_same_inputs(pagnn):
    Path("soiled.py").write_text(CONTAMINATED)
    methods = ["wiener", {"config": "gnn-2d", "settings": {"model": "soiled.OtherLoss"}}]
    study = write_study(methods=methods, relative_to="wiener")
    assert "4 runs" in pagnn("study", study, "--dry_run").out


def test_a_report_pairs_only_runs_with_the_same_inputs(pagnn):
    for flags in ([], ["--data.users=8"], ["--data.carrier_hz=2e10"]):
        config = "precoding/wmmse-outdated" if flags else "precoding/wiener"
        pagnn("test", "--config", config, *FLAGS, *flags)
    pagnn("report")
    lines = Path("mlruns/reports/precoding.md").read_text().splitlines()
    is_paired = {
        line.count("±") == 2 for line in lines if line.startswith("| wmmse") and "±" in line
    }
    assert is_paired == {True, False}


def test_the_note_on_an_unpaired_difference_gives_its_cause(pagnn, commands):
    fewer = {"config": "wmmse-outdated", "settings": {"data.test_samples": 5}}
    pagnn("study", write_study(methods=["wiener", fewer], relative_to="wiener"))
    table = Path("mlruns/reports/mine.md").read_text()
    assert ("different numbers of samples" in table, "not kept" in table) == (True, False)
