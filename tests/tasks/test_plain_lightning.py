"""The library with Lightning's own trainer and logger, and no CLI."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import MLFlowLogger

import pagnn_lightning
from pagnn_lightning import InputError, OutOfRangeWarning
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.config_files import read_config
from pagnn_lightning.configurable import instantiate
from pagnn_lightning.data import EstimationData, PrecodingData, Ranges, Rayleigh
from pagnn_lightning.policies import Estimator, LMMSEEstimator, PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.radio import sum_rate
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from pagnn_lightning.tasks.trainer_checks import check_ranks
from tests.helpers import TINY, assert_same_weights, draw, mismatch, quiet_trainer, runs

SIZES = {"antennas": 4, "users": 2, "batch_size": 4, "val_samples": 8, "test_samples": 9}


class Spy(Callback):
    def __init__(self):
        self.samples, self.rates = [], []

    def on_train_batch_end(self, trainer, task, outputs, batch, index):
        self.samples += batch.observation.srs[:, 0, 0, 0].tolist()

    def on_before_optimizer_step(self, trainer, task, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_the_defaults_train_and_the_checkpoint_works_everywhere(pagnn, monkeypatch):
    monkeypatch.setattr(PrecodingTask, "default_steps", 3)
    task, data = PrecodingTask(PAGNNPrecoder()), PrecodingData(val_samples=8, test_samples=9)
    trainer = Trainer()
    trainer.fit(task, data)
    assert trainer.global_step == 3
    (scores,), (precoder,) = trainer.test(task, data), trainer.predict(task, data)
    (batch,) = data.test_dataloader()
    rate = float(sum_rate(batch.truth.channel, precoder, 0.1).mean())
    assert rate == pytest.approx(scores["test/sum_rate"])

    trainer.save_checkpoint("mine.ckpt")
    trainer.save_checkpoint("light.ckpt", weights_only=True)
    seen = batch.observation
    for path in ("mine.ckpt", "light.ckpt", trainer.checkpoint_callback.best_model_path):
        loaded = PrecodingTask.load_from_checkpoint(path)
        torch.testing.assert_close(loaded.eval()(seen), precoder)
        torch.testing.assert_close(pagnn_lightning.load(path)(seen), precoder)
    for model in ("mine.ckpt", task.policy):
        applied = pagnn_lightning.precode(seen.srs, seen.noise_power, 10, model, channel_power=1)
        assert mismatch(applied, precoder) < 1e-5
    pagnn("test", "--ckpt_path=mine.ckpt")
    assert runs()[1][0].data.metrics["test/sum_rate"] == pytest.approx(rate)
    pagnn("fit", "--ckpt_path=mine.ckpt", "--trainer.max_steps=5", "--run.dir=further")
    assert read_saved("further/last.ckpt").record["step"] == 5


@pytest.mark.parametrize("name", ["precoding/pagnn", "estimation/pagnn", "estimation/dual-cnn"])
def test_it_gives_the_weights_and_the_record_that_the_cli_gives(pagnn, name):
    pagnn("fit", "--config", name, *TINY, "--run.dir=run")
    config = read_config(name)
    config["data"]["init_args"] |= SIZES
    torch.manual_seed(0)
    task, data = instantiate(config["model"]), instantiate(config["data"])
    trainer = quiet_trainer(max_steps=4, gradient_clip_val=1)
    trainer.fit(task, data)
    trainer.save_checkpoint("plain.ckpt")
    assert_same_weights("plain.ckpt", "run/last.ckpt")
    plain, cli = read_saved("plain.ckpt").record, read_saved("run/last.ckpt").record
    assert plain.pop("config").items() <= cli["config"].items()
    assert plain.items() <= cli.items()


@pytest.mark.filterwarnings("ignore:pagnn was trained on")
def test_lightnings_mlflow_logger_gets_parameters_and_metrics(project, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")  # The logger sets it, and this undoes that.
    logger = MLFlowLogger(tracking_uri=Store.locate().address, artifact_location="artifacts")
    task, trainer = PrecodingTask(PAGNNPrecoder()), quiet_trainer(max_steps=2, logger=logger)
    trainer.fit(task, PrecodingData(**SIZES))
    trainer.test(task, PrecodingData(**SIZES | {"users": 3}), verbose=False)
    (run,) = runs("mlruns")[1]
    assert [run.data.params[key] for key in ("method", "users", "policy.subframes")] == [
        "pagnn",
        "2",
        "2",
    ]
    assert {"val/sum_rate", "test/sum_rate", "test/sum_rate_stderr"} <= run.data.metrics.keys()


@pytest.mark.parametrize("as_loader", [False, True])
@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_epochs_bring_fresh_samples_under_one_schedule(as_loader, workers):
    spy, data = Spy(), EstimationData(**SIZES, num_workers=workers)
    task = EstimationTask(PAGNNEstimator(width=2), learning_rate=0.7, warmup_fraction=0.2)
    trainer = quiet_trainer(max_epochs=2, limit_train_batches=5, callbacks=spy)
    trainer.fit(task, data.train_dataloader() if as_loader else data)
    assert len(set(spy.samples)) == 2 * 5 * 4
    assert spy.rates == pytest.approx([0.35, 0.7, 0.7, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1])
    assert task.record["trained_range"]["antennas"] == [4, 4]


def test_an_epoch_of_a_frozen_set_is_one_pass():
    spy, data = Spy(), EstimationData(**SIZES, train_samples=12)
    quiet_trainer(max_epochs=2, callbacks=spy).fit(EstimationTask(PAGNNEstimator()), data)
    assert (len(spy.samples), len(set(spy.samples))) == (24, 12)


def test_a_loader_needs_no_trainer_and_a_policy_is_built_by_its_first_call():
    loader, policy = PrecodingData(**SIZES, subframes=3).train_dataloader(), PAGNNPrecoder()
    assert "not built until the data gives subframes" in repr(policy)
    first, second = next(iter(loader)), next(iter(loader))
    assert policy(first.observation).shape == (4, 4, 2)
    assert policy.subframes == 3
    assert not torch.equal(first.observation.srs, second.observation.srs)


@pytest.mark.parametrize("workers", [0, 1])
def test_every_batch_has_its_sources_prior(workers):
    data = EstimationData(**SIZES, source=Rayleigh(), num_workers=workers)
    (batch,) = data.test_dataloader()
    torch.testing.assert_close(LMMSEEstimator()(batch.observation), batch.observation.srs / 1.1)


def test_auto_has_enough_directions_for_the_largest_array_in_training():
    task = EstimationTask(PAGNNEstimator(width=2, directions="auto"))
    task.fit_to(EstimationData(antennas=16, train_ranges=Ranges(antennas=(8, 256))))
    assert task.policy.gnn[0].over_antennas.directions == 1024


@pytest.mark.parametrize("as_loader", [False, True])
def test_the_other_tasks_data_is_refused_though_the_shapes_broadcast(as_loader):
    data = PrecodingData(antennas=2, users=2, test_samples=2)
    with pytest.raises(InputError, match="model is for estimation"):
        quiet_trainer().test(
            EstimationTask(LMMSEEstimator()), data.test_dataloader() if as_loader else data
        )
    with pytest.raises(InputError, match="PAGNNPrecoder is not a policy for estimation"):
        EstimationTask(PAGNNPrecoder())


def test_training_without_end_is_refused():
    with pytest.raises(InputError, match="max_steps or max_epochs"):
        quiet_trainer(max_epochs=-1).fit(EstimationTask(PAGNNEstimator()), EstimationData(**SIZES))


class Scaled(Estimator):
    def __init__(self, activation=None):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, observation):
        return self.scale * observation.srs


def saved(policy, path):
    trainer = quiet_trainer(max_steps=2)
    trainer.fit(EstimationTask(policy, learning_rate=0.1), EstimationData(**SIZES))
    trainer.save_checkpoint(path)
    return path


def test_a_class_of_ones_own_needs_trust(tmp_path):
    path = saved(policy := Scaled(), tmp_path / "a.ckpt")
    with pytest.raises(InputError, match=r"names .*Scaled.*trust=True"):
        EstimationTask.load_from_checkpoint(path)
    task = EstimationTask.load_from_checkpoint(path, trust=True, warmup_fraction=0.5)
    assert (task.policy.scale, task.learning_rate, task.warmup_fraction) == (policy.scale, 0.1, 0.5)
    with pytest.raises(InputError, match="trained for estimation, not for precoding"):
        PrecodingTask.load_from_checkpoint(path, trust=True)


@pytest.mark.filterwarnings("ignore:The checkpoint was trained with")
def test_an_argument_that_cannot_be_stored_is_named_and_a_given_policy_serves(tmp_path):
    path = saved(policy := Scaled(torch.nn.ReLU()), tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="given a ReLU, which a checkpoint can't store"):
        pagnn_lightning.load(path, trust=True)
    assert EstimationTask.load_from_checkpoint(path, policy=Scaled()).policy.scale == policy.scale
    path = saved(policy := PAGNNEstimator(), tmp_path / "b.ckpt")
    given = EstimationTask.load_from_checkpoint(path, policy=PAGNNEstimator())
    torch.testing.assert_close(given.policy.state_dict(), policy.state_dict())


def test_a_strangers_hyperparameters_run_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("trap.py").write_text("open('imported', 'w').close()\ndef build(*_): ...")
    checkpoint = torch.load(saved(PAGNNEstimator(), "a.ckpt"), weights_only=True)
    torch.save(checkpoint | {"hyper_parameters": {"_instantiator": "trap.build"}}, "a.ckpt")
    EstimationTask.load_from_checkpoint("a.ckpt")
    checkpoint["pagnn"]["config"]["model"]["init_args"]["learning_rate"] = {"class_path": "trap.X"}
    torch.save(checkpoint, "a.ckpt")
    with pytest.raises(InputError, match=r"trap\.X"):
        EstimationTask.load_from_checkpoint("a.ckpt")
    assert not Path("imported").exists()


@pytest.mark.parametrize("array", ["ula", "upa"])
@pytest.mark.parametrize("task", ["estimation", "precoding"])
@pytest.mark.parametrize("name", ["adaptive", "pagnn"])
def test_load_gives_a_module_of_ones_own(name, task, array):
    seen, policy = (
        draw(task, array=array).observation,
        pagnn_lightning.load(name, task, array=array),
    )
    options = {"array": array, "channel_power": 1}
    if task == "precoding":  # The module is told the shift, which the function would measure.
        options["max_doppler_hz"] = seen.doppler / seen.subframe_s
    call = pagnn_lightning.estimate if task == "estimation" else pagnn_lightning.precode
    arguments = (seen.srs, seen.noise_power, *[10] * (task == "precoding"), name)
    with torch.no_grad():
        expected = policy.decide(seen)
    for weight in policy.parameters():
        weight.data.zero_()
    assert mismatch(call(*arguments, **options), expected) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["adaptive"], "give the task"), (["ls", "beams"], "not beams"), (["x"], "Unknown model")],
)
def test_load_names_a_mistake(arguments, cause):
    with pytest.raises(InputError, match=cause):
        pagnn_lightning.load(*arguments)


def test_weights_are_never_dropped_or_left_out_for_want_of_a_size():
    class Wrapper(Scaled):
        def __init__(self):
            super().__init__()
            self.inner = PAGNNEstimator()

    with pytest.raises(InputError, match="PAGNNEstimator is inside a policy; give its subframes"):
        quiet_trainer(max_steps=1).fit(EstimationTask(Wrapper()), EstimationData(**SIZES))
    with pytest.raises(InputError, match="needs its subframes"):
        PAGNNEstimator().load_state_dict(PAGNNEstimator(1).state_dict(), strict=False)


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_loader_never_repeats_samples_for_an_earlier_trainers_sake(tmp_path):
    spy, data, task = Spy(), EstimationData(**SIZES), EstimationTask(PAGNNEstimator())
    (first := quiet_trainer(max_steps=2)).fit(task, data)
    first.save_checkpoint(tmp_path / "a.ckpt")
    quiet_trainer(max_steps=6, callbacks=spy).fit(task, data.train_dataloader())
    assert len(set(spy.samples)) == 6 * 4
    with pytest.raises(InputError, match="resume with the data module"):
        quiet_trainer(max_steps=6).fit(task, data.train_dataloader(), ckpt_path=tmp_path / "a.ckpt")


@pytest.mark.filterwarnings("ignore:pagnn was trained on")
def test_a_checkpoint_keeps_its_record_and_names_a_setting_that_differs(tmp_path):
    path = saved(PAGNNEstimator(gain=0.5), tmp_path / "a.ckpt")
    trainer, other = quiet_trainer(), EstimationData(**SIZES | {"antennas": 8})
    with pytest.warns(OutOfRangeWarning, match="trained with gain = 0.5"):
        trainer.test(EstimationTask(PAGNNEstimator()), other, path, verbose=False)
    trainer.save_checkpoint(tmp_path / "b.ckpt")
    assert read_saved(tmp_path / "b.ckpt").record["trained_range"]["antennas"] == [4, 4]


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_an_interrupted_test_leaves_no_trace_and_training_can_follow_a_test():
    class Interrupt(Callback):
        def on_test_batch_end(self, *_):
            raise RuntimeError

    task, data = EstimationTask(Scaled()), EstimationData(test_samples=50, val_samples=8)
    with pytest.raises(RuntimeError):
        quiet_trainer(callbacks=Interrupt()).test(task, EstimationData(uplink_snr_db=-10))
    (scores,) = quiet_trainer().test(task, data, verbose=False)
    assert scores["test/mse"] == pytest.approx(0.1, rel=0.1)
    quiet_trainer(max_steps=1).fit(task, data)
    assert task.policy.scale != 1


class WithItsOwnPolicy(EstimationTask):
    def __init__(self, width=4):
        super().__init__(PAGNNEstimator(1, width))
        self.save_hyperparameters()


def test_a_task_that_builds_its_own_policy_loads_as_in_lightning(tmp_path):
    trainer, task = quiet_trainer(max_steps=1), WithItsOwnPolicy(6)
    trainer.fit(task, EstimationData(**SIZES))
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    for policy in (WithItsOwnPolicy.load_from_checkpoint(path).policy, pagnn_lightning.load(path)):
        torch.testing.assert_close(policy.state_dict(), task.policy.state_dict())


def test_a_data_set_in_an_argument_stays_out_of_the_checkpoint(tmp_path):
    for values in (np.ones(10**5), np.ones(9, complex)):
        stored = read_saved(saved(Scaled(values), tmp_path / "a.ckpt")).policy_config
        assert list(stored["init_args"]["activation"]) == ["unstored"]


def test_ranks_that_slurm_has_not_started_are_missed():
    """Lightning itself would train on one device, with a share of the batch."""
    variables = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_JOB_NAME": "mine"}
    variables |= {"SLURM_NODEID": "0", "SLURM_LOCALID": "0"}
    with mock.patch.dict(os.environ, variables), pytest.raises(InputError, match="per-node=4"):
        check_ranks(Trainer(accelerator="cpu", devices=4, logger=False))
