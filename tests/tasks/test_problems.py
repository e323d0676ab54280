"""An objective and a constraint hold wherever a precoder goes, and a user's own task works."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import pagnn_lightning as package
from pagnn_lightning import InputError, OutOfRangeWarning, policies, precode
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.radio import Constraint, PerAntennaPower, TotalPower, user_rates
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.runs.record.measurements import USER_SCORES, read_columns
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import SMALL, TINY, draw, mismatch, quiet_trainer, runs
from tests.links import LINK, grouped

pytestmark = pytest.mark.filterwarnings("ignore:.* was trained on")
FAIR = ["--model.objective=ProportionalFairness", "--model.constraint=PerAntennaPower"]
BAND = ["--data.array=ula", "--data.subcarriers=12", "--data.subcarrier_group=5"]
OWN = """
import torch
from pagnn_lightning.policies import Policy
from pagnn_lightning.radio import Constraint, Objective
from pagnn_lightning.tasks import PrecodingTask, Quantity, Task

class Harmonic(Objective):
    def score(self, rates, weights, power):
        return 1 / (weights / rates).mean(-1)

class ConstantModulus(Constraint):
    def project(self, precoder):
        return precoder.sgn() / (precoder.shape[1] * precoder.shape[2]) ** 0.5

class Halving(PrecodingTask):
    def forward(self, observation):
        return super().forward(observation) / 2

