import math
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from pagnn_lightning import InputError
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.policies import (
    AdaptiveEstimator,
    AdaptivePrecoder,
    ComplexPAGNNPrecoder,
    Estimator,
    LSEstimator,
    PAGNNEstimator,
    PAGNNPrecoder,
    Precoder,
)
from pagnn_lightning.policies.observation import Recorded
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.radio import sum_rate
from pagnn_lightning.radio.measures import power
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from pagnn_lightning.tasks.muon import SmallMatrixMuon, muon
from tests.helpers import draw, mismatch, quiet_trainer


def scores_around_a_training(task, data, steps, metric):
    trainer = quiet_trainer(max_steps=steps, limit_val_batches=0, gradient_clip_val=1)
    before = trainer.test(task, datamodule=data, verbose=False)[0][metric]
    trainer.fit(task, datamodule=data)
    return before, trainer.test(task, datamodule=data, verbose=False)[0][metric]


@pytest.mark.parametrize(
    ("policy", "mse"),
    [(lambda: PAGNNEstimator(1, 16), 0.08), (lambda: AdaptiveEstimator(1, 16), 0.04)],
)
def test_a_short_training_beats_lmmse(policy, mse):
    task, data = EstimationTask(policy()), EstimationData(antennas=32, test_samples=300)
    untrained, trained = scores_around_a_training(task, data, 100, "test/mse")
    assert trained < mse < untrained  # LMMSE has 0.088.


@pytest.mark.parametrize(
    ("policy", "rate"),
    [
        (lambda: PAGNNPrecoder(2, 16, 3), 8),
        pytest.param(lambda: AdaptivePrecoder(1, 16), 10.7, marks=pytest.mark.exhaustive),
    ],
)
def test_a_short_training_beats_outdated_wmmse(policy, rate):
    data = PrecodingData(antennas=8, users=4, batch_size=16, test_samples=300)
    untrained, trained = scores_around_a_training(
        PrecodingTask(policy()), data, 500, "test/sum_rate"
    )
    assert untrained < rate < trained  # Outdated WMMSE has 7.4.


def test_learning_rate_warms_up_holds_and_decays():
    rates = []

    class Spy(Callback):
        def on_before_optimizer_step(self, trainer, *_):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    task = EstimationTask(PAGNNEstimator(1, 2, 1), learning_rate=0.7, warmup_fraction=0.2)
    trainer = quiet_trainer(max_steps=10, limit_val_batches=0, callbacks=Spy())
    trainer.fit(task, datamodule=EstimationData(antennas=4))
    assert rates == pytest.approx([0.35, 0.7, 0.7, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1])


def test_only_a_bound_sees_the_truth():
    class Cheat(Estimator):
        def forward(self, observation):
            return observation.truth

    task = EstimationTask(Cheat())
    assert task.policy(task.observe(draw("estimation"))) is None


def test_a_precoder_cannot_exceed_the_power_budget():
    class Loud(Precoder):
        def forward(self, observation):
            return 100 * observation.srs[..., -1]

    precoder = PrecodingTask(Loud())(draw("precoding").observation)
    torch.testing.assert_close(power(precoder).sum((1, 2)), torch.ones(3))


def test_a_wrong_shape_is_named_rather_than_broadcast():
    class Flat(Estimator):
        def forward(self, observation):
            return observation.srs[..., 0]

    with pytest.raises(InputError, match=r"Flat must return .* \[3, 128, 1, 1\]"):
        EstimationTask(Flat())(draw("estimation").observation)


