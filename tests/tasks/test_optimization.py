"""The built-in optimiser and schedule, a user's own, fine-tuning, and compiling."""

import json
import random
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.optim import SGD
from torch.optim.lr_scheduler import OneCycleLR, StepLR

from pagnn_lightning import InputError
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies import ComplexPAGNNEstimator, PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.tasks import PrecodingTask, WarmupDecay
from tests.helpers import (
    TINY,
    assert_same_weights,
    draw,
    mismatch,
    quiet_trainer,
    randomized,
    runs,
)
from tests.spies import Dropping, Witness

SIZES = {"antennas": 4, "users": 2, "batch_size": 4, "val_samples": 8}
WITNESSED = "--trainer.callbacks=tests.spies.Witness"
FIT = ["fit", "--config=precoding/pagnn", *TINY, "--model.policy.width=4"]


def fit(kind=PrecodingTask, *, policy=PAGNNPrecoder, added=(), resume=None, workers=0, **settings):
    torch.manual_seed(0)
    task, seen = kind(policy(width=16, layers=3)), Witness()
    trainer = quiet_trainer(callbacks=[seen, *added], **{"max_steps": 6} | settings)
    trainer.fit(task, PrecodingData(**SIZES, num_workers=workers), ckpt_path=resume)
    return seen


def with_optimizers(configure):
    return type("Own", (PrecodingTask,), {"configure_optimizers": configure})


@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_the_scheduler_gives_the_weights_of_setting_each_rate_by_hand(optimizer):
    class ByHand(PrecodingTask):
        def on_before_optimizer_step(self, optimizer):
            step = self.global_step
            for group in optimizer.param_groups:
                group["lr"] = 0.01 * min((step + 1) / (0.05 * 50), 1, (50 - step) / (0.7 * 50))

    ours, by_hand = (
        fit(lambda policy, kind=kind: kind(policy, optimizer=optimizer), max_steps=50)
        for kind in (PrecodingTask, ByHand)
    )
    assert isinstance(ours.trainer.lr_scheduler_configs[0].scheduler, WarmupDecay)
    torch.testing.assert_close(ours.task.state_dict(), by_hand.task.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("rate", [1e-3, 1e-6])
def test_a_subclasss_optimiser_keeps_its_rate(rate):
    assert fit(with_optimizers(lambda task: SGD(task.parameters(), rate))).rates == [rate] * 6


def test_a_subclasss_scheduler_replaces_the_built_in_one():
    def halving(interval):
        def configure(task):
            optimizer = PrecodingTask.configure_optimizers(task)
            return [optimizer], [{"scheduler": StepLR(optimizer, 2, 0.5), "interval": interval}]

        return with_optimizers(configure)

    assert fit(halving("step")).rates == [0.01, 0.01, 0.005, 0.005, 0.0025, 0.0025]
    assert fit(halving("epoch"), limit_train_batches=2).rates == [0.01] * 4 + [0.005] * 2
    with pytest.raises(InputError, match=r"StepLR.* counts epochs"):
        fit(halving("epoch"))


@pytest.mark.parametrize(("precision", "fused"), [("32-true", True), ("bf16-mixed", None)])
def test_adam_has_the_fastest_kernel_that_the_precision_allows(precision, fused, tmp_path):
    """With None for both, PyTorch picks its foreach kernels on a GPU."""
    fit(max_steps=2, precision="bf16-mixed" if fused else "32-true").trainer.save_checkpoint(
        tmp_path / "a"
    )
    for resume in (None, tmp_path / "a"):
        (optimizer,) = fit(
            precision=precision, gradient_clip_val=1, resume=resume
        ).trainer.optimizers
        assert [(group["fused"], group["foreach"]) for group in optimizer.param_groups] == [
            (fused, None)
        ]


def one_cycle(task):
    optimizer = SGD(task.parameters(), 0.1)
    scheduler = OneCycleLR(optimizer, 0.1, total_steps=task.total_steps)
    return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_steps": -1, "max_epochs": 3, "limit_train_batches": 2},
        {"max_steps": 6, "max_epochs": 3, "limit_train_batches": 3, "accumulate_grad_batches": 2},
        {
            "max_steps": -1,
            "max_epochs": 2,
            "limit_train_batches": 3,
            "workers": 1,
            "kind": with_optimizers(one_cycle),
        },
    ],
    ids=["steps", "epochs", "both", "workers"],
)
@pytest.mark.parametrize("when", ["step", "epoch"])
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_resume_from_any_checkpoint_has_the_same_samples_rates_and_dropout(
    settings, when, tmp_path
):
    def draws():
        return LambdaCallback(
            on_train_batch_start=lambda *_: others.append(random.random() + np.random.rand())
        )

    def keep():
        every = {"every_n_train_steps": 1} if when == "step" else {"save_on_train_epoch_end": True}
        return ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **every)

    others, settings = [], settings | {"policy": Dropping, "enable_checkpointing": True}
    whole = fit(added=[keep(), draws()], **settings)
    expected, paths = others.copy(), sorted(tmp_path.iterdir())
    assert len(whole.rates) == 6
    for path in paths[:4]:
        others.clear()
        rest = fit(added=[keep(), draws()], resume=path, **settings)
        step = read_saved(path).record["step"]
        assert rest.rates == whole.rates[step:]
        assert others == expected[len(expected) - len(others) :]
        torch.testing.assert_close(rest.task.state_dict(), whole.task.state_dict(), rtol=0, atol=0)


