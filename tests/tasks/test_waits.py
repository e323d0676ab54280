"""An ordinary training step never makes the host wait for the device."""

import sys

import pytest
import torch
from lightning.pytorch import Trainer

from benchmarks.learning_rates import searched_configs
from pagnn_lightning.config_files import read_config
from pagnn_lightning.runs.watchdog import CHECK_STEPS
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import TINY, first_of_each_policy, sampled
from tests.waits import Counted


def path_of(name):
    """Configs that differ in numbers alone run the same operations."""
    policy = read_config(name)["model"]["init_args"]["policy"]
    switches = {
        k: v
        for k, v in policy.get("init_args", {}).items()
        if type(v) not in (int, float) or k == "lag_window"
    }
    return repr([policy["class_path"], switches])


NARROWBAND = [*{path_of(n): n for n in searched_configs() if "wideband" not in n}.values()]
OTHERS = [
    ["--config=precoding/pagnn", "--model.optimizer=muon"],
    ["--config=precoding/pagnn", "--data.num_workers=1"],
    ["--config=precoding/pagnn", "--data.source=Rayleigh", "--data.array=upa"],
    ["--config=estimation/pagnn", "--data.antennas=256"],  # Attention by FFT.
    ["--config=estimation/adaptive-shipped"],  # With new sizes on each step.
    ["--config=precoding/adaptive-shipped"],
    ["--config=estimation/wideband-pagnn", "--data.array=upa:1x2x2", "--data.comb=2"],
    ["--config=precoding/wideband-pagnn", "--data.array=upa:1x2x2", "--data.comb=2"],
]
BAND = ["--data.array=upa:1x2x2", "--data.comb=2"]
COMPLEX_PAGNN = [
    ["--config=precoding/pagnn-complex-shipped"],  # With Muon, and new sizes on each step.
    ["--config=precoding/wideband-pagnn-complex", *BAND],
    ["--config=precoding/pagnn-complex", "--data.user_antennas=2", "--data.user_weights=[1,2]"],
    ["--config=estimation/wideband-pagnn-complex-shipped", *BAND],
    ["--config=estimation/pagnn-complex", "--data.array=[[0,0,0],[0,.4,0],[0,1,.3],[0,2,0]]"],
]


@pytest.fixture
def waits(pagnn, monkeypatch):
    """What each step of `pagnn fit` waits for, counted from 1."""
    optimizers = sys.modules["torch.optim.optimizer"]
    monkeypatch.setattr(optimizers, "_get_fused_kernels_supported_devices", lambda: ["meta"])
    monkeypatch.setattr(Trainer, "_teardown", lambda _: None)  # It would fetch the weights back.

    def count(*arguments, steps):
        counter = [
            "--trainer.callbacks=tests.waits.CountWaits",
            f"--trainer.callbacks.steps={steps}",
        ]
        on_device = [
            '--trainer.strategy={"class_path": "tests.waits.StandIn"}',
            "--trainer.max_steps=100",
        ]
        with pytest.raises(Counted) as counted:
            pagnn("fit", arguments[0], *TINY, *arguments[1:], *on_device, *counter)
        return counted.value.args[0]

    return count


@pytest.mark.parametrize("name", first_of_each_policy(NARROWBAND))
def test_an_ordinary_step_waits_for_nothing(waits, name):
    assert waits(f"--config={name}", steps=2)[2] == []


@pytest.mark.slow
@pytest.mark.parametrize("arguments", sampled(OTHERS, every=4), ids=" ".join)
def test_no_option_makes_it_wait(waits, arguments):
    assert waits(*arguments, steps=2)[2] == []


@pytest.mark.parametrize("link", ["hybrid", "ris", "cell-free"])
def test_a_step_with_fewer_pilots_waits_for_nothing(waits, link):
    assert waits(f"--config=precoding/{link}-pagnn-complex", steps=2)[2] == []


@pytest.mark.parametrize("arguments", sampled(COMPLEX_PAGNN, every=2), ids=" ".join)
def test_complex_pagnn_waits_for_nothing(waits, arguments):
    assert waits(*arguments, "--model.policy.layers=1", steps=2)[2] == []


def test_only_the_steps_that_check_or_log_wait(waits):
    found = waits("--config=precoding/pagnn", "--trainer.log_every_n_steps=7", steps=11)
    assert [step for step in range(2, 12) if found[step]] == [CHECK_STEPS, 7, 2 * CHECK_STEPS]


@pytest.mark.parametrize(
    "mistake",
    [float, lambda loss: torch.ones(2).to(loss), lambda loss: loss.new_tensor([1, 2])],
)
def test_a_wait_is_noticed(waits, monkeypatch, mistake):
    loss = PrecodingTask.loss

    def careless(task, batch):
        mistake((value := loss(task, batch)).detach())
        return value

    monkeypatch.setattr(PrecodingTask, "loss", careless)
    assert len(waits("--config=precoding/pagnn", steps=2)[2]) == 1
