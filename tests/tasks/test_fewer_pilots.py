"""Hybrid arrays and FDD end to end: the benchmark, learned pilots, checkpoints and refusals."""

import shlex
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch

import pagnn_lightning
from pagnn_lightning import InputError
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.data import EstimationData, PrecodingData, SalehValenzuela
from pagnn_lightning.policies import LMMSEEstimator, PerfectRZFBound, WMMSEPrecoder
from pagnn_lightning.radio import AnalogCombining, DownlinkPilots, sum_rate
from pagnn_lightning.radio.devices import tensors_in
from pagnn_lightning.radio.measures import power
from pagnn_lightning.tasks import EstimationTask, from_config
from tests.helpers import (
    assert_same_weights,
    mismatch,
    quiet_trainer,
    randomized,
    runs,
)

CONFIGS = [name for name in shipped_configs() if "/hybrid-" in name or "/fdd-" in name]
NETWORKS = ["precoding/hybrid-pagnn-complex", "precoding/fdd-pagnn-complex"]
SIZES = {"antennas": 16, "val_samples": 8, "test_samples": 9, "batch_size": 2}
SMALL = [f"--data.{key}={value}" for key, value in SIZES.items()]
SMALL += ["--data.sounding.pilots=6", "--trainer.enable_progress_bar=false"]


def first_batch(data):
    return next(iter(data.test_dataloader()))


@pytest.mark.parametrize(("users", "sector", "published"), [(2, 30, 15.32), (6, 60, 34.57)])
def test_the_channel_is_that_of_the_published_benchmark(users, sector, published):
    source = SalehValenzuela(rays=1, angle_spread_deg=0, azimuth_range_deg=(-sector, sector))
    data = PrecodingData(link="fdd", users=users, **({"source": source} if sector != 30 else {}))
    zero_forcing = PerfectRZFBound(loading=0)
    rates = torch.cat(
        [
            sum_rate(batch.truth.channel, zero_forcing.decide(batch.input_for(zero_forcing)), 0.1)
            for batch in data.test_dataloader()
        ]
    )
    assert len(rates) == 10_000
    assert abs(rates.mean() - published) < 2 * rates.std() / 100


@pytest.mark.parametrize("name", [name for name in CONFIGS if "perfect" not in name])
@torch.no_grad()
def test_no_decision_changes_with_the_truth_while_the_pilots_stay(name):
    task, data = from_config(name, data=SIZES | {"antennas": 32})
    task.fit_to(data)
    randomized(task.policy).eval()
    batch = first_batch(data)
    seen = task.observe(batch)
    # A change of the sounded channel that no pilot shows, and any change of the scored one.
    change = torch.randn_like(batch.pilot_phase.channel)
    unseen = change - seen.operator.least_squares(seen.operator.apply(change))
    assert power(unseen).mean() > 0.4
    phase = replace(batch.pilot_phase, channel=batch.pilot_phase.channel + unseen)
    truth = replace(batch.truth, channel=torch.randn_like(batch.truth.channel))
    observation = phase.heard(batch.observation, batch.observation.operator)
    other = replace(batch, observation=observation, truth=truth, pilot_phase=phase)
    if task.policy.learned_pilots is None:
        assert mismatch(observation.srs, seen.srs) < 1e-4
    decisions = [tensors_in(task(task.observe(each))) for each in (batch, other)]
    torch.testing.assert_close(*decisions, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", CONFIGS)
def test_every_config_runs_in_bfloat16_within_the_power(name):
    task, data = from_config(name, data=SIZES)
    trainer = quiet_trainer(max_steps=2, precision="bf16-mixed", limit_val_batches=0)
    if "trainer" in read_config(name):
        trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    assert 0 < scores[task.monitor.replace("val/", "test/")] < float("inf")
    if name.startswith("precoding"):
        assert scores["test/transmit_power"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("precoding/pagnn", {"sounding": AnalogCombining(4), "rf_chains": 3}),
        ("precoding/gnn-2d", {"sounding": DownlinkPilots(4, 12), "subframes": 1}),
        ("precoding/transformer", {"sounding": AnalogCombining(4), "rf_chains": 2}),
        ("precoding/gnn-1d2d", {"sounding": DownlinkPilots(4)}),
        ("estimation/pagnn", {"sounding": AnalogCombining(4), "phase_bits": 2}),
        ("estimation/dual-cnn", {"sounding": DownlinkPilots(4)}),
        ("estimation/pagnn-complex", {"sounding": AnalogCombining(4), "horizon": 1}),
        (
            "precoding/wideband-pagnn-complex",
            {"sounding": AnalogCombining(4), "rf_chains": 5, "array": "upa:2x4x2", "comb": 2},
        ),
    ],
)
def test_any_network_learns_its_pilots_on_the_back_projection(name, link):
    task, data = from_config(name, task={"learn_pilots": True}, data=SIZES | {"users": 2} | link)
    task.fit_to(data)
    before = task.policy.learned_pilots.detach().clone()
    quiet_trainer(max_steps=3, limit_val_batches=0).fit(task, data)
    assert task.policy.learned_pilots.isfinite().all()
    assert not torch.equal(task.policy.learned_pilots, before)