class PowerMeter(Policy):
    def __init__(self, start: float = 0.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def forward(self, observation):
        return self.gain * observation.srs.abs().square().mean((1, 3))

class PowerTask(Task):
    quantities = {"power_error": Quantity("Error of the power")}

    def loss(self, batch):
        return self.scores(batch, self(batch.observation))["power_error"][0].mean()

    def scores(self, batch, decision):
        error = decision - batch.truth.channel.abs().square().mean((1, 3))
        return {"power_error": (error.square().mean(1),)}
"""


@pytest.fixture
def own(project, monkeypatch):
    Path("mine.py").write_text(OWN)
    monkeypatch.delitem(__import__("sys").modules, "mine", raising=False)


def loads(precoder):
    """Each port's mean power over its limit."""
    powers = (abs(torch.as_tensor(precoder)) ** 2).sum(2)
    return powers.shape[1] * powers.reshape(*powers.shape[:2], -1).mean(2)


def geometric_mean(batch, precoder):
    link = (
        torch.as_tensor(x).reshape(*x.shape[:3], -1).movedim(-1, 1)
        for x in (batch.truth.channel, precoder)
    )
    return float(user_rates(*link, 0.1).mean(1).log().mean(1).exp().mean())


@pytest.mark.parametrize(
    ("config", "link"),
    [
        ("pagnn-complex", []),
        ("pagnn", []),
        ("adaptive", []),
        ("gnn-2d", BAND),
        ("wideband-pagnn", BAND),
    ],
)
def test_a_checkpoints_problem_holds_wherever_it_goes_without_being_trusted(pagnn, config, link):
    pagnn(
        "fit", f"--config=precoding/{config}", *TINY, *link, *FAIR, "--run.dir=run", "--then_test"
    )
    record, (run,) = read_saved("run/best.ckpt").record, runs()[1]
    assert (record["format_version"], run.data.params["constraint"]) == (2, "PerAntennaPower")
    task = PrecodingTask.load_from_checkpoint("run/best.ckpt").eval()
    data = PrecodingData(
        **{k: v for k, v in record["config"]["data"]["init_args"].items() if k != "source"}
    )
    batch = next(iter(data.test_dataloader()))
    seen = batch.observation
    expected = task(task.observe(batch)).detach()
    assert loads(expected).max() < 1 + 1e-5
    score = run.data.metrics["test/geometric_mean_rate"]
    assert geometric_mean(batch, expected) == pytest.approx(score, rel=1e-3)

    pagnn("export", "run/best.ckpt", "--output=w.safetensors")
    options = {"channel_power": 1, "max_doppler_hz": 1000 * seen.doppler}
    options |= {"subcarrier_group": 5} if link else {}
    for model in ("run/best.ckpt", "w.safetensors", task.policy):
        assert mismatch(precode(seen.srs, seen.noise_power, 10, model, **options), expected) < 2e-3
    assert mismatch(package.load("run/best.ckpt")(seen), expected) < 1e-5
    pagnn("test", f"--config=precoding/{config}", *SMALL, *link, "--weights=w.safetensors")
    assert runs()[1][-1].data.metrics["test/geometric_mean_rate"] == pytest.approx(score, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--config=precoding/pagnn", "--model.constraint=PerAntennaPower"],
        [
            *("--config=precoding/pagnn-complex", "--model.policy.user_layers=0"),
            *("--model.constraint=TotalPower", "--model.constraint.at_most=true"),
        ],
    ],
)
@pytest.mark.filterwarnings("ignore:.*Add type hints")
def test_the_constraint_holds_in_onnx_and_when_served(pagnn, flags, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    from mlflow.pyfunc import load_model

    pagnn("fit", *flags, *TINY, "--model.policy.layers=2", "--run.dir=run")
    srs = draw("precoding", antennas=4, users=2).observation.srs
    expected = precode(srs, 0.05, 10, "run/last.ckpt", channel_power=1)
    assert (abs(expected) ** 2).sum((1, 2)).min() < 0.999 or loads(expected).max() < 1 + 1e-5
    pairs = torch.view_as_real(srs).numpy()
    pagnn("export", "run/last.ckpt", "--output=m.onnx")
    (result,) = runtime.InferenceSession("m.onnx").run(None, {"srs": pairs})
    np.testing.assert_allclose(result, torch.view_as_real(expected), atol=1e-4)

    store = str(tmp_path / "store")  # MLflow's loader trips on the project's own name.
    pagnn("export", "run/last.ckpt", "--register=mine", f"--tracking_uri={store}")
    (version,) = runs(store)[0].search_model_versions()
    served, powers = load_model(version.source), {"noise_power": 0.05, "channel_power": 1.0}
    result = served.predict({"srs": pairs}, powers)["precoder"]
    np.testing.assert_allclose(result, torch.view_as_real(expected), atol=1e-5)
    with pytest.warns(OutOfRangeWarning, match="ignores the users' weights and the constraint"):
        result = served.predict(
            {"srs": pairs}, powers | {"constraint": "total", "user_weights": [1.0, 2.0]}
        )
    np.testing.assert_allclose((result["precoder"] ** 2).sum((1, 2, 3)), 1, rtol=1e-5)


@pytest.mark.parametrize("model", ["adaptive", "wiener", "wmmse"])
@pytest.mark.parametrize("link", [{}, {"subcarriers": 24}])
def test_the_solving_precoders_gain_by_solving_the_problem(model, link):
    batch = draw("precoding", 6, antennas=8, users=6, gain_spread_db=20, speed_kmh=3, **link)
    options = {"max_doppler_hz": 10, "channel_power": 1} | ({"subcarrier_group": 7} if link else {})

    def by(**problem):
        return precode(batch.observation.srs, 0.05, 10, model, **options, **problem)

    fair, limited = by(objective="proportional-fair"), by(constraint="per-antenna")
    assert geometric_mean(batch, fair) > 1.5 * geometric_mean(batch, by())
    assert loads(limited).max() < 1 + 1e-5 < loads(by()).max()
    assert loads(limited).mean() > loads(by(constraint=PerAntennaPower(back_off=True))).mean() + 0.1
    weights = torch.eye(6)  # Each sample serves another user alone.
    served = (abs(by(user_weights=weights)) ** 2).sum(1).reshape(6, 6, -1).mean(2)
    torch.testing.assert_close(served, weights, atol=1e-4, rtol=0)


def test_fairness_spans_the_band_for_a_narrowband_solver_too():
    """Each user is strong on one of two subcarriers, and is best served there alone."""
    channel = torch.tensor([[1, 0.1], [0.1, 1]], dtype=torch.cfloat).view(1, 1, 2, 1, 2)
    powers = abs(precode(channel, None, 10, "wmmse", objective="proportional-fair")[0, 0]) ** 2
    torch.testing.assert_close(powers, torch.eye(2), atol=0.01, rtol=0)


@pytest.mark.parametrize("model", ["rzf", "pagnn", "pagnn-complex"])
def test_a_method_that_ignores_the_problem_says_so_and_keeps_to_the_constraint(model):
    srs = draw("precoding").observation.srs
    words = (
        "ignores the users' weights and the objective MaxMinRate and the constraint PerAntennaPower"
    )
    with pytest.warns(OutOfRangeWarning, match=words):
        precoder = precode(
            srs,
            0.05,
            10,
            model,
            objective="max-min",
            constraint="per-antenna",
            user_weights=[1] * 8,
        )
    plain = precode(srs, 0.05, 10, model)
    # RZF backs off as a whole. A network's raw output is over every limit, so each antenna does.
    excess = loads(plain).amax(1, keepdim=True) if model == "rzf" else loads(plain)
    assert mismatch(precoder, plain / excess.sqrt()[..., None]) < 1e-5


def test_a_test_of_weights_from_another_problem_says_so(pagnn):
    said = pagnn(
        "test", "--config=precoding/pagnn-complex", "--weights=pagnn-complex", *SMALL, FAIR[0]
    ).err
    assert "pagnn-complex ignores the objective ProportionalFairness" in said
    assert "ignores" not in pagnn("test", "--config=precoding/wiener", *SMALL, *FAIR).err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "fair"}, "objective must be sum-rate, proportional-fair, max-min or"),
        ({"constraint": TotalPower}, "constraint must be total, per-antenna or"),
        ({"user_weights": [1, 2]}, r"\[8\] or \[3, 8\], but its shape is \[2\]"),
        ({"user_weights": [-1] * 8}, "at least 0"),
        ({"user_weights": [math.nan] * 8}, "finite"),
    ],
)
def test_a_bad_problem_is_named(options, words):
    with pytest.raises(InputError, match=words):
        precode(draw("precoding").observation.srs, 0.05, 10, **options)


