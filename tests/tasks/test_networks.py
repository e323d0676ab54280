"""Surfaces and cell-free networks end to end: the rivals, the symmetries, and every objective."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import pagnn_lightning
from pagnn_lightning import InputError, policies
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.data import CellFreeData, SurfaceData
from pagnn_lightning.radio import MaxMinRate, ProportionalFairness, Surface, SurfacePatterns
from pagnn_lightning.radio.devices import map_tensors
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.surface import reflected
from pagnn_lightning.tasks import PrecodingTask, from_config
from tests.helpers import batch_of, mismatch, quiet_trainer, randomized, runs, shuffle_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(ignores the|has not converged)")
CONFIGS = [name for name in shipped_configs() if "/ris-" in name or "/cell-free-" in name]
SAMPLES = {"val_samples": 4, "test_samples": 5, "batch_size": 2}
SMALL_SURFACE = {
    "surface": Surface(rows=3, columns=4),
    "antennas": 4,
    "sounding": SurfacePatterns(12),
}
SMALL_NETWORK = {"sites": 3, "antennas": 2, "users": 5}


def small(name):
    return SAMPLES | (SMALL_SURFACE if "/ris-" in name else SMALL_NETWORK)


@torch.no_grad()
def scored(policy, data, samples, **problem):
    """The decision on some test samples, and each one's scores."""
    task, batch = PrecodingTask(policy, **problem), batch_of(data, samples)
    task.fit_to(data)
    decision = task(task.observe(batch))
    return decision, {name: parts[0] for name, parts in task.scores(batch, decision).items()}


@pytest.mark.parametrize(("pilots", "published"), [(15, 3.36), (60, 4.18)])
def test_lmmse_with_alternating_optimisation_has_the_published_rate(pilots, published):
    data = SurfaceData(sounding=SurfacePatterns(pilots))
    rates = scored(policies.AlternatingPrecoder(10), data, 600)[1]["sum_rate"]
    assert rates.mean() == pytest.approx(published, abs=0.15)


def test_the_true_paths_give_at_least_the_published_rate_and_a_random_surface_little():
    rates = {
        phases: scored(policies.PerfectSurfaceBound(10, phases), SurfaceData(), 400)[1]["sum_rate"]
        for phases in ("optimised", "random", "off")
    }
    assert rates["optimised"].mean() > 5.45
    assert rates["off"].mean() < rates["random"].mean() < 1.1 * rates["off"].mean()


def test_for_one_user_and_one_antenna_all_paths_add_up_in_phase():
    data = SurfaceData(users=1, antennas=1)
    decision, _ = scored(policies.PerfectSurfaceBound(3), data, 5)
    paths = batch_of(data, 5).truth.channel
    assert mismatch(reflected(paths, decision.phases).abs(), paths.abs().sum(1).mT) < 1e-4


@pytest.mark.parametrize("objective", [MaxMinRate(), ProportionalFairness()], ids=type)
@pytest.mark.parametrize(
    ("solver", "data"),
    [
        (lambda: policies.PerfectSurfaceBound(10), SurfaceData()),
        (lambda: policies.PerfectSitesBound(10), CellFreeData(sites=4, antennas=2, users=4)),
    ],
    ids=["surface", "sites"],
)
def test_a_solver_for_fairness_is_fairer_than_one_for_the_sum_rate(solver, data, objective):
    _, fair = scored(solver(), data, 20, objective=objective)
    greedy, usual = scored(solver(), data, 20)
    task = PrecodingTask(solver(), objective=objective)
    task.fit_to(data)
    (of_greedy,) = task.scores(batch_of(data, 20), greedy)[objective.metric]
    assert fair[objective.metric].mean() > 1.02 * of_greedy.mean()
    assert fair["sum_rate"].mean() < usual["sum_rate"].mean()


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("name", [name for name in CONFIGS if "/ris-" in name])
def test_the_phases_have_unit_modulus(name, bits):
    task, data = from_config(name, data=small(name) | {"phase_bits": bits})
    decision, _ = scored(task.policy, data, 3)
    assert mismatch(decision.phases.abs(), torch.ones(3, 12)) < 1e-5
    assert (mismatch(decision.phases**4, torch.ones(3, 12)) < 1e-4) == (bits == 2)
    assert mismatch(power(decision.precoder).sum((1, 2)), torch.ones(3)) < 1e-5


@pytest.mark.parametrize("serving", [None, 1, 2])
@pytest.mark.parametrize("name", [name for name in CONFIGS if "/cell-free-" in name])
def test_each_site_keeps_to_its_limit_and_to_its_own_users(name, serving):
    task, data = from_config(name, data=small(name) | {"serving_sites": serving})
    precoder, _ = scored(randomized(task.policy), data, 4)
    sent = power(precoder).unflatten(1, (3, 2)).sum(2)  # [sample, site, user]
    assert 0 < 3 * sent.sum(2).max() < 1 + 1e-4
    weakest_first = batch_of(data, 4).observation.sites.gains.argsort(1)
    assert not sent.take_along_dim(weakest_first, 1)[:, : 3 - (serving or 3)].any()


@pytest.mark.parametrize("serving", [None, 1])
def test_the_cell_free_rivals_rank_by_what_they_know(serving):
    data = CellFreeData(sites=4, antennas=4, users=6, serving_sites=serving)
    ranked = [
        policies.LocalPrecoder("maximum-ratio"),
        policies.LocalPrecoder("rzf"),
        policies.RobustSitesPrecoder(),
        policies.PerfectSitesBound(),
    ]
    rates = [float(scored(policy, data, 40)[1]["sum_rate"].mean()) for policy in ranked]
    assert rates == sorted(rates)
    assert scored(policies.CentralRZFPrecoder(), data, 40)[1]["sum_rate"].mean() < rates[2]


