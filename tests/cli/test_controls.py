"""Each argument of `Trainer` and each of Lightning's callbacks is obeyed, or refused with a reason.

A case is a function named after its control, and the first test finds any that has none.
"""

import inspect
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.tuner import Tuner

from pagnn_lightning import InputError
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.policies import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from tests.helpers import SMALL, quiet_trainer, runs
from tests.spies import CountingIO, Unfreeze, Witness

NETWORK = ["--config=precoding/pagnn", *SMALL, "--data.batch_size=4", "--model.policy.width=4"]
NETWORK += ["--model.policy.layers=2"]
MANY = ["--data.antennas=64", "--data.users=8", "--data.val_samples=96", "--data.test_samples=96"]
SIZES = {"antennas": 4, "users": 2, "batch_size": 4, "val_samples": 8, "test_samples": 9}
CASES = {}


def case(*names):
    return lambda check: CASES.update(dict.fromkeys(names or [check.__name__], check))


@dataclass
class Done:
    said: str
    seen: Witness
    run: object

    def history(self, key):
        return runs()[0].get_metric_history(self.run.info.run_id, key)

    def steps_of(self, key):
        return [point.step for point in self.history(key)]


class Controls:
    """Runs a command with a witness, a callback if one is given, and `--trainer.KEY=VALUE`."""

    def __init__(self, pagnn):
        self.pagnn = pagnn

    def __call__(self, *flags, command="fit", callback=None, check=True, **trainer):
        listed = [{"class_path": "tests.spies.Witness"}]
        if callback:
            name, arguments = callback if isinstance(callback, tuple) else (callback, {})
            path = name if "." in name else f"lightning.pytorch.callbacks.{name}"
            listed.append({"class_path": path, "init_args": arguments})
        trainer = ({} if "max_epochs" in trainer else {"max_steps": 4}) | trainer
        given = [f"--trainer.{key}={_text(value)}" for key, value in trainer.items()]
        method = NETWORK if command == "fit" else ["--config=precoding/rzf-perfect", *SMALL]
        arguments = [command, *method, f"--trainer.callbacks={json.dumps(listed)}", *flags, *given]
        outcome = self.pagnn(*arguments, check=check)
        if not check:
            return outcome
        return Done(outcome.out + outcome.err, Witness.latest, runs()[1][-1])

    def refuses(self, *words, flags=(), **options):
        before = len(runs()[1])
        self(*flags, check=False, **options).assert_refused(*words)
        assert len(runs()[1]) == before


def _text(value):
    return value if isinstance(value, str) else json.dumps(value)


def in_python(*added, task=None, data=None, **settings):
    task = task or PrecodingTask(PAGNNPrecoder(width=4, layers=2))
    trainer = quiet_trainer(callbacks=[witness := Witness(), *added], **settings)
    trainer.fit(task, data or PrecodingData(**SIZES))
    return witness


def test_every_control_has_a_case():
    arguments = list(inspect.signature(Trainer).parameters)
    assert sorted(CASES) == sorted([*arguments, *callbacks.__all__])


# The trainer's arguments.


@case()
def accelerator(run):
    assert run(accelerator="cpu").seen.trainer.strategy.root_device.type == "cpu"
    run.refuses("torch_xla", accelerator="tpu")


@case("strategy", "devices", "num_nodes", "use_distributed_sampler", "sync_batchnorm")
def ranks(run):
    """tests/cluster/test_ranks.py starts real ones. Only a GPU can synchronise batch norm."""
    run.refuses("ddp", strategy="ddp_spawn")
    run.refuses("torchrun", num_nodes=2)
    run.refuses("--trainer.devices 1", command="predict", devices=2)
    run.refuses("GPU", devices=2, sync_batchnorm=True)


@case()
def precision(run):
    whole, mixed = run(), run(precision="bf16-mixed")
    assert mixed.run.data.params["precision"] == "bf16-mixed"
    assert not torch.equal(whole.seen.gradients[0], mixed.seen.gradients[0])
    run.refuses("complex", precision="64-true")


