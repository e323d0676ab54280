"""A plain trainer does what the commands do, wherever the user has given nothing."""

import warnings

import pytest
import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import pagnn_lightning
from pagnn_lightning import InputError, OutOfRangeWarning
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.config_files import read_config
from pagnn_lightning.configurable import as_config
from pagnn_lightning.data import (
    EstimationData,
    MixedChannels,
    PrecodingData,
    Ranges,
    SimulatedRecording,
)
from pagnn_lightning.policies import (
    AdaptiveEstimator,
    ComplexPAGNNEstimator,
    ComplexPAGNNPrecoder,
    Estimator,
    LMMSEEstimator,
    LSEstimator,
    PAGNNEstimator,
    PAGNNPrecoder,
    SpectralPredictor,
    WidebandPAGNNEstimator,
    WidebandPAGNNPrecoder,
    WienerPrecoder,
)
from pagnn_lightning.policies.classical.precoders import RZFPrecoder
from pagnn_lightning.radio import ProportionalFairness
from pagnn_lightning.radio.band import SubcarrierLine
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.tasks import EstimationTask, PrecodingTask, from_config
from pagnn_lightning.tasks.defaults import LONG_RUN_STEPS
from tests.helpers import SMALL, TINY, draw, quiet_trainer, randomized, runs, sampled

SMALL_LINK = {"antennas": 4, "users": 2, "val_samples": 8, "test_samples": 9}


def score(task, data):
    (scores,) = quiet_trainer().test(task, data, verbose=False)
    return scores


def settled(task, data, steps=100):
    task.settle(data, steps, None)
    return task.settings()


def by_the_command(*flags):
    return PagnnCLI("fit", flags).resolved_config()


@pytest.mark.parametrize("seed", sampled(range(4)))
def test_fine_tuning_keeps_what_the_shipped_weights_have_learned(seed):
    task = PrecodingTask(pagnn_lightning.load("pagnn", task="precoding").train())
    data = PrecodingData(batch_size=8, val_samples=8, test_samples=100, seed=seed)
    before = score(task, data)["test/sum_rate"]
    quiet_trainer(max_steps=20).fit(task, data)
    assert score(task, data)["test/sum_rate"] > before - 0.1


@pytest.mark.parametrize("link", [{}, {"speed_kmh": 60}], ids=["familiar", "new"])
@pytest.mark.parametrize("name", ["precoding/pagnn", "precoding/adaptive", "estimation/pagnn"])
def test_fine_tuning_has_the_commands_settings(name, link):
    kind, _, method = name.partition("/")
    flags = [f"--data.{key}={value}" for key, value in link.items()]
    command = by_the_command(f"--config={name}", f"--weights={method}", *flags)["model"]
    policy = pagnn_lightning.load(method, task=kind)
    from_name, data = from_config(name, policy=policy, data=link)
    for task in (from_name, type(from_name)(policy)):
        assert settled(task, data).items() <= command["init_args"].items()
        assert task.warmup_fraction > type(task)(type(policy)()).warmup_fraction


def test_loaded_weights_are_put_into_training_mode():
    policy = pagnn_lightning.load("pagnn", task="precoding")
    quiet_trainer(max_steps=1).fit(PrecodingTask(policy), PrecodingData(**SMALL_LINK))
    assert all(part.training for part in policy.modules())


@pytest.mark.parametrize("kind", [EarlyStopping, ModelCheckpoint])
def test_a_callback_that_would_minimise_the_sum_rate_is_refused(kind, tmp_path):
    settings = {"val_check_interval": 1, "enable_checkpointing": True, "default_root_dir": tmp_path}
    trainer = quiet_trainer(max_steps=2, callbacks=kind(monitor="val/sum_rate"), **settings)
    with pytest.raises(InputError, match="lowest val/sum_rate"):
        trainer.fit(PrecodingTask(PAGNNPrecoder(width=4)), PrecodingData(**SMALL_LINK))