def test_pilots_that_are_learned_for_lmmse_reach_the_best_linear_ones():
    source = SalehValenzuela(azimuth_range_deg=(10, 40))
    link = {"source": source, "antennas": 16, "sounding": DownlinkPilots(3), "batch_size": 64}
    task = EstimationTask(LMMSEEstimator(), learning_rate=0.05, learn_pilots=True)
    data = EstimationData(**link)
    quiet_trainer(max_steps=150, limit_val_batches=0).fit(task, data)

    def error(operator):
        return 1 - float(operator.estimated_power)

    batch = first_batch(data)
    strongest = torch.linalg.eigvalsh(source.covariance(batch.observation.array))[-3:]
    on_eigenvectors = 1 - float((strongest**2 / (strongest + 0.1)).sum()) / 16
    assert error(task.observe(batch).operator) == pytest.approx(on_eigenvectors, rel=0.03)
    assert error(batch.observation.operator) > 1.1 * on_eigenvectors


@pytest.mark.parametrize("name", NETWORKS)
def test_a_stopped_run_ends_as_if_never_stopped_and_keeps_its_pilots(pagnn, at_step, name):
    fit = ["fit", f"--config={name}", *SMALL, "--trainer.max_steps=5", "--then_test"]
    pagnn(*fit, "--run.dir=straight")
    at_step(3, lambda loss: signal.raise_signal(signal.SIGTERM) or loss)
    stopped = pagnn(*fit, "--run.dir=stopped", check=False)
    pagnn(*shlex.split(stopped.err.splitlines()[-1])[1:])
    assert_same_weights("straight/last.ckpt", "stopped/last.ckpt")

    pagnn("export", "straight/best.ckpt", "--output=weights.safetensors")
    pagnn("test", f"--config={name}", *SMALL, "--weights=weights.safetensors")
    pagnn("test", "--ckpt_path=straight/best.ckpt", "--model.learn_pilots=false")
    assert len({run.data.metrics["test/sum_rate"] for run in runs()[1]}) == 1
    assert runs()[1][0].data.params["sounding.pilots"] == "6"

    pagnn("predict", "--ckpt_path=straight/best.ckpt", "--output=decisions.npz")
    parts = np.load("decisions.npz")
    assert set(parts) - {"precoder"} in ({"analog", "digital"}, {"bits", "estimate"})
    policy = pagnn_lightning.load("straight/best.ckpt")
    _, data = from_config(name, data=SIZES)
    data = PrecodingData(**data._arguments | {"sounding": with_six_pilots(data.setting.sounding)})
    batch = first_batch(data)
    seen = batch.input_for(policy)
    assert mismatch(seen.operator.matrix, batch.observation.operator.matrix) > 0.01
    assert mismatch(policy.decide(seen).precoder, torch.from_numpy(parts["precoder"])) < 1e-4
    assert mismatch(power(seen.operator.matrix).sum(1), torch.ones(6)) < 1e-5
    if "hybrid" in name:
        assert mismatch(seen.operator.matrix.abs(), torch.full((6, 16), 1 / 4)) < 1e-5


def with_six_pilots(sounding):
    return type(sounding)(**sounding._arguments | {"pilots": 6})