def test_losses_are_least_at_the_true_error_variance():
    error = 0.5 * torch.randn(4000, 3, 1, 1, dtype=torch.cfloat)
    variances = torch.tensor([0.2, 0.25, 0.3])
    estimates = [Estimate(0 * error, v.expand(4000, 1, 1, 1)).loss(error) for v in variances]
    covariances = [(v * torch.eye(3)).cfloat().expand(4000, 1, 3, 3) for v in variances]
    predictions = [Prediction(0 * error, c).loss(error, 0.1) for c in covariances]
    assert torch.stack(estimates).argmin() == torch.stack(predictions).argmin() == 1


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize(
    ("network", "shapes"),
    [
        (lambda: PAGNNPrecoder(width=16, layers=3), {(16, 16), (16, 36), (16, 48)}),
        (lambda: ComplexPAGNNPrecoder(width=4, layers=1, user_layers=1), {(16, 4, 2), (8, 32)}),
    ],
)
def test_muon_trains_and_resumes_as_if_never_stopped(tmp_path, network, shapes):
    def fit(**settings):
        torch.manual_seed(0)
        task = PrecodingTask(network(), optimizer="muon")
        keep = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=30, save_top_k=-1)
        trainer = quiet_trainer(max_steps=60, callbacks=keep, enable_checkpointing=True)
        data = PrecodingData(antennas=8, users=4, batch_size=16, val_samples=200)
        trainer.fit(task, data, **settings)
        matrices = trainer.optimizers[0].param_groups[0]["params"]
        assert {tuple(matrix.shape) for matrix in matrices} >= shapes
        return task.state_dict(), trainer.callback_metrics["val/sum_rate"]

    weights, rate = fit()
    assert rate > 5  # Untrained, it has about 1.5.
    torch.testing.assert_close(fit(ckpt_path=tmp_path / "step=30.ckpt")[0], weights, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(12, 20), (20, 12)])
def test_muon_on_small_matrices_steps_as_pytorchs_does(shape):
    ours, theirs, turned = (torch.zeros(*shape, *more) for more in ([], [], [2]))
    own = SmallMatrixMuon([ours, turned], 0.01)
    pytorchs = torch.optim.Muon([theirs], 0.01, 0.03, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(shape)
        turned.grad = torch.view_as_real(ours.grad * (0.6 + 0.8j))
        own.step(), pytorchs.step()
    assert mismatch(ours, theirs) < 0.03  # PyTorch's works in bfloat16.
    assert mismatch(torch.view_as_complex(turned), ours * (0.6 + 0.8j)) < 1e-4


def test_muon_says_so_if_it_has_nothing_to_update():
    with pytest.warns(UserWarning, match="Adam updates all"):
        muon(torch.nn.Linear(4, 4), 0.01, (0.9, 0.99))


def test_the_log_loss_weighs_every_snr_alike():
    """LS has the noise power as its MSE, so 20 dB more SNR takes log 100 off the loss."""
    task = EstimationTask(LSEstimator(), log_loss=True)
    low, high = (task.loss(draw("estimation", 20, uplink_snr_db=snr)) for snr in (0, 20))
    assert float(low - high) == pytest.approx(math.log(100), abs=0.01)
    with pytest.raises(InputError, match="log_loss"):
        EstimationTask(AdaptiveEstimator(), log_loss=True)


class Lopsided(Precoder):
    def __init__(self):
        super().__init__()
        self.amplitudes = torch.nn.Parameter(torch.tensor([1.0, 0.1]))

    def forward(self, observation):
        return observation.srs[..., -1] * self.amplitudes


def test_users_have_equal_power_in_the_first_steps_and_only_then():
    gradients = []

    class Spy(Callback):
        def on_before_optimizer_step(self, trainer, task, _):
            gradients.append(float(task.policy.amplitudes.grad.abs().max()))

    trainer = quiet_trainer(max_steps=6, limit_val_batches=0, callbacks=Spy())
    trainer.fit(PrecodingTask(Lopsided(), equal_power_fraction=0.5), PrecodingData(users=2))
    assert max(gradients[:3]) < 1e-4 < 1e-2 < min(gradients[3:])


def test_a_recordings_own_noise_is_taken_out_of_the_downlinks():
    task, batch = PrecodingTask(Lopsided(), equal_power_fraction=0), draw("precoding", users=2)
    quiet_trainer(max_steps=1, limit_val_batches=0).fit(task, PrecodingData(users=2))
    channel, precoder = batch.truth.channel, task(batch.observation)
    loss = task.loss(replace(batch, truth=Recorded(channel)))
    torch.testing.assert_close(-loss, sum_rate(channel, precoder, 0.1 - 0.05).mean())