def test_the_command_takes_the_problem_over_a_files_whole_band(pagnn):
    srs = grouped(2).observation.srs.numpy()
    np.save("r.npy", srs)
    Path("w.csv").write_text("weight\n1\n2\n0\n1\n")
    flags = [
        "r.npy",
        "--axes=sample,antenna,user,subframe,subcarrier",
        "--model=wmmse",
        "--output=v.npy",
    ]
    flags += ["--downlink-snr-db=10", "--objective=proportional-fair", "--constraint=per-antenna"]
    problem = {
        "objective": "proportional-fair",
        "constraint": "per-antenna",
        "user_weights": [1, 2, 0, 1],
    }
    expected = precode(srs, None, 10, "wmmse", **problem)
    for weights in ("1,2,0,1", "w.csv"):
        pagnn("precode", *flags, f"--user-weights={weights}")
        np.testing.assert_allclose(np.load("v.npy"), expected, atol=1e-4)


def test_a_network_learns_to_save_power_and_to_follow_the_weights():
    class Thrifty(package.radio.Objective):
        def score(self, rates, weights, power):
            return (weights * rates).sum(-1) / (power + 0.05)

    policy = policies.ComplexPAGNNPrecoder(width=4, layers=1, user_layers=1, sees_weights=True)
    task = PrecodingTask(policy, 0.02, objective=Thrifty(), constraint=TotalPower(at_most=True))
    link = {"antennas": 4, "users": 2, "user_weights": [1, 0.1]}
    quiet_trainer(max_steps=150, limit_val_batches=0).fit(task, PrecodingData(**link, batch_size=8))
    seen = draw("precoding", 50, **link).observation
    first, second = (
        (abs(policy.decide(replace(seen, user_weights=torch.tensor(weights)))) ** 2).sum(1).mean(0)
        for weights in ([1, 0.1], [0.1, 1])
    )
    assert first.sum() < 0.3
    assert first[0] > 5 * first[1]
    assert second[1] > 5 * second[0]