def test_fine_tuning_learns_the_pilots_or_leaves_them_as_it_is_told(pagnn):
    fit = ["fit", f"--config={NETWORKS[0]}", *SMALL, "--trainer.max_steps=2"]
    pagnn(*fit, "--model.learn_pilots=false", "--run.dir=fixed")
    pagnn(*fit, "--weights=fixed/last.ckpt", "--run.dir=learned")
    pagnn(*fit, "--weights=learned/last.ckpt", "--model.learn_pilots=false", "--run.dir=kept")
    fixed, learned, kept = (
        read_saved(f"{d}/last.ckpt").weights for d in ("fixed", "learned", "kept")
    )
    assert learned.keys() - fixed.keys() == {"pilot_weights"}
    assert torch.equal(kept["pilot_weights"], learned["pilot_weights"])
    assert not torch.equal(kept["embed.weight"], learned["embed.weight"])

    other = pagnn("test", "--ckpt_path=kept/last.ckpt", "--data.sounding.pilots=5", check=False)
    other.assert_refused("learned 6 pilots", "has 5")
    reseeded = pagnn("test", "--ckpt_path=fixed/last.ckpt", "--data.sounding.seed=1")
    assert "seed=0) (given AnalogCombining(pilots=6, seed=1))" in reseeded.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([f"--config={NETWORKS[0]}", *SMALL], "AnalogCombining(pilots=6, seed=0) and rf_chains 4"),
        ([f"--config={NETWORKS[1]}", *SMALL], "DownlinkPilots"),
        (["--config=precoding/pagnn", "--data.rf_chains=8", *SMALL[:4]], "rf_chains 8"),
    ],
)
def test_the_receiver_and_the_exports_refuse_these_links(pagnn, flags, words):
    pagnn("fit", *flags, "--trainer.max_steps=1", "--run.dir=run")
    srs = first_batch(PrecodingData(test_samples=2)).observation.srs
    for model in ("run/last.ckpt", pagnn_lightning.load("run/last.ckpt")):
        with pytest.raises(InputError, match="serve only fully digital arrays") as refusal:
            pagnn_lightning.precode(srs, model=model, downlink_snr_db=10)
        assert words in str(refusal.value)
    for target in ("--output=model.onnx", "--register=mine"):
        pagnn("export", "run/last.ckpt", target, check=False).assert_refused(words)


def test_estimate_refuses_an_estimator_of_fewer_pilots():
    task, data = from_config("estimation/hybrid-pagnn-complex", data=SIZES)
    quiet_trainer(max_steps=1, limit_val_batches=0).fit(task, data)
    with pytest.raises(InputError, match="serve only fully digital arrays"):
        pagnn_lightning.estimate(first_batch(data).truth.channel, model=task.policy)


def test_mistakes_are_refused_before_a_run_starts(pagnn):
    learning = pagnn("fit", "--config=precoding/pagnn", "--model.learn_pilots=true", check=False)
    learning.assert_refused("learn_pilots needs a --data.sounding")
    combined = "--data.sounding=AnalogCombining"
    pagnn("test", "--config=precoding/wiener", combined, check=False).assert_refused(
        "every antenna"
    )
    assert not runs()[1]


@pytest.mark.parametrize("hard", [lambda m: m.detach().sgn(), lambda m: m.real.sign() + 0j])
def test_pilots_that_no_gradient_could_move_are_refused(hard):
    class Hard(AnalogCombining):
        def project(self, matrix, setting):
            return hard(matrix) / matrix.shape[1] ** 0.5

    task = EstimationTask(LMMSEEstimator(), learn_pilots=True)
    with pytest.raises(InputError, match="passes no gradient"):
        task.fit_to(EstimationData(antennas=8, sounding=Hard(4)))


def test_fixed_pilots_keep_to_the_hardware_as_learned_ones_do():
    class Ramps(AnalogCombining):
        def matrix(self, setting, covariance):
            return 5 * torch.exp(0.3j * torch.arange(32.0).view(4, 8))

    data = EstimationData(antennas=8, sounding=Ramps(), phase_bits=1)
    matrix = first_batch(data).observation.operator.matrix
    torch.testing.assert_close(matrix.square(), torch.full_like(matrix, 1 / 8))


@pytest.mark.parametrize(
    "link", [{"rf_chains": 2}, {"sounding": DownlinkPilots(4, feedback_bits=6), "subframes": 1}]
)
def test_calling_a_precoder_gives_what_the_hardware_sends(link):
    seen = first_batch(PrecodingData(antennas=8, users=2, **link)).observation
    policy = WMMSEPrecoder(5)
    assert policy(seen).equal(policy.decide(seen).precoder)
    assert mismatch(policy(seen), policy(replace(seen, problem=policy.problem))) > 1e-3