@case()
def logger(run):
    csv = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "logs"}}
    assert "val/sum_rate" in run(logger=csv).run.data.metrics
    assert "val/sum_rate" in next(Path("logs").rglob("metrics.csv")).read_text()
    assert not run(logger=False).run.data.metrics


@case("callbacks", "Callback")
def own_callback(run):
    assert "A callback of my own speaks." in run(callback="tests.spies.Chatty").said


@case()
def fast_dev_run(run):
    done = run("--run.dir=run", fast_dev_run=2)
    assert (len(done.seen.rates), done.run.data.params["steps"]) == (2, "2")
    assert not done.run.data.metrics
    assert not Path("run/best.ckpt").exists()


@case()
def max_epochs(run):
    done = run("--data.train_samples=12", max_epochs=3)
    assert (len(done.seen.samples), len(set(done.seen.samples))) == (36, 12)
    assert (done.seen.validated, done.run.data.params["steps"]) == ([3, 6, 9], "9")
    assert done.seen.rates[-1] == pytest.approx(0.01 / (0.7 * 9))
    assert len(run("--data.train_samples=12", max_epochs=2, max_steps=100).seen.rates) == 6
    run.refuses("nothing to train", max_epochs=0)


@case()
def max_steps(run):
    assert len(run("--data.train_samples=12", max_epochs=3, max_steps=5).seen.rates) == 5
    run.refuses("nothing to train", max_steps=0)


@case()
def min_epochs(run):
    at_once = {"max_time": "00:00:00:00", "max_epochs": 9, "limit_train_batches": 2}
    assert len(run(min_epochs=3, **at_once).seen.rates) == 6
    run.refuses("min_epochs", "max_epochs", min_epochs=3)


@case("max_time", "min_steps")
def at_least(run):
    done = run(max_time="00:00:00:00", min_steps=3, max_steps=9)
    assert (len(done.seen.rates), done.seen.validated) == (3, [3])
    assert done.run.data.tags["changed.steps"] == "3"
    assert "Time limit reached" in done.said
    assert run(min_steps=9).seen.validated == [4]


@case()
def limit_train_batches(run):
    done = run(max_epochs=2, limit_train_batches=3)
    assert (len(set(done.seen.samples)), done.seen.validated) == (24, [3, 6])
    assert (
        len(run("--data.train_samples=16", max_epochs=1, limit_train_batches=0.5).seen.rates) == 2
    )
    run.refuses("nothing to train", limit_train_batches=0)


@case()
def limit_val_batches(run):
    counts = [run(*MANY, limit_val_batches=n).seen.batches.count("validate") for n in (1.0, 2, 0)]
    assert counts == [3, 2, 0]


@case()
def limit_test_batches(run):
    done = run(*MANY, command="test", limit_test_batches=2)
    assert (done.seen.batches, done.run.data.params["limit_test_batches"]) == (["test"] * 2, "2")


@case()
def limit_predict_batches(run):
    run(*MANY, "--output=some.npy", command="predict", limit_predict_batches=2)
    assert np.load("some.npy").shape == (64, 64, 8)


@case()
def overfit_batches(run):
    samples = run(overfit_batches=2, max_steps=6).seen.samples
    assert (len(samples), len(set(samples))) == (24, 8)


@case()
def val_check_interval(run):
    assert run(val_check_interval=2, accumulate_grad_batches=3).seen.validated == [2, 4]
    assert run(val_check_interval=0.25).seen.validated == [1, 2, 3, 4]
    assert run(val_check_interval="00:00:00:00").seen.validated == [1, 2, 3, 4]
    across_epochs = run(val_check_interval=3, limit_train_batches=2, max_steps=7)
    assert across_epochs.seen.validated == [3, 6, 7]
    uneven = run(val_check_interval=1, limit_train_batches=4, accumulate_grad_batches=3)
    assert (uneven.seen.validated, uneven.steps_of("val/sum_rate")) == ([1, 2, 3, 4], [0, 1, 2, 3])