@pytest.mark.parametrize("weights", [None, [1.0, 3.0]])
def test_a_complex_precoder_sees_the_users_weights_if_the_data_has_any(weights):
    task = PrecodingTask(ComplexPAGNNPrecoder(width=2, user_layers=1))
    task.fit_to(PrecodingData(user_weights=weights, **SMALL_LINK))
    assert ("user_weights" in task.policy.uses) == bool(weights)
    assert as_config(task.policy)["init_args"]["sees_weights"] == bool(weights)


@pytest.mark.parametrize("kind", [PAGNNPrecoder, ComplexPAGNNPrecoder])
def test_a_precoder_knows_its_users_antennas_unless_it_is_told_otherwise(kind):
    for given, expected in (({}, 2), ({"user_antennas": 1}, 1)):
        task = PrecodingTask(kind(width=2, **given))
        task.fit_to(PrecodingData(user_antennas=2, **SMALL_LINK))
        assert task.policy.tied_users == (expected, 0)
    called = kind(width=2)
    called(draw("precoding", antennas=4, users=2, user_antennas=2).observation)
    assert called.tied_users == (2, 0)


def test_a_given_setting_is_obeyed_in_fine_tuning():
    policy = pagnn_lightning.load("pagnn", task="precoding")
    task = PrecodingTask(policy, learning_rate=0.01, equal_power_fraction=0.1)
    task.warmup_fraction = 0.3
    settings = settled(task, PrecodingData())
    expected = {"learning_rate": 0.01, "equal_power_fraction": 0.1, "warmup_fraction": 0.3}
    assert expected.items() <= settings.items()


def test_a_second_training_and_a_loaded_checkpoint_are_fine_tuned_from_the_first_rate(tmp_path):
    task, data = PrecodingTask(PAGNNPrecoder(width=4)), PrecodingData(**SMALL_LINK)
    rates = []
    for _ in range(3):
        (trainer := quiet_trainer(max_steps=2)).fit(task, data)
        trainer.save_checkpoint(tmp_path / "a.ckpt")
        loaded = PrecodingTask.load_from_checkpoint(tmp_path / "a.ckpt")
        assert loaded.settings() == task.settings()
        rates += [task.learning_rate, settled(loaded, data)["learning_rate"]]
    assert rates == pytest.approx([0.01] + 5 * [0.0001])
    given = PrecodingTask.load_from_checkpoint(tmp_path / "a.ckpt", learning_rate=0.5)
    assert settled(given, data)["learning_rate"] == 0.5


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using")
@pytest.mark.parametrize("is_fine_tuning", [False, True])
def test_a_resumed_training_keeps_the_settings_that_it_began_with(tmp_path, is_fine_tuning):
    task = PrecodingTask(ComplexPAGNNPrecoder(width=4, user_layers=1))
    if is_fine_tuning:
        quiet_trainer(max_steps=1).fit(task, PrecodingData(**SMALL_LINK))
    keep = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)
    data = PrecodingData(batch_size=3, **SMALL_LINK)
    quiet_trainer(max_steps=6, callbacks=keep, enable_checkpointing=True).fit(task, data)
    path = tmp_path / "step=3.ckpt"
    new = PrecodingTask(ComplexPAGNNPrecoder(width=4, user_layers=1))
    for resumed in (new, PrecodingTask.load_from_checkpoint(path)):
        quiet_trainer(max_steps=6).fit(resumed, PrecodingData(**SMALL_LINK), ckpt_path=path)
        torch.testing.assert_close(resumed.state_dict(), task.state_dict())


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using")
def test_a_resumed_training_keeps_its_optimizer_though_the_recipe_has_another(tmp_path):
    task = PrecodingTask(ComplexPAGNNPrecoder(width=4, user_layers=1), optimizer="adam")
    keep = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    trainer = quiet_trainer(max_steps=4, callbacks=keep, enable_checkpointing=True)
    trainer.fit(task, PrecodingData(**SMALL_LINK))
    resumed = PrecodingTask(ComplexPAGNNPrecoder(width=4, user_layers=1))
    assert resumed.optimizer_name == "muon"
    path = tmp_path / "step=2.ckpt"
    quiet_trainer(max_steps=4).fit(resumed, PrecodingData(**SMALL_LINK), ckpt_path=path)
    torch.testing.assert_close(resumed.state_dict(), task.state_dict())