def test_the_flags_of_a_stock_lightning_cli(pagnn):
    adamw = ["--optimizer", "AdamW", "--optimizer.lr", "1e-3", "--optimizer.weight_decay=0.5"]
    halving = [
        "--lr_scheduler",
        "StepLR",
        "--lr_scheduler.step_size",
        "2",
        "--lr_scheduler.gamma=.5",
    ]
    expected = [
        (adamw, "AdamW", [1e-3] * 4),
        ([*adamw, *halving], "AdamW", [1e-3, 1e-3, 5e-4, 5e-4]),
        (halving, "Adam", [0.01, 0.01, 0.005, 0.005]),
        (
            ["--optimizer=SGD", "--model.learning_rate=0.7", "--lr_scheduler=WarmupDecay"],
            "SGD",
            [0.7, 0.7, 0.5, 0.25],
        ),
    ]
    for flags, name, rates in expected:
        pagnn(*FIT, WITNESSED, *flags)
        assert Witness.latest.rates == pytest.approx(rates)
        assert type(Witness.latest.trainer.optimizers[0]).__name__ == name
        params = runs()[1][-1].data.params
        assert (params["optimizer"].lower(), float(params["learning_rate"])) == (
            name.lower(),
            rates[0],
        )
        assert "warmup_fraction" not in params
    assert runs()[1][1].data.params["optimizer.weight_decay"] == "0.5"
    assert runs()[1][1].data.params["lr_scheduler.step_size"] == "2"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--optimizer=AdamW", "--model.optimizer=muon"], "--model.optimizer"),
        (["--lr_scheduler=ConstantLR", "--model.warmup_fraction=0.5"], "WarmupDecay"),
        (["--optimizer=AdamW", "--optimizer.eps=-1"], "epsilon"),
        (["--lr_scheduler=StepLR"], "step_size"),
    ],
)
def test_a_mistaken_optimiser_is_named_before_a_run_is_opened(pagnn, flags, cause):
    pagnn(*FIT, *flags, check=False).assert_refused(cause)
    assert not runs()[1]


def test_a_plateau_is_judged_at_each_validation_and_resumed_without_trust(pagnn, at_step):
    plateau = {
        "monitor": "val/sum_rate",
        "mode": "max",
        "patience": 0,
        "threshold": 99,
        "factor": 0.5,
    }
    command = [
        *FIT,
        "--trainer.max_steps=8",
        "--trainer.val_check_interval=2",
        "--optimizer=RMSprop",
    ]
    command += [
        "--lr_scheduler=ReduceLROnPlateau",
        *(f"--lr_scheduler.{k}={v}" for k, v in plateau.items()),
    ]
    pagnn(*command, WITNESSED, "--run.dir=straight")
    assert Witness.latest.rates == [0.01] * 4 + [0.005] * 2 + [0.0025] * 2
    at_step(4, lambda loss: (signal.raise_signal(signal.SIGTERM), loss)[1])
    assert "--trust" not in pagnn(*command, "--run.dir=run", check=False).err
    resume = ["fit", "--ckpt_path=run/last.ckpt"]
    for change in ("--optimizer.lr=1", "--optimizer=SGD", "--lr_scheduler.factor=0.1"):
        pagnn(*resume, change, check=False).assert_refused("--weights")
    pagnn(*resume)
    assert_same_weights("straight/last.ckpt", "run/last.ckpt")


def test_a_stored_scheduler_can_name_no_function(pagnn):
    pagnn(*FIT, "--lr_scheduler=ConstantLR", "--run.dir=run")
    checkpoint = torch.load("run/last.ckpt")
    trap = {
        "class_path": "torch.optim.lr_scheduler.LambdaLR",
        "init_args": {"lr_lambda": "os.abort"},
    }
    checkpoint["pagnn"]["config"]["lr_scheduler"] = trap
    torch.save(checkpoint, "trap.ckpt")
    pagnn("fit", "--ckpt_path=trap.ckpt", check=False).assert_refused("os.abort", "trust")


