"""`fit`, `validate`, `test` and `report`, through the real entry point and a real store."""

import shutil
from pathlib import Path

import pytest
import yaml

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.policies import PAGNNPrecoder
from tests.helpers import SMALL, TINY, assert_same_weights, runs

FIT = ["fit", "--config=precoding/pagnn", *TINY]
# The cell's configs take no tiny link. ``tests/studies/test_scores.py`` runs them on their own.


def test_a_run_records_all_that_is_needed_to_compare_and_repeat_it(pagnn, project):
    said = pagnn(*FIT, "--trainer.log_every_n_steps=2", "--trainer.val_check_interval=3").out
    client, (run,) = runs()
    assert (run.info.run_name, run.info.status) == ("pagnn N=4 K=2 seed=0", "FINISHED")
    expected = {"method": "pagnn", "antennas": "4", "users": "2", "train_samples": "stream"}
    expected |= {"uplink_snr_db": "10.0", "downlink_snr_db": "10.0"}
    expected["parameters"] = str(sum(weight.numel() for weight in PAGNNPrecoder(2).parameters()))
    assert {key: run.data.params[key] for key in expected} == expected
    assert run.data.tags["version.torch"].startswith("2.")
    steps = {
        key: [point.step for point in client.get_metric_history(run.info.run_id, key)]
        for key in ("train/loss", "val/sum_rate")
    }
    assert steps == {"train/loss": [1, 3], "val/sum_rate": [2, 3]}

    (best,) = Path("mlruns/precoding").glob("*/best.ckpt")
    assert run.info.run_id in said
    assert str(best) in said
    assert [path.name for path in project.iterdir()] == ["mlruns"]
    assert [path.name for path in project.parent.iterdir()] == [project.name]
    (artifacts,) = Path("mlruns/artifacts").glob("*/artifacts")
    assert_same_weights(artifacts / "checkpoints/best.ckpt", best)
    pagnn("fit", "--config", artifacts / "config.yaml", "--run.dir=again")
    assert_same_weights(artifacts / "checkpoints/last.ckpt", "again/last.ckpt")


def test_best_is_the_best_validation_and_last_is_the_last_step(pagnn):
    noisy = ["--model.learning_rate=3", "--trainer.max_steps=12", "--trainer.val_check_interval=1"]
    pagnn(*FIT, *noisy, "--run.dir=run", "--then_test")
    client, (run,) = runs()
    best = max(client.get_metric_history(run.info.run_id, "val/sum_rate"), key=lambda m: m.value)
    assert read_saved("run/best.ckpt").record["step"] == best.step + 1 < 12
    assert read_saved("run/last.ckpt").record["step"] == 12
    shutil.copy("run/best.ckpt", "copy.ckpt")
    pagnn("test", "--ckpt_path=copy.ckpt")
    assert runs()[1][1].data.metrics["test/sum_rate"] == run.data.metrics["test/sum_rate"]


@pytest.mark.parametrize("task", ["estimation", "precoding"])
def test_pagnns_parameter_count_does_not_depend_on_antennas_or_users(pagnn, task):
    for sizes in ([], ["--data.antennas=12", "--data.users=5"]):
        pagnn("fit", f"--config={task}/pagnn", *TINY, *sizes)
    small, large = (run.data.params for run in runs()[1])
    assert (small["antennas"], large["antennas"]) == ("4", "12")
    assert small["parameters"] == large["parameters"]


def test_a_checkpoint_needs_nothing_else_and_flags_override_it(pagnn):
    pagnn(*FIT, "--run.dir=run")
    pagnn("test", "--ckpt_path=run/best.ckpt")
    pagnn("validate", "--ckpt_path=run/best.ckpt")
    pagnn("test", "--ckpt_path=run/best.ckpt", "--data.users=3")
    trained, validated, moved = runs()[1]
    assert {"test/sum_rate", "test/sum_rate_stderr"} < trained.data.metrics.keys()
    assert validated.data.metrics["val/sum_rate"] == trained.data.metrics["val/sum_rate"]
    assert (moved.data.params["antennas"], moved.data.params["users"]) == ("4", "3")
    assert moved.data.tags["trained_in"] == trained.info.run_id