@torch.no_grad()
def test_the_cell_free_network_is_equivariant_to_the_sites_the_users_and_their_phases():
    policy = randomized(policies.CellFreePAGNNPrecoder())
    seen = batch_of(CellFreeData(sites=4, antennas=3, users=5), 2).observation
    beams, by_site, by_user = policy(seen), shuffle_of(4), shuffle_of(5)

    def moved(values):
        return values.unflatten(1, (4, -1))[:, by_site].flatten(1, 2)[:, :, by_user]

    shuffled = replace(seen, srs=moved(seen.srs), sites=map_tensors(moved, seen.sites))
    assert mismatch(policy(shuffled), moved(beams)) < 1e-3
    phases = torch.exp(1j * torch.arange(5.0))
    assert mismatch(policy(replace(seen, srs=seen.srs * phases[:, None])), beams * phases) < 1e-3
    assert (
        policy(batch_of(CellFreeData(sites=2, antennas=8, users=3), 2).observation).shape[1] == 16
    )


@torch.no_grad()
def test_a_large_batch_is_split_with_each_samples_own_gains():
    policy = randomized(policies.CellFreePAGNNPrecoder(width=2, user_layers=1)).eval()
    seen = batch_of(CellFreeData(), 40).observation
    last = seen.samples(slice(39, 40))
    assert mismatch(policy(seen)[39:], policy(last)) < 1e-4
    assert mismatch(last.operator.shares(), last.sites.shares) < 1e-6


@torch.no_grad()
def test_the_surfaces_network_serves_any_elements_and_users_in_any_order():
    policy = randomized(policies.SurfacePAGNNEstimator(antennas=4))
    seen, order = batch_of(SurfaceData(**SMALL_SURFACE), 2).observation, shuffle_of(3)
    assert (
        mismatch(policy(replace(seen, srs=seen.srs[:, :, order])), policy(seen)[:, :, order]) < 1e-4
    )
    other = batch_of(SurfaceData(surface=Surface(rows=5, columns=2), antennas=4, users=2), 2)
    assert policy(other.observation).shape == (2, 11, 2, 4)


@pytest.mark.parametrize("name", CONFIGS)
def test_every_config_runs_in_bfloat16_and_only_a_bound_sees_the_truth(name):
    task, data = from_config(name, task={"objective": MaxMinRate()}, data=small(name))
    trainer = quiet_trainer(max_steps=2, precision="bf16-mixed", limit_val_batches=0)
    if "trainer" in read_config(name):
        trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    assert 0 < scores["test/min_rate"] < scores["test/sum_rate"]
    assert 0 < scores["test/transmit_power"] < 1.001
    assert (task.observe(batch_of(data, 1)).truth is not None) == name.endswith("perfect")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("ris", ["--data.surface.rows=2", "--model.learn_pilots=true"]),
        ("cell-free", ["--data.sites=3", "--data.deployment.loss.per_decade_db=30"]),
    ],
)
def test_a_checkpoint_gives_its_score_again_and_the_receiver_refuses_it(pagnn, name, flags):
    flags = [*flags, *(f"--data.{key}={value}" for key, value in SAMPLES.items())]
    flags += ["--trainer.max_steps=2", "--trainer.enable_progress_bar=false", "--run.dir=run"]
    pagnn("fit", f"--config=precoding/{name}-pagnn-complex", *flags, "--then_test")
    pagnn("test", "--ckpt_path=run/best.ckpt")
    assert len({run.data.metrics["test/sum_rate"] for run in runs()[1]}) == 1
    pagnn("predict", "--ckpt_path=run/best.ckpt", "--output=decisions.npz")
    assert ("phases" in np.load("decisions.npz")) == (name == "ris")
    with pytest.raises(InputError, match=r"trained with (Surface|CellFree)Data"):
        pagnn_lightning.precode(
            torch.ones(1, 8, 2, 1, dtype=torch.cfloat), model="run/best.ckpt", downlink_snr_db=10
        )


@pytest.mark.parametrize(
    ("policy", "data", "words"),
    [
        (policies.WMMSEPrecoder, SurfaceData, "sets no phases"),
        (policies.LocalPrecoder, pagnn_lightning.data.PrecodingData, "not for PrecodingData"),
        (policies.AlternatingPrecoder, CellFreeData, "not for CellFreeData"),
        (policies.WienerPrecoder, CellFreeData, "a pilot from every antenna"),
    ],
)
def test_a_policy_for_another_link_is_refused(policy, data, words):
    with pytest.raises(InputError, match=words):
        PrecodingTask(policy()).fit_to(data())


def test_sites_are_not_scored_without_their_limits():
    data = CellFreeData(**SMALL_NETWORK, **SAMPLES)
    with pytest.raises(InputError, match="limits come with their data module"):
        quiet_trainer().test(PrecodingTask(policies.CentralRZFPrecoder()), data.test_dataloader())


def test_a_surface_has_its_own_baseline_with_a_plain_loader_too():
    task, data = from_config("precoding/ris-perfect", data=SAMPLES | SMALL_SURFACE)
    (scores,) = quiet_trainer().test(task, data.test_dataloader(), verbose=False)
    assert "aimed at one user" in task.baseline.method
    assert 0 < scores["test/baseline_sum_rate"] <= scores["test/sum_rate"]