def test_the_momentum_is_the_recipes_and_only_muons():
    def arguments(*flags):
        return by_the_command("--model=PrecodingTask", "--data=PrecodingData", *flags)["model"]

    chosen = arguments("--model.policy=ComplexPAGNNPrecoder")["init_args"]
    assert (chosen["optimizer"], chosen["momentum"]) == (
        "muon",
        ComplexPAGNNPrecoder.recipe.momentum,
    )
    task = PrecodingTask(ComplexPAGNNPrecoder(2, width=2), momentum=0.5)
    quiet_trainer(max_steps=1).fit(task, PrecodingData(**SMALL_LINK))
    assert task.trainer.optimizers[0].momentum == 0.5
    with pytest.raises(InputError, match="momentum is Muon's"):
        PrecodingTask(ComplexPAGNNPrecoder(), optimizer="adam", momentum=0.5)


class Loud(EstimationTask):
    """Its gradients are far above 1, and it notes their norm after the clipping."""

    def loss(self, batch):
        return 1e4 * super().loss(batch)

    def on_before_zero_grad(self, optimizer):
        if gradients := [w.grad for w in self.parameters() if w.grad is not None]:
            self.norm = float(torch.nn.utils.get_total_norm(gradients))


@pytest.mark.parametrize("limit", [None, 3, 0])
def test_gradients_are_clipped_at_one_unless_the_trainer_says_otherwise(limit):
    task = Loud(PAGNNEstimator(width=4))
    quiet_trainer(max_steps=2, gradient_clip_val=limit).fit(task, EstimationData(**SMALL_LINK))
    assert task.norm > 100 if limit == 0 else task.norm == pytest.approx(limit or 1, rel=1e-4)


def test_the_command_obeys_a_null_for_the_clipping(pagnn):
    for name, limit in (("null", "null"), ("zero", 0), ("tight", 1e-9)):
        flag = f"--trainer.gradient_clip_val={limit}"
        pagnn("fit", "--config=precoding/pagnn", *TINY, flag, f"--run.dir=run-{name}")
    null, zero, tight = (
        read_saved(f"run-{n}/last.ckpt").weights for n in ("null", "zero", "tight")
    )
    torch.testing.assert_close(null, zero, rtol=0, atol=0)
    assert any(not torch.equal(null[name], tight[name]) for name in null)


def test_a_fused_optimiser_is_clipped_in_mixed_precision():
    class Fused(Loud):
        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), fused=True)

    task = Fused(PAGNNEstimator(width=4))
    quiet_trainer(max_steps=2, precision="bf16-mixed").fit(task, EstimationData(**SMALL_LINK))
    assert task.norm == pytest.approx(1, rel=1e-4)


def test_a_test_outside_the_trained_range_warns():
    task = PrecodingTask(PAGNNPrecoder(width=4))
    quiet_trainer(max_steps=1).fit(task, PrecodingData(**SMALL_LINK))
    with warnings.catch_warnings(action="error", category=OutOfRangeWarning):
        score(task, PrecodingData(**SMALL_LINK))
    with pytest.warns(OutOfRangeWarning, match=r"users 2 \(given 3\)"):
        score(task, PrecodingData(**SMALL_LINK | {"users": 3}))
    shipped = PrecodingTask(pagnn_lightning.load("pagnn", task="precoding"))
    with pytest.warns(OutOfRangeWarning, match=r"antennas 16 \(given 4\)"):
        score(shipped, PrecodingData(**SMALL_LINK))


