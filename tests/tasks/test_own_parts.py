"""What users bring themselves: constraints, NumPy's numbers, complex weights and tasks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import pagnn_lightning
from pagnn_lightning import InputError
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.data import EstimationData, PrecodingData, Ranges, SalehValenzuela
from pagnn_lightning.policies import Estimator, PAGNNPrecoder, Policy, WienerPrecoder
from pagnn_lightning.radio import Constraint, TotalPower
from pagnn_lightning.tasks import EstimationTask, PrecodingTask, Quantity, Task
from tests.helpers import draw, quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
LINK = {"antennas": 8, "users": 2, "val_samples": 4, "test_samples": 6}


class ForThreeAxes(Constraint):
    def project(self, precoder):
        return precoder / precoder.norm(dim=(-2, -1), keepdim=True)


class HalfPower(Constraint):
    def project(self, precoder):
        return TotalPower().project(precoder) / 2**0.5


@pytest.mark.parametrize("band", [{}, {"subcarriers": 4}])
def test_a_constraint_that_exceeds_the_budget_is_refused_wherever_it_is_used(band):
    data, refusal = PrecodingData(**LINK, **band), r"ForThreeAxes.*budget is 1.*user, subcarrier\]"
    with pytest.raises(InputError, match=refusal):
        quiet_trainer().test(PrecodingTask(WienerPrecoder(), constraint=ForThreeAxes()), data)
    task = PrecodingTask(PAGNNPrecoder(width=4), constraint=ForThreeAxes())
    with pytest.raises(InputError, match=refusal):
        quiet_trainer(max_steps=1, limit_val_batches=0).fit(task, data)
    srs = draw("precoding", antennas=8, users=2, **band).observation.srs
    with pytest.raises(InputError, match=refusal):
        pagnn_lightning.precode(srs, 0.05, 10, "wiener", constraint=ForThreeAxes())


def test_a_task_that_amplifies_its_precoder_is_refused():
    class Amplified(PrecodingTask):
        def forward(self, observation):
            return 2 * super().forward(observation)

    with pytest.raises(InputError, match=r"Amplified\.forward gives a mean transmit power of 4"):
        quiet_trainer().test(Amplified(WienerPrecoder()), PrecodingData(**LINK))


@pytest.mark.parametrize("band", [{}, {"subcarriers": 4, "unused_subcarriers": [0]}])
@pytest.mark.parametrize(("constraint", "power"), [(None, 1), (HalfPower(), 0.5)])
def test_a_test_logs_the_transmit_power(constraint, power, band):
    task = PrecodingTask(WienerPrecoder(), constraint=constraint)
    (scores,) = quiet_trainer().test(task, PrecodingData(**LINK, **band), verbose=False)
    assert scores["test/transmit_power"] == pytest.approx(power, rel=1e-5)


def trained_with_numpy_numbers(path):
    task = PrecodingTask(PAGNNPrecoder(width=np.int64(4)), np.float32(0.01), np.float64(0.1))
    data = PrecodingData(
        **LINK | {"antennas": np.int64(8)},
        source=SalehValenzuela(clusters=np.int32(2)),
        user_weights=np.array([1.0, 2.0]),
        subcarriers=np.int64(4),
        unused_subcarriers=np.array([0, 1]),
        downlink_snr_db=np.linspace(0, 20, 3)[1],
        train_ranges=Ranges(uplink_snr_db=np.array([0.0, 9.0]), users=np.array([2, 2])),
    )
    (trainer := quiet_trainer(max_steps=np.int64(2))).fit(task, data)
    trainer.save_checkpoint(path)
    return task


def test_numpy_numbers_give_a_checkpoint_that_pytorchs_safe_loader_takes(pagnn):
    task = trained_with_numpy_numbers("a.ckpt")
    assert torch.load("a.ckpt", weights_only=True)["global_step"] == 2
    loaded = PrecodingTask.load_from_checkpoint("a.ckpt")
    torch.testing.assert_close(loaded.state_dict(), task.state_dict())
    assert "test/weighted_sum_rate" in pagnn("test", "--ckpt_path=a.ckpt").out


def test_numpy_numbers_in_an_older_checkpoint_are_read_as_plain_ones(pagnn):
    task = PrecodingTask(PAGNNPrecoder(width=4))
    (trainer := quiet_trainer(max_steps=2)).fit(task, PrecodingData(**LINK))
    trainer.save_checkpoint("old.ckpt")
    checkpoint = torch.load("old.ckpt")  # Release 0.1.0 left them in these two places.
    checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] = np.float64(0.01)
    checkpoint["pagnn"]["trained_range"]["antennas"] = [np.int64(8), np.dtype(">f4").type(8)]
    torch.save(checkpoint, "old.ckpt")

    low, high = read_saved("old.ckpt").record["trained_range"]["antennas"]
    assert (type(low), type(high), low, high) == (int, float, 8, 8)
    pagnn("fit", "--ckpt_path=old.ckpt", "--trainer.max_steps=3", "--run.dir=run")
    assert read_saved("run/last.ckpt").record["step"] == 3

    checkpoint["extra"] = np.array([print], dtype=object)
    torch.save(checkpoint, "objects.ckpt")
    with pytest.raises(InputError, match="could run code"):
        read_saved("objects.ckpt")


class ComplexFilter(Estimator):
    def __init__(self, antennas: int = 16, is_mixed: bool = False):
        super().__init__()
        self.filter = nn.Linear(antennas, antennas, bias=is_mixed, dtype=torch.cfloat)
        self.level = nn.Parameter(torch.ones(())) if is_mixed else 1

    def forward(self, observation):
        return self.level * self.filter(observation.srs.movedim(1, -1)).movedim(-1, 1)


@pytest.mark.parametrize(
    ("network", "optimizer", "settings"),
    [
        ({}, "adam", {}),
        ({"is_mixed": True}, "adam", {"precision": "bf16-mixed"}),
        ({}, "adam", {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"}),
        ({"is_mixed": True}, "muon", {}),
        ({"antennas": 8}, "muon", {}),
    ],
)
def test_complex_weights_learn_the_linear_filter_and_are_stored(
    pagnn, network, optimizer, settings
):
    task = EstimationTask(ComplexFilter(**network), 0.04, optimizer=optimizer)
    antennas = network.get("antennas", 16)
    data = EstimationData(antennas=antennas, uplink_snr_db=0, val_samples=4, test_samples=500)
    (trainer := quiet_trainer(max_steps=150, **settings)).fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    assert scores["test/mse"] < 0.55  # At 0 dB, halving the SRS gives 0.5, and LS gives 1.

    trainer.save_checkpoint("a.ckpt")
    read_saved("a.ckpt").export(path := Path("a.safetensors"), half=True)
    torch.testing.assert_close(read_saved(path).weights, task.policy.state_dict())
    seen = draw("estimation", antennas=antennas).observation
    estimate = pagnn_lightning.estimate(seen.srs, 0.1, task.policy, channel_power=1)
    torch.testing.assert_close(estimate, task.policy(seen).detach())


class Level(Policy):
    def __init__(self):
        super().__init__()
        self.gain, self.inputs = nn.Parameter(torch.ones(())), []

    def forward(self, observation):
        self.inputs.append(observation.srs)
        return self.gain * observation.srs.abs().square().mean((1, 3))


@pytest.mark.parametrize("calls_observe", [False, True])
def test_observe_is_applied_once_in_training_as_in_a_test(calls_observe):
    class Doubling(Task):
        quantities = {"level": Quantity("Level")}  # noqa: RUF012

        def observe(self, batch):
            raw.append(batch.observation.srs)
            return replace(super().observe(batch), srs=2 * batch.observation.srs)

        def scores(self, batch, decision):
            return {"level": (decision.mean(1),)}

        def loss(self, batch):
            return self(self.observe(batch) if calls_observe else batch.observation).mean()

    raw, task, data = [], Doubling(Level()), EstimationData(**LINK)
    (trainer := quiet_trainer(max_steps=2, limit_val_batches=0)).fit(task, data)
    trainer.test(task, data, verbose=False)
    assert len(raw) == 3
    torch.testing.assert_close(task.policy.inputs, [2 * srs for srs in raw])