@case()
def check_val_every_n_epoch(run):
    done = run(max_epochs=5, limit_train_batches=2, check_val_every_n_epoch=2)
    assert done.seen.validated == [4, 8, 10]
    run.refuses("check_val_every_n_epoch", "max_epochs", check_val_every_n_epoch=2)


@case()
def num_sanity_val_steps(run):
    done = run(num_sanity_val_steps=1)
    assert (done.seen.validated, done.steps_of("val/sum_rate")) == (["sanity", 4], [3])


@case()
def log_every_n_steps(run):
    assert run(log_every_n_steps=2).steps_of("train/loss") == [1, 3]


@case()
def enable_checkpointing(run):
    done = run("--run.dir=run", "--then_test", enable_checkpointing=False)
    assert "test/sum_rate" in done.run.data.metrics
    assert not list(Path().rglob("*.ckpt"))


@case("enable_progress_bar", "ProgressBar")
def progress_bar(run):
    assert " 4/4 " in run(enable_progress_bar=True).said
    assert "4/4" not in run().said
    run.refuses("enable_progress_bar=False", callback="TQDMProgressBar")


@case()
def enable_model_summary(run):
    assert "Trainable params" in run(enable_model_summary=True).said


@case()
def accumulate_grad_batches(run):
    done = run(accumulate_grad_batches=3)
    assert (len(set(done.seen.samples)), len(done.seen.rates)) == (48, 4)
    assert done.run.data.params["accumulate_grad_batches"] == "3"


@case("gradient_clip_val", "gradient_clip_algorithm")
def clipping(run):
    by_norm = run(gradient_clip_val=1e-3).seen.gradients[-1]
    by_value = run(gradient_clip_val=1e-3, gradient_clip_algorithm="value").seen.gradients[-1]
    assert float(by_norm.norm()) == pytest.approx(1e-3, rel=1e-3)
    assert float(by_value.abs().max()) == pytest.approx(1e-3)
    assert by_value.norm() > 2e-3


@case()
def deterministic(run):
    try:
        assert run(deterministic=True).seen.modes["deterministic"]
    finally:
        torch.use_deterministic_algorithms(False)


@case()
def benchmark(run):
    with torch.backends.cudnn.flags(benchmark=False):
        run(benchmark=True)
        assert torch.backends.cudnn.benchmark


@case()
def inference_mode(run):
    modes = [run(command="test", inference_mode=on).seen.modes["inference"] for on in (True, False)]
    assert modes == [True, False]


@case()
def profiler(run):
    assert re.search(r"FIT Profiler Report.*run_training_batch", run(profiler="simple").said, re.S)
    to_file = {"class_path": "lightning.pytorch.profilers.SimpleProfiler"}
    run("--run.dir=run", profiler=to_file | {"init_args": {"filename": "times"}})
    assert "run_training_batch" in Path("run/fit-times.txt").read_text()


@case()
def detect_anomaly(run):
    assert run(detect_anomaly=True).seen.modes["anomaly"]


@case()
def barebones(run):
    run.refuses("barebones", "Python", barebones=True)
    with pytest.warns(UserWarning, match="barebones"):
        assert len(in_python(barebones=True, max_steps=3).rates) == 3


@case()
def plugins(run):
    CountingIO.saves = 0
    run(plugins="tests.spies.CountingIO")
    assert CountingIO.saves == 2


@case()
def reload_dataloaders_every_n_epochs(run):
    done = run(max_epochs=4, limit_train_batches=2, reload_dataloaders_every_n_epochs=2)
    assert (len(set(map(id, done.seen.loaders))), len(set(done.seen.samples))) == (2, 32)
    run.refuses("reload_dataloaders_every_n_epochs", reload_dataloaders_every_n_epochs=2)


@case()
def default_root_dir(run):
    run(default_root_dir="scratch")
    assert len(list(Path("scratch/precoding").glob("*/*.ckpt"))) == 2


@case()
def enable_autolog_hparams(run):
    assert not run(enable_autolog_hparams=False).run.data.params