@pytest.mark.parametrize("sizes", [{}, {"subframes": 1}], ids=["unbuilt", "built"])
def test_pagnn_does_not_alias_on_its_default_array(sizes):
    policy = PAGNNEstimator(width=4, layers=2, **sizes)
    early = list(policy.parameters())
    with warnings.catch_warnings(action="error", category=OutOfRangeWarning):
        quiet_trainer(max_steps=1).fit(EstimationTask(policy), EstimationData(val_samples=1))
    assert as_config(policy)["init_args"]["directions"] == 4 * 128
    assert all(old is new for old, new in zip(early, policy.parameters(), strict=bool(sizes)))
    copy = PAGNNEstimator(1, width=4, layers=2)
    copy.load_state_dict(policy.state_dict())
    seen = draw("estimation").observation
    torch.testing.assert_close(copy(seen), policy(seen))


@pytest.mark.parametrize("kind", [WidebandPAGNNEstimator, WidebandPAGNNPrecoder])
def test_wideband_pagnn_has_no_weight_for_a_lag_that_only_a_wider_band_has(kind):
    policy = randomized(kind(1, width=4, layers=2))
    along = [part for name, part in policy.named_modules() if name.endswith(".aggregation")]
    assert along
    for attention in along:
        matrix = attention.matrix(SubcarrierLine(384)) - attention.bias[..., None] / 384
        assert matrix[:, 0, 96:].abs().max() < 1e-7 < matrix[:, 0, :8].abs().min()


@pytest.mark.parametrize("kind", [EstimationData, PrecodingData])
def test_a_link_by_its_name_is_the_configs_and_is_stored_written_out(kind):
    name = "estimation/wideband-ls" if kind is EstimationData else "precoding/wideband-wiener"
    data = kind(link="urban", subcarriers=24)
    expected = read_config(name)["data"]["init_args"] | {"subcarriers": 24}
    assert data.setting == kind(**expected).setting
    assert as_config(data) == as_config(kind(**expected))
    with pytest.raises(InputError, match=r"link must be one of cell, .*urban"):
        kind(link="rural")


def test_the_command_gives_another_source_its_own_defaults_and_not_the_papers():
    flags = ["--config=estimation/ls", "--data.source=MixedChannels"]
    assert PagnnCLI("test", flags).datamodule.source == MixedChannels()
    given = PagnnCLI("test", [*flags, "--data.source.clusters=2"]).datamodule.source
    assert given == MixedChannels(clusters=2)


def test_one_data_module_gives_each_policy_its_own_batch_unless_it_has_one():
    for given, expected in ((None, [8, 32]), (5, [5, 5])):
        data, sizes = PrecodingData(batch_size=given, **SMALL_LINK), []
        for policy in (ComplexPAGNNPrecoder(2, 2, user_layers=1), PAGNNPrecoder(2, width=4)):
            policy.register_forward_hook(lambda *call, to=sizes: to.append(len(call[-1])))
            quiet_trainer(max_steps=1, limit_val_batches=0).fit(PrecodingTask(policy), data)
        assert sizes == expected


def test_only_a_long_training_of_a_complex_precoder_with_adam_gets_a_decay():
    def decay(policy, optimizer="adam", **arguments):
        task = PrecodingTask(policy(), optimizer=optimizer, **arguments)
        return settled(task, PrecodingData(), LONG_RUN_STEPS)["weight_decay"]

    def recorded(*flags):
        config = by_the_command("--config=precoding/pagnn-complex-adam", *flags)
        return config["model"]["init_args"]["weight_decay"]

    assert decay(ComplexPAGNNPrecoder) == recorded("--trainer.max_steps=40000") > 0
    assert recorded("--trainer.max_epochs=100") > 0
    assert recorded() == recorded("--trainer.max_steps=40000", "--optimizer=SGD") == 0
    assert decay(PAGNNPrecoder) == decay(ComplexPAGNNPrecoder, optimizer="muon") == 0
    assert decay(ComplexPAGNNPrecoder, weight_decay=0) == 0
    with pytest.raises(InputError, match="Muon has a decay of its own"):
        decay(ComplexPAGNNPrecoder, optimizer="muon", weight_decay=0.1)