def test_sizes_come_from_the_data_unless_the_user_gives_them(pagnn):
    pagnn("fit", "--config=precoding/transformer", *TINY, "--data.subframes=3", "--run.dir=run")
    policy = yaml.safe_load(Path("run/config.yaml").read_text())["model"]["init_args"]["policy"]
    assert (policy["init_args"]["users"], policy["init_args"]["subframes"]) == (2, 3)
    outcome = pagnn("test", "--ckpt_path=run/best.ckpt", "--data.users=5", check=False)
    outcome.assert_refused("users = 2", "users = 5")


def test_weights_start_a_new_run_from_another_ones_policy(pagnn):
    pagnn(*FIT, "--model.policy.width=6", "--run.dir=first")
    pagnn("export", "first/last.ckpt", "--output=first.safetensors")
    assert_same_weights("first/last.ckpt", "first.safetensors")
    pagnn(*FIT, "--weights=first.safetensors", "--model.learning_rate=1e-9", "--run.dir=second")
    first, second = (read_saved(f"{run}/last.ckpt").weights for run in ("first", "second"))
    assert (first["gnn.1.combine.weight"] - second["gnn.1.combine.weight"]).abs().max() < 1e-7
    assert runs()[1][1].data.params["weights"] == "first.safetensors"


@pytest.mark.parametrize(
    ("flags", "width"), [([], "96"), *(([f"--model.policy.width={n}"], str(n)) for n in (32, 64))]
)
def test_the_shipped_precoder_is_the_wide_one_unless_a_flag_says_otherwise(pagnn, flags, width):
    pagnn("test", "--config=precoding/pagnn", "--weights=pagnn", *SMALL, *flags)
    assert runs()[1][0].data.params["policy.width"] == width


def test_the_estimators_with_the_papers_directions_are_there_for_a_flag_that_asks(pagnn):
    for flags in ([], ["--model.policy.directions=128"]):
        pagnn("test", "--config=estimation/pagnn", "--weights=pagnn", *SMALL, *flags)
    assert [run.data.params["policy.directions"] for run in runs()[1]] == ["512", "128"]


def test_a_requeued_fine_tuning_keeps_the_width_that_it_began_with(pagnn):
    command = [*FIT, "--weights=pagnn", "--run.dir=run"]
    pagnn(*command, "--model.policy.width=32")
    pagnn(*command)
    assert len(runs()[1]) == 1


def test_report_ranks_the_methods_and_keeps_names_as_text(pagnn):
    for method in ("wmmse-outdated", "wmmse-perfect"):
        pagnn("test", f"--config=precoding/{method}", *SMALL, "--run.experiment=[red]it's[/x]")
    table = pagnn("report").out
    assert "[red]it's[/x]" in table
    assert table.index("wmmse-perfect") < table.index("wmmse-outdated")
    assert f"{runs()[1][0].data.metrics['test/sum_rate']:.2f} ± " in table


@pytest.mark.parametrize(
    "flags",
    [
        ["--trainer.fast_dev_run=true"],
        ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"],
    ],
)
def test_lightnings_own_ways_to_shorten_a_run(pagnn, flags):
    pagnn(*FIT, *flags, "--run.dir=run", "--then_test")
    assert read_saved("run/last.ckpt").record["step"] < 3


def test_weights_outside_their_range_are_warned_of(pagnn):
    said = pagnn("test", "--config=estimation/pagnn", "--weights=pagnn", *SMALL).err
    assert "pagnn was trained on antennas 128 (given 4)" in said
    assert "learning_rate" not in runs()[1][0].data.params


@pytest.mark.parametrize("flag", ["accumulate_grad_batches=2", "limit_train_batches=3"])
def test_progress_bar_counts_the_steps_of_the_whole_run(pagnn, flag):
    shown = ["--trainer.enable_progress_bar=true", f"--trainer.{flag}", "--run.dir=run"]
    assert " 4/4 " in pagnn(*FIT, *shown).out
    assert " 6/6 " in pagnn("fit", "--ckpt_path=run/last.ckpt", "--trainer.max_steps=6").out