@case()
def model_registry(run):
    run.refuses("pagnn export --register", model_registry="mine")


# The callbacks.


@case("BaseFinetuning", "BackboneFinetuning")
def unfreezing(run):
    done = run(callback="tests.spies.Unfreeze", max_epochs=2, limit_train_batches=2)
    (callback,) = (each for each in done.seen.trainer.callbacks if isinstance(each, Unfreeze))
    assert callback.was_frozen
    first, added = (group["initial_lr"] for group in done.seen.trainer.optimizers[0].param_groups)
    assert added < first / 10
    assert not torch.equal(callback.first, done.seen.task.policy.gnn[0].combine.weight)
    run.refuses("Unfreeze", "max_epochs", callback="tests.spies.Unfreeze")
    run.refuses("backbone", callback="BackboneFinetuning", max_epochs=1)


@case()
def BasePredictionWriter(run):
    writer = ("tests.spies.KeepPredictions", {"write_interval": "epoch"})
    run("--output=decisions.npy", command="predict", callback=writer)
    np.testing.assert_array_equal(torch.load("predictions.pt"), np.load("decisions.npy"))


@case()
def BatchSizeFinder(run):
    run.refuses("--data.batch_size", callback="BatchSizeFinder")
    seen = in_python(callbacks.BatchSizeFinder(max_trials=3), max_steps=5, val_check_interval=5)
    assert (len(set(seen.samples)), len(seen.rates)) == (5 * 8, 5)
    assert seen.task.record["config"]["data"]["init_args"]["batch_size"] == 8


@case("Checkpoint", "ModelCheckpoint")
def more_checkpoints(run):
    every = {"every_n_train_steps": 2, "save_top_k": -1, "filename": "{step}", "save_last": True}
    run("--run.dir=run", callback=("ModelCheckpoint", every))
    steps = {str(path): read_saved(path).record["step"] for path in Path("run").rglob("*.ckpt")}
    theirs = {"step=2": 2, "step=4": 4, "last": 4}
    ours = {"run/best.ckpt": 4, "run/last.ckpt": 4}
    assert steps == {f"run/checkpoints/{name}.ckpt": step for name, step in theirs.items()} | ours
    assert sorted(path.name for path in Path().iterdir()) == ["mlruns", "run"]
    said = run(
        callback=(
            "ModelCheckpoint",
            {"dirpath": "kept", "monitor": "val/sum_rate", "mode": "max", "verbose": True},
        )
    ).said
    assert str(next(Path("kept").iterdir())) in said
    run.refuses("another dirpath", callback=("ModelCheckpoint", {"dirpath": "run"}))
    run.refuses("max_epochs", callback=("ModelCheckpoint", {"every_n_epochs": 2}))


@case()
def DeviceStatsMonitor(run):
    pytest.importorskip("psutil")
    metrics = run(callback="DeviceStatsMonitor", log_every_n_steps=1).run.data.metrics
    assert "DeviceStatsMonitor.on_train_batch_end/cpu_percent" in metrics


@case()
def EarlyStopping(run):
    never_better = {"monitor": "val/sum_rate", "mode": "max", "min_delta": 99, "patience": 2}
    stopping = {"callback": ("EarlyStopping", never_better | {"verbose": True}), "max_steps": 50}
    with pytest.warns(UserWarning, match="ended at step 3 of 50, before the learning rate"):
        done = run("--model.equal_power_fraction=0", val_check_interval=1, **stopping)
    assert "did not improve in the last 2 records" in done.said
    with pytest.warns(UserWarning, match="step 7 of 50"):  # Five steps have equal powers.
        run(val_check_interval=1, **stopping)
    misnamed = run(callback=("EarlyStopping", {"monitor": "val/loss"}), check=False)
    misnamed.assert_refused("val/loss", "val/sum_rate")
    with pytest.raises(InputError, match="val_check_interval"):
        in_python(callbacks.EarlyStopping(**never_better), max_steps=9)