def test_the_gains_have_their_spread_on_both_links_and_a_mean_power_of_one():
    plain, spread = (
        draw("precoding", 2000, antennas=2, gain_spread_db=db, uplink_snr_db=100) for db in (0, 20)
    )
    gains = abs(spread.truth.channel / plain.truth.channel)[:, 0] ** 2
    assert float(gains.mean()) == pytest.approx(1, abs=0.03)
    assert float(gains.max() / gains.min()) == pytest.approx(100, rel=0.01)
    uplink = abs(spread.observation.srs / plain.observation.srs)[:, 0, :, 0] ** 2
    assert (uplink / gains - 1).abs().median() < 1e-3


def test_each_users_rate_is_saved_and_problems_are_reported_apart(pagnn, own):
    wiener = ["test", "--config=precoding/wiener", *SMALL]
    variants = [
        [],
        FAIR[:1],
        FAIR[1:],
        ["--data.user_weights=[1,3]"],
        ["--model.objective=mine.Harmonic"],
    ]
    for variant in [*variants, ["--model=mine.Halving"]]:
        pagnn(*wiener, *variant)
    pagnn("test", "--config=precoding/wmmse-perfect", *SMALL, FAIR[0])
    client, (plain, _, _, weighted, *_) = runs()
    columns = read_columns(client, weighted.info.run_id, USER_SCORES)
    assert columns["user"].tolist() == [0, 1] * 9
    rates = columns["rate"].reshape(9, 2).mean(0)
    assert rates @ [1, 3] == pytest.approx(
        weighted.data.metrics["test/weighted_sum_rate"], rel=1e-4
    )
    np.testing.assert_allclose(
        np.log2(1 + 10 ** (columns["sinr_db"] / 10)), columns["rate"], atol=1e-3
    )
    pagnn("report", "--output=out")
    tables = {path.stem: path.read_text().splitlines() for path in Path("out").glob("*.csv")}
    assert sorted(len(lines) - 1 for lines in tables.values()) == [1, 1, 1, 1, 1, 2]
    assert plain.info.run_id in tables["precoding"][1]
    (fair,) = (lines for lines in tables.values() if len(lines) == 3)
    assert fair[0].index("geometric_mean_rate") < fair[0].index("sum_rate")
    assert Path("out/precoding-cdf.png").exists()


def test_a_users_own_constraint_and_step_are_never_lost_in_silence(pagnn, own):
    fit = ["fit", "--config=precoding/pagnn", *TINY]
    pagnn(*fit, "--model.constraint=mine.ConstantModulus", "--run.dir=a")
    srs = draw("precoding", antennas=4, users=2).observation.srs
    with pytest.raises(InputError, match=r"mine\.ConstantModulus"):
        precode(srs, 0.05, 10, "a/last.ckpt")
    assert (
        mismatch(abs(precode(srs, 0.05, 10, "a/last.ckpt", trust=True)), torch.tensor(8**-0.5))
        < 1e-5
    )
    pagnn(*fit, "--model=mine.Halving", "--run.dir=b")
    with pytest.warns(OutOfRangeWarning, match="Halving, whose own forward is not applied"):
        precode(srs, 0.05, 10, "b/last.ckpt")


def test_the_best_checkpoint_is_chosen_by_the_objective(pagnn):
    flags = [
        "--trainer.max_steps=12",
        "--trainer.val_check_interval=2",
        "--model.learning_rate=0.3",
    ]
    said = pagnn(
        "fit",
        "--config=precoding/pagnn",
        *TINY,
        *flags,
        "--model.objective=MaxMinRate",
        "--run.dir=run",
    )
    client, (run,) = runs()
    best = max(client.get_metric_history(run.info.run_id, "val/min_rate"), key=lambda m: m.value)
    assert read_saved("run/best.ckpt").record["step"] == best.step + 1
    assert "val/min_rate" in said.out


