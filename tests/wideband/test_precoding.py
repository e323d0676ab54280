"""One precoder for each group of subcarriers."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pagnn_lightning as package
from pagnn_lightning import InputError, OutOfRangeWarning, policies, precode
from pagnn_lightning.radio import Axis, sum_rate, wideband_sum_rate
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.solvers.robust import group_precoder, robust_precoder
from pagnn_lightning.solvers.wmmse import rzf, wmmse
from tests.helpers import draw, equivariance_error, mismatch, randomized, runs
from tests.wideband.tools import LINK

ARRAY = LINK["array"]
NETWORK = {"subframes": 2, "width": 8, "layers": 2}
PRECODERS = {
    "adaptive": lambda: policies.WidebandAdaptivePrecoder(width=4),
    "wiener": policies.WidebandWienerPrecoder,
    "autoregressive": policies.AutoregressivePrecoder,
    "rzf-outdated": policies.OutdatedRZFPrecoder,
    "pagnn": lambda: policies.WidebandPAGNNPrecoder(**NETWORK, skip=True),
    "gnn-2d": lambda: policies.WidebandGNN2DPrecoder(**NETWORK),
    "narrowband adaptive": lambda: policies.AdaptivePrecoder(2, width=4),
    "narrowband pagnn": lambda: policies.PAGNNPrecoder(**NETWORK),
}
TINY = ["--data.array=upa:1x2x2", "--data.users=2", "--data.subcarriers=12", "--data.comb=2"]
TINY += ["--data.subcarrier_group=5", "--data.val_samples=3", "--data.test_samples=4"]
TINY += ["--trainer.enable_progress_bar=false"]


def link(samples=6, **settings):
    return draw("precoding", samples, **LINK | {"users": 4, "subcarrier_group": 4} | settings)


def rate(batch, precoder):
    return float(wideband_sum_rate(batch.truth.channel, torch.as_tensor(precoder), 0.1).mean())


@given(st.integers(1, 30), st.integers(1, 40))
def test_groups_hold_each_subcarrier_once(subcarriers, size):
    groups, numbers = Groups(subcarriers, size), torch.arange(subcarriers)
    expected = [part.tolist() for part in numbers.split(size)]
    members = zip(groups.split(numbers).tolist(), groups.counts, strict=True)
    assert [part[:count] for part, count in members] == expected
    middles = [part[len(part) // 2] for part in expected for _ in part]
    assert groups.spread(groups.middles).tolist() == middles


def test_on_a_flat_channel_a_group_gets_the_narrowband_precoders_rate():
    channel, error = draw("precoding", 20).truth.channel, 0.05 * torch.eye(16).expand(20, 8, 16, 16)
    flat = channel[..., None] * torch.exp(1j * torch.rand(20, 1, 8, 5) * 6)  # Phases don't matter.
    cases = [
        (None, 0, rzf(channel, 0.1), 1e-4),
        (None, 100, wmmse(channel, 0.1), 5e-3),
        (error, 20, robust_precoder(channel, error, 0.1), 2e-3),
    ]
    for covariance, iterations, narrowband, tolerance in cases:
        ours = group_precoder(flat, covariance, 0.1, Groups(5, 3), iterations)
        expected = float(sum_rate(channel, narrowband, 0.1).mean())
        assert float(wideband_sum_rate(flat, ours, 0.1).mean()) == pytest.approx(
            expected, tolerance
        )


def test_the_step_for_a_group_beats_that_for_its_middle_and_larger_groups_cost_rate():
    batch = link(subcarrier_group=12)
    seen = replace(batch.observation, truth=batch.truth)
    rates = [
        rate(batch, policies.PerfectGroupBound().decide(replace(seen, subcarrier_group=size)))
        for size in (1, 12, 48)
    ]
    assert rates == sorted(rates, reverse=True)
    assert rates[1] > rate(batch, policies.PerfectWMMSEBound(20).decide(seen)) + 1


@pytest.mark.parametrize("name", PRECODERS)
@torch.no_grad()
def test_every_precoder_keeps_the_contract(name):
    policy = randomized(PRECODERS[name]()).eval()
    seen = link(2, subcarriers=14, comb=2, unused_subcarriers=[0, 6]).observation
    precoder = policy.decide(seen)
    torch.testing.assert_close(precoder.abs().square().sum((1, 2)), torch.ones(2, 14))
    assert all(torch.equal(part, part[..., :1].expand_as(part)) for part in precoder.split(4, -1))
    spoiled = replace(seen, srs=seen.srs.where(seen.mask(), math.nan)[1:])
    assert mismatch(policy.decide(spoiled).abs(), precoder[1:].abs()) < 2e-2
    if "gnn" in name:
        whole = link(2, subcarriers=8).observation
        assert equivariance_error(randomized(policy), whole, Axis.USER) < 1e-4


def test_a_users_own_precoder_can_leave_axes_to_its_base_class():
    class Matched(policies.Precoder):
        modelled_axes = (Axis.SUBCARRIER, Axis.SUBFRAME, Axis.ANTENNA)

        def forward(self, observation):
            return observation.srs[:, :, -1]

    seen = link(2).observation
    assert torch.equal(Matched()(seen), seen.srs[:, :, :, -1])


@pytest.mark.parametrize(
    "settings",
    [{}, {"subframes": 1}, {"subframes": 6, "subframe_s": 0.004}, {"comb": 2, "speed_kmh": 3}],
    ids=str,
)
def test_the_shipped_weights_beat_the_rivals(settings):
    batch = link(**settings)
    seen, told = batch.observation, {"subframe_s": settings.get("subframe_s", 0.001)}
    told |= {"max_doppler_hz": seen.doppler / told["subframe_s"], "sounded": seen.sounded}
    ours = rate(batch, precode(seen.srs, 0.05, 10, array=ARRAY, subcarrier_group=4, **told))
    for name in ("wiener", "autoregressive", "rzf-outdated"):
        assert ours > rate(batch, PRECODERS[name]().decide(seen)), name


def test_noise_speed_and_phase_jumps_are_measured_on_a_comb():
    batch = link(25, speed_kmh=5, comb=2, subcarrier_spacing_hz=30e3)
    seen = batch.observation
    options = {"array": ARRAY, "subcarrier_group": 4, "sounded": seen.sounded}
    told = rate(batch, precode(seen.srs, 0.05, 10, max_doppler_hz=1000 * seen.doppler, **options))
    jumpy = 40 * seen.srs * torch.exp(2j * math.pi * torch.rand(25, 1, 4, 2, 1))
    with pytest.warns(OutOfRangeWarning) as caught:
        measured = rate(batch, precode(jumpy, None, 10, **options))
    assert "phases jump" in str(caught[0].message)
    assert measured > 0.985 * told


def test_an_unknown_array_and_the_other_convention():
    batch = link()
    srs, options = batch.observation.srs, {"subcarrier_group": 4}
    known = precode(srs, 0.05, 10, array=ARRAY, **options)
    assert rate(batch, precode(srs, 0.05, 10, array="unknown", **options)) > 0.9 * rate(
        batch, known
    )
    other = precode(srs, 0.05, 10, array=ARRAY, convention="transpose", **options)
    assert torch.equal(other.conj(), known)


def test_unrelated_subcarriers_get_what_they_would_as_samples():
    srs = draw("precoding", 48, users=4).observation.srs
    alone = precode(srs, 0.05, 10)
    with pytest.warns(OutOfRangeWarning, match="unrelated"):
        together = precode(srs.unflatten(0, (2, 24)).movedim(1, -1), 0.05, 10)
    assert mismatch(together.movedim(-1, 1).flatten(0, 1), alone) < 1e-3


def test_a_user_with_no_srs_in_a_group_gets_no_power_there():
    srs = link(2).observation.srs
    srs[:, :, 1, :, 3:9] = 0
    powers = precode(srs, 0.05, 10, array=ARRAY, subcarrier_group=4).abs().square().sum(1)
    assert (powers[0, 1] == 0).nonzero().flatten().tolist() == [4, 5, 6, 7]
    torch.testing.assert_close(powers.sum(1), torch.ones(2, 48))


@pytest.mark.parametrize(
    ("srs", "group", "cause"),
    [((2, 4, 2, 2), 2, "fifth axis"), ((2, 4, 2, 2, 12), 0, "subcarrier_group must be at least")],
)
def test_a_bad_group_is_named(srs, group, cause):
    with pytest.raises(InputError, match=cause):
        precode(torch.ones(srs, dtype=torch.cfloat), 0.1, 10, subcarrier_group=group)


def test_too_many_soundings_are_refused_before_any_work():
    seen = replace(
        link(1).observation, srs=torch.zeros(1, dtype=torch.cfloat).expand(1, 256, 1, 8, 4096)
    )
    with pytest.raises(InputError, match="antennas × subframes × subcarriers"):
        package.load("adaptive", "precoding", wideband=True)(seen)


@pytest.mark.parametrize("model", ["adaptive", "rzf"])
def test_the_command_precodes_as_the_function_does(pagnn, model):
    srs = link(3).observation.srs.numpy()
    srs[..., 1::2] = np.nan
    np.save("srs.npy", srs.T)
    flags = ["--axes=subcarrier,subframe,user,antenna,sample", f"--array={ARRAY}", "--sounded=0::2"]
    flags += ["--subcarrier-group=8", "--noise-power=0.05", "--downlink-snr-db=10"]
    pagnn("precode", "srs.npy", *flags, f"--model={model}", "--output=v.npy")
    options = {"array": ARRAY, "sounded": np.arange(48) % 2 == 0, "subcarrier_group": 8}
    np.testing.assert_allclose(
        np.load("v.npy").T, precode(srs, 0.05, 10, model, **options), atol=2e-3
    )


@pytest.mark.parametrize("config", ["wideband-pagnn", "wideband-adaptive", "adaptive", "gnn-2d"])
@pytest.mark.filterwarnings("ignore:.* was trained on")
def test_a_precoder_trains_on_a_wideband_link_and_its_checkpoint_serves(pagnn, config):
    more = ["--data.unused_subcarriers=[3]", "--data.batch_size=2", "--trainer.max_steps=2"]
    pagnn("fit", f"--config=precoding/{config}", *TINY, *more, "--run.dir=run", "--then_test")
    (run,) = runs()[1]
    assert run.data.metrics["test/sum_rate"] > 0
    srs = draw("precoding", array="upa:1x2x2", users=2, subcarriers=12).observation.srs
    options = {"model": "run/best.ckpt", "array": "upa:1x2x2"}
    assert precode(srs, 0.05, 10, **options, subcarrier_group=5).shape == (3, 4, 2, 12)
    if "adaptive" in config:
        assert package.estimate(srs, 0.05, **options, horizon=2).shape == (3, 4, 2, 1, 12)


@pytest.mark.slow
def test_a_study_can_show_another_metric_if_its_runs_have_it(pagnn):
    study = "task: estimation\nmetric: sgcs\nmethods: [ls]\nsettings: {data.test_samples: 9, %s}"
    Path("held.yaml").write_text(study % "data.horizon: 2")
    assert "Squared cosine similarity" in pagnn("study", "held.yaml").out
    assert Path("mlruns/reports/held.csv").read_text().startswith("method,test/sgcs,")
    Path("held.yaml").write_text(study % "data.horizon: 0")
    pagnn("study", "held.yaml", check=False).assert_refused("sgcs", "data.horizon")
    Path("held.yaml").write_text((study % "").replace("sgcs", "sum_rate"))
    pagnn("study", "held.yaml", check=False).assert_refused("metric must be one of mse")