@case()
def GradientAccumulationScheduler(run):
    doubling = ("GradientAccumulationScheduler", {"scheduling": {1: 2}})
    done = run(callback=doubling, max_epochs=2, limit_train_batches=4)
    assert (len(set(done.seen.samples)), done.seen.validated) == (32, [4, 6])
    assert done.seen.rates[-1] == pytest.approx(0.01 / (0.7 * 6))
    run.refuses("GradientAccumulationScheduler", "max_epochs", callback=doubling)


@case()
def LambdaCallback(run):
    run(callback=("LambdaCallback", {"on_train_end": "tests.spies.leave_a_note"}))
    assert Path("note.txt").read_text() == "4"


@case()
def LearningRateFinder(run):
    run.refuses("--model.learning_rate", callback="LearningRateFinder")
    finder = callbacks.LearningRateFinder(min_lr=1e-4, num_training_steps=20)
    seen = in_python(finder, max_steps=30, val_check_interval=25)
    assert len(finder.optimal_lr.results["lr"]) == 20  # Though the loss is negative.
    found = finder.optimal_lr.suggestion()
    assert (seen.rates[0], max(seen.rates)) == (pytest.approx(found / 1.5), found)
    assert seen.task.record["config"]["model"]["init_args"]["learning_rate"] == found
    assert len(set(seen.samples)) == 30 * 4


@case()
def LearningRateMonitor(run):
    done = run(callback="LearningRateMonitor", log_every_n_steps=1)
    assert [point.value for point in done.history("lr-Adam")] == done.seen.rates
    assert len(set(done.seen.rates)) == 3
    run.refuses("max_epochs", callback=("LearningRateMonitor", {"logging_interval": "epoch"}))


@case()
def ModelPruning(run):
    run.refuses("Python", callback=("ModelPruning", {"pruning_fn": "l1_unstructured"}))
    halving = callbacks.ModelPruning("l1_unstructured", use_lottery_ticket_hypothesis=False)
    task = EstimationTask(PAGNNEstimator(width=8, batch_norm=False))
    in_python(halving, task=task, data=EstimationData(**SIZES), max_epochs=2, limit_train_batches=2)
    weights = torch.cat([weight.flatten() for weight in task.parameters()])
    assert float((weights == 0).float().mean()) == pytest.approx(0.75, abs=0.01)


@case("ModelSummary", "RichModelSummary")
def summaries(run):
    for name in ("ModelSummary", "RichModelSummary"):
        assert "policy.gnn" in run(callback=(name, {"max_depth": 2})).said


@case()
def OnExceptionCheckpoint(run):
    run.refuses("last.ckpt", callback=("OnExceptionCheckpoint", {"dirpath": "."}))
    fail = callbacks.LambdaCallback(on_validation_start=lambda *_: 1 / 0)
    settings = {"max_steps": 4, "val_check_interval": 3, "enable_checkpointing": True}
    with pytest.warns(UserWarning, match="ckpt_path"), pytest.raises(ZeroDivisionError):
        in_python(fail, callbacks.OnExceptionCheckpoint("."), num_sanity_val_steps=0, **settings)
    assert read_saved("on_exception.ckpt").record["step"] == 3


@case("RichProgressBar", "TQDMProgressBar")
def bars(run):
    for name in ("RichProgressBar", "TQDMProgressBar"):
        assert re.search(r"Epoch 0.*4/4", run(callback=name, enable_progress_bar=True).said)


@case()
def SpikeDetection(run):
    nervous = {"callback": ("SpikeDetection", {"rtol": 1e-6}), "max_steps": 40}
    run("--run.dir=spiked", check=False, **nervous).assert_refused("spike detected")
    assert json.loads(Path("spiked/skip_batches.json").read_text())
    calm = ("SpikeDetection", {"rtol": 1e6})
    run("--run.dir=calm", callback=calm)
    assert len(run("--run.dir=calm", callback=calm, max_steps=6).seen.rates) == 2


