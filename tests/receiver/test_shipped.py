"""The shipped weights, on small seeded sets."""

import shlex

import pytest
import torch

import pagnn_lightning as pagnn
from benchmarks.widen import widened
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.shipped import WEIGHTS, variant_with
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.config_files import shipped_configs
from pagnn_lightning.data import Rayleigh
from pagnn_lightning.policies import AdaptivePrecoder
from pagnn_lightning.radio.measures import squared_error, sum_rate
from tests.helpers import draw, mismatch

FILES = sorted(WEIGHTS.iterdir())


def mse(model, samples=200, array="ula", **settings):
    batch = draw("estimation", samples, array=array, **settings)
    seen = batch.observation
    estimate = pagnn.estimate(seen.srs, seen.noise_power, model, array=array, channel_power=1)
    return float(squared_error(batch.truth.channel, estimate).mean())


def rate(model, samples=40, array="ula", downlink_snr_db=10, **settings):
    batch = draw("precoding", samples, array=array, downlink_snr_db=downlink_snr_db, **settings)
    seen = batch.observation
    link = {"array": array, "max_doppler_hz": 1000 * seen.doppler, "channel_power": 1}
    precoder = pagnn.precode(seen.srs, seen.noise_power, downlink_snr_db, model, **link)
    return float(sum_rate(batch.truth.channel, precoder, seen.downlink_noise_power).mean())


def test_the_weights_are_small_and_cannot_run_code():
    assert len(FILES) == 24
    assert {path.suffix for path in FILES} == {".safetensors"}
    assert sum(path.stat().st_size for path in FILES) <= 5_500_000


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_file_records_how_it_was_made(path):
    saved = read_saved(path)
    assert shlex.split(saved.record["command"])[3] in shipped_configs()
    assert saved.config["seed_everything"] == 0
    assert path.stem.endswith((saved.record["array_kind"], "wideband"))
    assert {"antennas", "snr_db"} <= saved.record["trained_range"].keys()


@pytest.mark.parametrize(
    ("model", "array", "most"),
    [
        ("adaptive", "ula", 0.011),
        ("pagnn", "ula", 0.013),
        ("adaptive", "upa", 0.015),
        ("pagnn", "upa", 0.016),
        ("pagnn-complex", "ula", 0.011),
        ("pagnn-complex", "upa", 0.015),
    ],
)
def test_mse_at_the_papers_setting(model, array, most):
    assert mse(model, 400, array) < most


@pytest.mark.parametrize("snr_db", [-10, 0, 30])
@pytest.mark.parametrize("antennas", [8, 50, 1024])
def test_adaptive_estimator_is_safe_everywhere(antennas, snr_db):
    settings = {"antennas": antennas, "uplink_snr_db": snr_db, "samples": 8192 // antennas}
    assert mse("adaptive", **settings) < 1.03 * mse("lmmse", **settings)
    fading = draw("estimation", source=Rayleigh(), **settings)
    optimal = fading.observation.srs / (1 + fading.observation.noise_power)
    least = float(squared_error(fading.truth.channel, optimal).mean())
    assert mse("adaptive", source=Rayleigh(), **settings) < 1.03 * least


def test_widening_a_precoder_leaves_its_output_as_it_is():
    narrow = read_saved(WEIGHTS / "precoding-pagnn-width32-ula.safetensors")
    before, after = (build_policy(saved) for saved in (narrow, widened(narrow, 40)))
    assert after.gnn[1].combine.out_features == 40
    seen = draw("precoding").observation
    assert mismatch(after.decide(seen).detach(), before.decide(seen).detach()) < 1e-4


def test_the_small_presets_are_nearly_as_good():
    assert mse("adaptive-small") < 1.1 * mse("adaptive")
    assert rate("adaptive-small") > rate("adaptive") - 0.4


@pytest.mark.parametrize("snr_db", [10, 30, 100])
def test_single_precision_is_as_good_up_to_30_db_and_finite_beyond(snr_db):
    batch = draw(
        "precoding", 20, uplink_snr_db=snr_db, downlink_snr_db=min(snr_db, 60), speed_kmh=3
    )
    exact, fast = pagnn.load("adaptive", "precoding"), AdaptivePrecoder(1, double_precision=False)
    fast.load_state_dict(exact.state_dict())
    noise_power = batch.observation.downlink_noise_power
    with torch.no_grad():
        precoders = [policy.decide(batch.observation) for policy in (exact, fast)]
    best, ours = (float(sum_rate(batch.truth.channel, v, noise_power).mean()) for v in precoders)
    assert ours > (0.995 if snr_db <= 30 else 0.3) * best


def test_stated_error_variance_is_the_measured_one():
    batch = draw("estimation", 300)
    estimate, variance = pagnn.estimate(1e-3 * batch.observation.srs, 1e-7, return_variance=True)
    assert variance.shape == estimate.shape
    measured = float(squared_error(1e-3 * batch.truth.channel, estimate).mean())
    assert float(variance.mean()) == pytest.approx(measured, rel=0.2)


@pytest.mark.parametrize("array", ["ula", "upa"])
def test_sum_rates_at_the_papers_setting(array):
    adaptive, paper, wiener = (rate(name, 100, array) for name in ("adaptive", "pagnn", "wiener"))
    assert adaptive > paper + 1 > wiener + 3
    assert array == "upa" or (adaptive > 20.7 and paper > 19.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"downlink_snr_db": 0},
        {"downlink_snr_db": 30},
        {"speed_kmh": 3},
        {"speed_kmh": 60},
        {"subframes": 1},
        {"subframes": 5},
        {"antennas": 64, "users": 4},
    ],
    ids=str,
)
def test_adaptive_precoder_beats_wiener(settings):
    assert rate("adaptive", **settings) > rate("wiener", **settings)