def test_a_task_with_another_kind_of_decision_runs_and_is_studied_and_reported(pagnn, own):
    policy = {"class_path": "mine.PowerMeter"}
    model = {"class_path": "mine.PowerTask", "init_args": {"policy": policy, "learning_rate": 0.1}}
    config = {
        "model": model,
        "data": {"class_path": "EstimationData"},
        "trainer": {"max_steps": 60},
    }
    Path("meter.yaml").write_text(json.dumps(config))
    pagnn("fit", "--config=meter.yaml", *SMALL, "--run.dir=run", "--then_test")
    pagnn("test", "--ckpt_path=run/last.ckpt", "--trust_checkpoint")
    trained = runs()[1][0].data.metrics["test/power_error"]
    assert trained < 0.1
    assert "Error of the power" in pagnn("report").out
    methods = [{"name": "brief", "config": "meter.yaml", "settings": {"trainer.max_steps": 2}}]
    Path("study.yaml").write_text(json.dumps({"task": "PowerTask", "methods": methods}))
    pagnn("study", "study.yaml", *SMALL, "--results=out")
    (table,) = Path("out").glob("*.csv")
    heading, line = (row.split(",") for row in table.read_text().splitlines())
    assert heading[1] == "test/power_error"
    assert float(line[1]) > 3 * trained


def test_a_task_gives_a_policy_its_problem():
    policy = policies.WienerPrecoder()
    PrecodingTask(policy, constraint=PerAntennaPower())
    seen = draw("precoding", **LINK).observation
    assert loads(policy.decide(seen)).max() < 1 + 1e-5
    assert loads(policy.decide(replace(seen, problem=Problem()))).max() > 1.1


@pytest.mark.parametrize(
    "kind", [policies.ComplexPAGNNPrecoder, policies.PAGNNPrecoder, policies.RZFPrecoder]
)
def test_calling_a_precoder_keeps_to_its_constraint(kind):
    policy = PrecodingTask(kind(), constraint=PerAntennaPower()).policy
    seen = draw("precoding", antennas=8, users=3).observation
    precoder = policy(replace(seen, srs=30 * seen.srs)).detach()
    assert loads(precoder).max() == pytest.approx(1, abs=1e-4)


class Clipped(Constraint):
    def __init__(self, most: float = 1.0):
        self.most = most

    def project(self, precoder):
        return TotalPower().project(precoder.sgn() * precoder.abs().clamp(max=self.most))


def test_only_a_precoder_that_does_not_optimise_under_a_constraint_warns_of_it():
    def shortcomings(policy, asked, trained_under=None):
        problems = (Problem().changed(None, each) for each in (asked, trained_under))
        return policy.shortcomings(next(problems), False, next(problems), "It")

    solver, network = policies.WMMSEPrecoder(), policies.GNN2DPrecoder(subframes=2)
    assert "ignores the constraint Clipped" in shortcomings(solver, Clipped())[0]
    assert not shortcomings(solver, PerAntennaPower())
    assert not shortcomings(network, Clipped(2), Clipped(2.0))
    assert shortcomings(network, Clipped(2), Clipped(3))


@pytest.mark.filterwarnings("ignore:.* ignores the constraint")
def test_a_network_meets_a_new_constraint_alike_in_a_task_and_in_precode():
    seen = draw("precoding", 4).observation
    task = PrecodingTask(package.load("pagnn-complex", "precoding"), constraint=PerAntennaPower())
    options = {"constraint": "per-antenna", "channel_power": 1, "check": False}
    precoder = precode(seen.srs, seen.noise_power, 10, "pagnn-complex", **options)
    assert mismatch(precoder, task.eval()(seen).detach()) < 1e-3
    assert loads(precoder).mean() > 0.95