@case()
def StochasticWeightAveraging(run):
    run.refuses("WeightAveraging here", callback=("StochasticWeightAveraging", {"swa_lrs": 0.1}))
    at_each_start = []
    note = callbacks.LambdaCallback(
        on_train_epoch_start=lambda _, task: at_each_start.append(_first_weight(task))
    )
    averaging = callbacks.StochasticWeightAveraging(0.1, swa_epoch_start=2, annealing_epochs=1)
    with pytest.warns(UserWarning, match="every epoch"):
        seen = in_python(note, averaging, max_epochs=4, limit_train_batches=2)
    assert seen.rates[4:8] == pytest.approx([0.1] * 4)
    torch.testing.assert_close(_first_weight(seen.task), sum(at_each_start[1:4]) / 3)
    with pytest.raises(InputError, match="max_epochs"):
        in_python(callbacks.StochasticWeightAveraging(0.1, 2), max_steps=4)


@case()
def ThroughputMonitor(run):
    monitor = ("ThroughputMonitor", {"batch_size_fn": "tests.spies.samples_in"})
    with pytest.warns(UserWarning, match="flops_per_batch"):
        assert run(callback=monitor, log_every_n_steps=2).run.data.metrics["train/samples"] == 16


@case()
def Timer(run):
    timer = ("Timer", {"duration": "00:00:00:00"})
    assert len(run(callback=timer, min_steps=3).seen.rates) == 3
    run.refuses("Timer", "max_epochs", callback=("Timer", {"interval": "epoch"}))


@case("WeightAveraging", "EMAWeightAveraging")
def averaging(run):
    each_step = {"every_n_train_steps": 1, "save_top_k": -1, "dirpath": "steps"}
    run(callback=("ModelCheckpoint", each_step))
    name = "gnn.0.combine.weight"
    weights = [read_saved(path).weights[name] for path in sorted(Path("steps").iterdir())]
    shares = {
        "WeightAveraging": ({}, [2, 2, 2, 2]),
        "EMAWeightAveraging": ({"decay": 0.5}, [1, 1, 2, 4]),
    }
    for kind, (arguments, eighths) in shares.items():
        done = run(f"--run.dir={kind}", callback=(kind, arguments))
        expected = sum(weight * share / 8 for weight, share in zip(weights, eighths, strict=True))
        torch.testing.assert_close(read_saved(f"{kind}/best.ckpt").weights[name], expected)
        run.pagnn("validate", f"--ckpt_path={kind}/best.ckpt")
        assert runs()[1][-1].data.metrics["val/sum_rate"] == done.run.data.metrics["val/sum_rate"]
    # The policy is built only when it meets the data, and has to be by the time that it is copied.
    seen = in_python(average := callbacks.WeightAveraging(), max_steps=2)
    assert torch.equal(_first_weight(average._average_model), _first_weight(seen.task))


def _first_weight(module):
    return next(module.parameters()).detach().clone()


@pytest.mark.filterwarnings("ignore:Training ended at step")
@pytest.mark.parametrize("check", dict.fromkeys(CASES.values()), ids=lambda check: check.__name__)
def test_it_is_obeyed_or_refused(pagnn, check):
    check(Controls(pagnn))


def test_the_tuner_finds_a_rate_that_trains_and_the_run_records_it(tmp_path):
    def trained(rate=None):
        torch.manual_seed(0)
        task = EstimationTask(PAGNNEstimator(width=8, layers=3, batch_norm=False), rate or 1e-6)
        data = EstimationData(antennas=16, val_samples=200)
        trainer = quiet_trainer(max_steps=100, gradient_clip_val=1, default_root_dir=tmp_path)
        if not rate:
            Tuner(trainer).lr_find(task, data)
        trainer.fit(task, data)
        return task, float(trainer.callback_metrics["val/mse"])

    task, error = trained()
    assert 1e-3 < task.learning_rate < 0.3
    assert task.record["config"]["model"]["init_args"]["learning_rate"] == task.learning_rate
    assert error == trained(task.learning_rate)[1] < 0.15