def test_a_resume_obeys_a_new_rate_and_refuses_another_optimiser(pagnn):
    pagnn(*FIT, "--run.dir=run")
    further = ["fit", "--ckpt_path=run/last.ckpt", "--trainer.max_steps=20"]
    pagnn(*further, WITNESSED, "--model.learning_rate=0.5")
    assert Witness.latest.rates[:2] == [0.5, 0.5]
    pagnn(*further, "--model.optimizer=muon", check=False).assert_refused("model.optimizer")


def test_the_starting_weights_compete_and_the_report_tells_the_rows_apart(pagnn):
    shipped = ["--config=precoding/pagnn", "--weights=pagnn", "--model.policy.width=32"]
    shipped += [
        "--data.val_samples=50",
        "--data.test_samples=50",
        "--trainer.enable_progress_bar=false",
    ]
    pagnn("test", *shipped)
    ruin = ["--trainer.max_steps=3", "--model.learning_rate=0.3", "--then_test"]
    assert "than the starting weights" in pagnn("fit", *shipped, *ruin).err
    client, (untouched, tuned) = runs()
    start, end = client.get_metric_history(tuned.info.run_id, "val/sum_rate")
    assert (start.step, end.step, tuned.data.tags["best_step"]) == (-1, 2, "0")
    assert start.value > 17 > 10 > end.value
    assert tuned.data.metrics["test/sum_rate"] == untouched.data.metrics["test/sum_rate"]
    assert tuned.info.run_name.endswith("fine-tuned")
    pagnn("report", "--output=.")
    header, _, *rows = Path("precoding.md").read_text().splitlines()[2:6]
    column = [cell.strip() for cell in header.split("|")].index("steps")
    assert sorted(row.split("|")[column].strip() for row in rows) == ["", "3"]


@pytest.mark.parametrize(
    ("config", "flags", "expected"),
    [
        ("precoding/pagnn", [], (1e-4, 0.2, 0)),
        ("precoding/pagnn", ["--data.users=4"], (1e-3, 0.2, 0)),
        ("precoding/pagnn", ["--data.source.clusters=1"], (1e-3, 0.2, 0)),
        ("precoding/pagnn", ["--model.init_args.learning_rate", "0.01"], (0.01, 0.2, 0)),
        ("precoding/pagnn", ["--config=mine.yaml"], (1e-4, 0.2, 0.5)),
        ("precoding/pagnn-shipped-wide", [], (0.0015, 0.01, 0)),
        ("precoding/adaptive", [], (0.005, 0.2, 0)),
        ("estimation/pagnn", [], (7e-5, 0.2, None)),
        ("estimation/pagnn", ["--data.source=Rayleigh"], (0.007, 0.2, None)),
    ],
)
def test_fine_tuning_has_its_own_defaults_and_obeys_what_is_stated(
    project, config, flags, expected
):
    Path("mine.yaml").write_text(
        json.dumps({"model": {"init_args": {"equal_power_fraction": 0.5}}})
    )
    weights = "adaptive" if "adaptive" in config else "pagnn"
    task = PagnnCLI("fit", [f"--config={config}", f"--weights={weights}", *flags]).model
    share = getattr(task, "equal_power_fraction", None)
    assert (task.learning_rate, task.warmup_fraction, share) == expected


def test_fine_tuning_goes_on_to_samples_that_the_weights_have_not_seen(pagnn):
    pagnn(*FIT, WITNESSED, "--run.dir=run")
    seen = Witness.latest.samples
    pagnn(*FIT, WITNESSED, "--weights=run/last.ckpt", "--data.batch_size=3")
    assert len({*seen, *Witness.latest.samples}) == 4 * 4 + 4 * 3


@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::DeprecationWarning:torch")
@pytest.mark.parametrize(
    "backend", ["eager", pytest.param("inductor", marks=pytest.mark.exhaustive)]
)
def test_a_compiled_pagnn_gives_the_same_decisions(backend):
    for kind in (PAGNNEstimator, PAGNNPrecoder, ComplexPAGNNEstimator):
        seen, policy = draw(kind.task, antennas=4, users=2).observation, kind(width=8, layers=2)
        policy(seen)
        with torch.no_grad():
            expected = randomized(policy).eval()(seen)
            assert mismatch(torch.compile(policy, backend=backend)(seen), expected) < 1e-5


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::DeprecationWarning:torch")
def test_a_compiled_task_trains_to_the_same_scores():
    def trained(wrap):
        torch.manual_seed(0)
        task = PrecodingTask(PAGNNPrecoder(width=4, layers=2))
        (trainer := quiet_trainer(max_steps=3)).fit(wrap(task), PrecodingData(**SIZES))
        return trainer.callback_metrics

    compiled = trained(lambda task: torch.compile(task, backend="aot_eager"))
    torch.testing.assert_close(compiled, trained(lambda task: task), rtol=1e-3, atol=0)