@pytest.mark.parametrize("array", ["ula", "upa"])
def test_complex_pagnn_beats_the_papers_network(array):
    assert rate("pagnn-complex", 100, array) > rate("pagnn", 100, array) + 0.4


@pytest.mark.parametrize(
    "settings",
    [{"downlink_snr_db": 0}, {"downlink_snr_db": 20}, {"antennas": 64, "users": 4}, {"users": 12}],
    ids=str,
)
def test_complex_pagnn_beats_wiener_at_other_sizes_and_snrs(settings):
    assert rate("pagnn-complex", **settings) > rate("wiener", **settings)


@pytest.mark.parametrize("array", ["ula", "upa:2x8x2"])
def test_complex_pagnn_takes_subcarriers_on_a_ula_unless_it_is_told_of_a_panel(array):
    link = {"antennas": 32, "array": array, "subcarriers": 48, "subcarrier_spacing_hz": 120000}
    batch = draw("estimation", 20, **link)
    told = {} if array == "ula" else {"array": array}
    errors = [
        squared_error(
            batch.truth.channel, pagnn.estimate(batch.observation.srs, 0.1, model, **told)
        )
        for model in ("pagnn-complex", "threshold")
    ]
    assert errors[0].mean() < 0.6 * errors[1].mean()

    batch = draw("precoding", 4, subcarrier_group=12, **link)
    rates = []
    for model in ("pagnn-complex", "rzf"):
        precoder = pagnn.precode(
            batch.observation.srs, 0.05, 10, model, subcarrier_group=12, **told
        )
        channel, beams = (part.movedim(-1, 1) for part in (batch.truth.channel, precoder))
        rates.append(sum_rate(channel, beams, 0.1).mean())
    assert rates[0] > 1.2 * rates[1]


def test_a_width_of_the_papers_network_never_picks_the_complex_one():
    paper = read_saved(WEIGHTS / "precoding-pagnn-ula.safetensors")
    assert variant_with(paper, {"width": 16}) is paper


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"subframes": 3}, "--config precoding/pagnn-complex .*--data.subframes 3"),
        ({"antennas": 2, "array": [[0, 0, 0], [0, 1, 1]]}, r"precoding/pagnn-complex .*\.\.\.\]'$"),
    ],
)
def test_what_complex_pagnn_is_not_shipped_for_names_the_training(arguments, words):
    with pytest.raises(pagnn.InputError, match=words):
        rate("pagnn-complex", 2, **arguments)