def test_the_decay_is_that_of_adamw():
    class Idle(PrecodingTask):
        def loss(self, batch):
            return 0 * super().loss(batch)

    settings = {"warmup_fraction": 0, "optimizer": "adam", "weight_decay": 0.5}
    task = Idle(ComplexPAGNNPrecoder(2, width=2), 0.1, **settings)
    before = task.policy.state_dict()
    expected = {name: (1 - 0.1 * 0.5) * weight for name, weight in before.items()}
    quiet_trainer(max_steps=1).fit(task, PrecodingData(**SMALL_LINK))
    torch.testing.assert_close(task.policy.state_dict(), expected)


def test_the_loss_is_logarithmic_over_a_range_of_snrs_alone():
    def is_logarithmic(policy, ranges, **arguments):
        data = EstimationData(train_ranges=ranges)
        return settled(EstimationTask(policy(), **arguments), data)["log_loss"]

    snrs = Ranges(uplink_snr_db=(-10, 30))
    assert is_logarithmic(ComplexPAGNNEstimator, snrs)
    assert not is_logarithmic(ComplexPAGNNEstimator, snrs, log_loss=False)
    assert not is_logarithmic(ComplexPAGNNEstimator, Ranges(antennas=(8, 16)))
    assert not is_logarithmic(AdaptiveEstimator, snrs)  # Its own loss is a logarithm already.
    config = by_the_command("--config=estimation/pagnn", "--data.train_ranges.uplink_snr_db=[0,9]")
    assert config["model"]["init_args"]["log_loss"] is True


def test_the_command_validates_a_small_set_every_few_passes_unless_it_is_told_otherwise():
    def interval(*flags):
        return by_the_command("--config=estimation/pagnn", *flags)["trainer"]["val_check_interval"]

    assert interval() == interval("--data.train_samples=100000") == 500
    assert interval("--data.train_samples=640") == 3 * 640 // 32
    assert interval("--data.train_samples=640", "--trainer.accumulate_grad_batches=2") == 30
    assert interval("--data.train_samples=640", "--trainer.val_check_interval=500") == 500


class Table(Estimator):
    """A dense filter that starts as LS. It has far more weights than four samples can fix."""

    def __init__(self):
        super().__init__()
        self.change = torch.nn.Parameter(torch.zeros(16, 16))

    def forward(self, observation):
        srs = observation.srs
        return srs + torch.einsum("mn,snkt->smkt", self.change.to(srs), srs)


class Validations(Callback):
    def __init__(self):
        self.errors = []

    def on_validation_end(self, trainer, task):
        if not trainer.sanity_checking:
            self.errors.append(float(trainer.callback_metrics["val/mse"]))


def test_a_plain_trainer_ends_on_the_best_weights_of_a_small_set():
    def fit(**settings):
        task, seen = EstimationTask(Table(), 0.001), Validations()
        data = EstimationData(antennas=16, train_samples=4, batch_size=4, val_samples=200)
        quiet_trainer(max_steps=55, callbacks=seen, **settings).fit(task, data)
        return quiet_trainer().validate(task, data, verbose=False)[0]["val/mse"], seen.errors

    kept, errors = fit()
    assert len(errors) == 6
    assert kept == pytest.approx(min(errors))
    assert kept < errors[-1]
    assert fit(val_check_interval=55)[0] == pytest.approx(errors[-1])


class NoTruth(SimulatedRecording):
    def is_recording(self, split):
        return True


@pytest.mark.parametrize(
    ("make_task", "nothing", "link"),
    [
        (EstimationTask, LSEstimator, {}),
        (EstimationTask, LSEstimator, {"subcarriers": 24, "comb": 2}),
        (EstimationTask, LSEstimator, {"subframes": 2, "horizon": 1}),
        (EstimationTask, LSEstimator, {"source": NoTruth()}),
        (PrecodingTask, RZFPrecoder, {}),
        (PrecodingTask, RZFPrecoder, {"subcarriers": 24, "hops": 2, "subcarrier_group": 6}),
        (PrecodingTask, RZFPrecoder, {"user_antennas": 2, "streams": 1}),
        (PrecodingTask, RZFPrecoder, {"source": NoTruth()}),
        (lambda policy: PrecodingTask(policy, objective=ProportionalFairness()), RZFPrecoder, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignores the objective")
def test_the_baseline_is_the_score_of_the_method_that_does_nothing(make_task, nothing, link):
    is_estimation = nothing is LSEstimator
    data = (EstimationData if is_estimation else PrecodingData)(**SMALL_LINK | link)
    plain, rival = (
        make_task(nothing()),
        make_task((LMMSEEstimator if is_estimation else WienerPrecoder)()),
    )
    own, others = score(plain, data), score(rival, data)
    name = plain.monitor.removeprefix("val/")
    for ending in ("", "_stderr"):
        expected = pytest.approx(own[f"test/{name}{ending}"], rel=1e-4)
        assert others[f"test/baseline_{name}{ending}"] == expected
    assert not plain.baseline.is_ahead


@pytest.mark.parametrize("kind", ["estimation", "precoding"])
def test_a_summary_says_so_if_the_model_is_behind_doing_nothing(pagnn, kind):
    still = ["--data.speed_kmh=0", "--data.test_samples=100"]
    untrained = ["--trainer.max_steps=1", "--model.learning_rate=1e-9", "--then_test"]
    behind = pagnn("fit", f"--config={kind}/pagnn", *TINY, *still, *untrained).out
    rival = "lmmse" if kind == "estimation" else "wiener"
    ahead = pagnn("test", f"--config={kind}/{rival}", *SMALL, *still).out
    assert all("test/baseline_" in summary for summary in (behind, ahead))
    assert "is behind" in behind
    assert "is behind" not in ahead
    assert all(any("baseline" in key for key in run.data.metrics) for run in runs()[1])


def test_lightnings_own_summary_says_so_too(capsys):
    quiet_trainer().test(EstimationTask(PAGNNEstimator(width=4)), EstimationData(**SMALL_LINK))
    assert "is behind LS" in capsys.readouterr().out


def test_the_spectral_network_is_given_the_speed_in_a_third_of_its_batches_at_any_speed():
    def given(policy, speed_kmh):
        seed_everything(0)
        seen = draw("estimation", 1, antennas=4, speed_kmh=speed_kmh, subcarriers=12).observation
        return [bool(policy._largest_shifts(seen).min() >= 0) for _ in range(300)]

    policy = SpectralPredictor()
    for speed_kmh in (0, 3, 30, 31):
        assert sum(given(policy, speed_kmh)) == pytest.approx(100, abs=25)  # Three deviations.
    assert given(policy, 30) == given(policy, 30)
    assert not any(given(policy.eval(), 30))


def test_the_spectral_network_is_trained_with_and_without_the_array_on_one_link():
    class Witness(SpectralPredictor):
        def learn(self, srs, mask, lines, *others):
            shapes.append(tuple(lines.shape))
            return super().learn(srs, mask, lines, *others)

    shapes, policy = [], Witness(width=4, layers=0, line_width=2, rounds=1)
    seen = draw("estimation", 1, antennas=4, subcarriers=12, subframes=3, horizon=1).observation
    for _ in range(30):
        policy(seen)
    assert 0 < shapes.count((4, 1)) < shapes.count((1, 4))


def test_a_config_by_its_name_brings_its_length_and_only_shipped_ones_are_taken(tmp_path):
    task, _ = from_config("precoding/pagnn-shipped")
    assert task.usual_steps == read_config("precoding/pagnn-shipped")["trainer"]["max_steps"]
    (tmp_path / "own.yaml").write_text("model: {}")
    for name in (str(tmp_path / "own.yaml"), "hardware/gpu"):
        with pytest.raises(InputError, match="no shipped config of a method"):
            from_config(name)
