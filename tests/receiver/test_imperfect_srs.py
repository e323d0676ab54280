"""No impairment may leave the default models worse than doing nothing, or wrong without a word."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pagnn_lightning as pagnn
from benchmarks import impairment_strengths
from benchmarks.imperfect_srs import KINDS, run_case, summary
from pagnn_lightning import InputError, OutOfRangeWarning, estimate, precode
from pagnn_lightning.data import PrecodingData, SalehValenzuela, SRSFile
from pagnn_lightning.policies import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.radio import Impairments, UniformArray, wideband_sum_rate
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.backtest import judge_prediction
from pagnn_lightning.solvers import toeplitz, wmmse
from tests.helpers import draw, mismatch

PANEL = "upa:2x4x2"
LINK = {"array": PANEL, "subcarriers": 96, "users": 4, "source": SalehValenzuela(clusters=5)}
pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def error_db(guess, truth):
    return float(10 * (power(guess - truth).sum() / power(truth).sum()).log10())


def impaired(task="estimation", samples=2, link=None, **faults):
    batch = draw(task, samples, impairments=Impairments(**faults), **LINK | (link or {}))
    return batch.observation.srs, batch.truth.channel


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=1)
@given(first=st.integers(1, 500))
def test_no_kind_leaves_an_estimate_worse_than_ls(kind, first):
    found = summary([run_case(kind, first + n, predicts=False) for n in range(5)])
    assert found["error_db"] < found["rival_db"]


def test_a_dead_ports_guess_does_not_pass_for_noise_on_a_short_array():
    losses = []
    for seed in range(8):
        link = {
            "antennas": 16,
            "users": 4,
            "uplink_snr_db": 28,
            "source": SalehValenzuela(clusters=4),
        }
        batch = draw("estimation", 8, impairments=Impairments(dead_ports=1, seed=seed), **link)
        srs, channel = batch.observation.srs, batch.truth.channel
        losses.append(error_db(estimate(srs), channel) - error_db(srs, channel))
    assert max(losses) < 0.01  # Where the noise can't be measured, the estimate is LS.
    assert np.median(losses) < 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=1)
@given(first=st.integers(1, 500))
def test_no_kind_leaves_a_prediction_worse_than_holding_or_zero(kind, first):
    found = summary([run_case(kind, first + n, predicts=True) for n in range(8)])
    assert found["error_db"] < found["rival_db"]
    assert found["within_1_db"] > 0.8


@pytest.mark.parametrize(
    ("faults", "found"),
    [
        ({"timing_jump_s": 3e-7, "jump_chance": 0.4}, "timing_steps"),
        ({"power_jump_db": 3}, "gain_steps"),
        ({"phase_jump_deg": 180}, "phase_steps"),
        ({"missed_chance": 0.2, "missed_leaves_noise": True}, "missed_soundings"),
        ({"port_phase_deg": 40, "port_gain_db": 1}, "calibration_errors"),
        ({"spurs": 2}, "spurs"),
    ],
)
def test_a_precoder_loses_little_and_the_plan_names_the_cause(faults, found):
    link = {"subframes": 4, "speed_kmh": 4, "uplink_snr_db": 17, "downlink_snr_db": 20}
    options = {"downlink_snr_db": 20, "array": PANEL, "subcarrier_group": 4, "channel_power": 1}
    (clean, truth), (srs, channel) = (impaired("precoding", 3, link, **f) for f in ({}, faults))
    assert pagnn.plan(srs, "precoding", **options).choices[found].value != "kept"
    rates = [
        wideband_sum_rate(h, precode(y, **options), 0.01).mean()
        for y, h in ((srs, channel), (clean, truth))
    ]
    assert rates[0] > 0.95 * rates[1]


@pytest.mark.parametrize(
    ("faults", "found", "loss_db"),
    [
        ({"dead_ports": 3}, "dead_ports", 2.5),
        ({"spurs": 2}, "spurs", 1),
        ({"port_delay_s": 5e-6}, "calibration_errors", 3),
        ({"interpolated_comb": 2}, "interpolated_subcarriers", 4),
    ],
)
def test_an_estimate_stays_near_that_of_clean_srs(faults, found, loss_db):
    link = {"uplink_snr_db": 20}
    (clean, truth), (srs, channel) = (impaired(samples=4, link=link, **f) for f in ({}, faults))
    assert found in pagnn.plan(srs, "estimation", array=PANEL).choices
    best = error_db(estimate(clean, array=PANEL), truth)
    assert error_db(estimate(srs, array=PANEL), channel) < best + loss_db


def test_the_plan_names_the_very_ports_and_subcarriers():
    srs, _ = impaired()
    srs[:, [2, 9]] = 0
    srs[:, :, :, :, 95] *= 6
    srs[:, :, :, :, 40] += 2 * srs[..., 0].sgn()
    choices = pagnn.plan(srs, "estimation", array=PANEL).choices
    assert (choices["dead_ports"].value, choices["spurs"].value) == ("2, 9", "40, 95")
    assert not precode(srs, None, 10, array=PANEL)[:, [2, 9]].any()


def test_narrowband_calibration_errors_are_not_taken_for_noise():
    faults = Impairments(port_phase_deg=20, port_gain_db=1)
    batch = draw("estimation", 40, antennas=32, users=4, uplink_snr_db=25, impairments=faults)
    srs, channel = batch.observation.srs, batch.truth.channel
    assert (
        error_db(estimate(srs), channel) < -28 < -23 < error_db(estimate(srs, check=False), channel)
    )


def test_noise_that_a_receiver_has_filtered_is_read_beside_the_paths():
    channel = draw("estimation", 3, **LINK).truth.channel
    passband = torch.fft.fftfreq(96).abs() < 0.25
    srs = channel + torch.fft.ifft(torch.fft.fft(0.4 * torch.randn_like(channel)) * passband)
    choices = pagnn.plan(srs, "estimation", array=PANEL).choices
    assert "filtered_noise" in choices
    assert choices["noise_power"].value == pytest.approx(0.16, rel=0.25)
    assert error_db(estimate(srs, array=PANEL), channel) < error_db(srs, channel) - 6


def test_late_paths_are_neither_noise_nor_a_wrong_order():
    random = np.random.default_rng(0)
    angles, delays = random.uniform(-0.4, 0.4, (31, 1, 1)), random.uniform(0.35, 0.85, (31, 1, 1))
    gains, delays[0] = np.r_[1, [0.09] * 30][:, None, None], 0
    turns = angles * np.arange(48)[:, None] - delays * np.arange(240) + random.random((31, 1, 1))
    channel = torch.from_numpy((gains * np.exp(2j * np.pi * turns)).sum(0))[None, :, None, None]
    srs = channel + 0.1 * torch.randn_like(channel)
    assert not warnings_of(estimate, srs, 0.01)
    assert error_db(estimate(srs), channel) < -30


def test_one_plane_wave_fits_its_array():
    one_ray = {"source": SalehValenzuela(clusters=1, rays=1), "users": 1, "uplink_snr_db": 20}
    for srs in draw("estimation", 12, **LINK | one_ray).observation.srs.split(1):
        assert "fit" not in pagnn.plan(srs, "estimation", array=PANEL).choices["array"].reason


@pytest.mark.parametrize("mask", [np.arange(96) % 2 == 0, np.arange(96) != 30])
def test_the_error_between_pilots_falls_with_the_noise(mask):
    channel = draw("estimation", 4, antennas=16, users=2, subcarriers=96).truth.channel
    noise, errors = torch.randn_like(channel), []
    for snr_db in (20, 30, 40, 50):
        guess = estimate(channel + 10 ** (-snr_db / 20) * noise, 10 ** (-snr_db / 10), sounded=mask)
        errors.append(error_db(guess[..., :95], channel[..., :95]))
    assert np.diff(errors).max() < -6


def test_a_solver_that_has_not_converged_says_so(monkeypatch):
    srs, _ = impaired()
    monkeypatch.setattr(toeplitz, "MAX_ITERATIONS", 2)
    with pytest.warns(OutOfRangeWarning, match="gradients have not converged"):
        estimate(srs, array=PANEL)
    channel = draw("precoding", 8).truth.channel
    assert not warnings_of(wmmse, channel, 0.1)
    monkeypatch.setattr("pagnn_lightning.solvers.ascent.MIN_WATCHED", 2)
    with pytest.warns(OutOfRangeWarning, match="not converged in 2 iterations"):
        wmmse(channel, 0.1, 2)


@pytest.mark.parametrize("model", ["adaptive", "autoregressive", "group-wmmse"])
@pytest.mark.parametrize("group", [1, 4])
def test_a_user_receives_its_beam_in_phase_on_every_group(model, group):
    batch = draw("precoding", 1, antennas=8, users=3, subcarriers=48, speed_kmh=0, uplink_snr_db=30)
    beams = precode(batch.observation.srs, None, 20, model, subcarrier_group=group)
    received = (batch.truth.channel.conj() * beams).sum(1)[..., group // 2 :: group]
    assert received.real.sum() > 0.99 * received.abs().sum()


def test_a_model_that_is_worse_than_ls_is_blended_and_said_to_be_once():
    srs, channel = impaired(samples=12, link={"uplink_snr_db": 25})
    options = {"noise_power": 3.0, "channel_power": 1, "array": PANEL, "return_variance": True}
    said = [text for text in warnings_of(estimate, srs, **options) if "least squares" in text]
    (checked, _), (plain, _) = (estimate(srs, **options, check=check) for check in (None, False))
    assert len(said) == 1
    assert error_db(checked, channel) < error_db(plain, channel) - 1


def test_a_wild_prediction_is_blended_and_its_variance_corrected():
    batch = draw(
        "estimation",
        8,
        antennas=16,
        users=4,
        subframes=4,
        horizon=2,
        speed_kmh=110,
        uplink_snr_db=25,
    )
    srs, channel = batch.observation.srs, batch.truth.channel
    options = {"horizon": 2, "max_doppler_hz": 60, "model": "wiener", "return_variance": True}
    plain, _ = estimate(srs, 0.003, **options)
    with pytest.warns(OutOfRangeWarning, match="worse than holding"):
        checked, variance = estimate(srs, 0.003, **options, check=True)
    assert error_db(checked, channel) < 0.5 < 10 < error_db(plain, channel)
    assert float(variance.mean()) == pytest.approx(float(power(checked - channel).mean()), rel=0.5)


def test_a_slow_user_who_leaves_a_fade_is_not_blamed_for_the_others():
    phases = torch.rand(1, 16, 4, 1, 24, generator=torch.Generator().manual_seed(0))
    pattern = torch.polar(torch.ones_like(phases), 2 * torch.pi * phases)
    srs, future = pattern * torch.tensor([0.7, 1.0])[:, None], 1.25 * pattern
    future[:, :, 1:] *= 9  # The other users' predictions are wild.
    stated = Estimate(future, torch.full((1, 1, 4, 1, 24), 1e-3))
    seen = Observation(srs, 1e-3, UniformArray(16))
    verdict = judge_prediction(stated, seen, [1], predict=None)
    assert verdict.fails.tolist() == [[False, True, True, True]]


def test_a_backtest_counts_less_for_a_model_with_a_longer_history():
    """The channel turns steadily. The model is exact, but is as wrong as can be in the backtest."""
    channel = torch.exp(1j * (7 * torch.rand(1, 16, 1, 1, 1) + torch.arange(65)[:, None]))
    variance, weights = torch.full((1, 1, 1, 1, 1), 0.4), []
    for soundings in (8, 64):
        verdict = judge_prediction(
            Estimate(channel[:, :, :, 64:], variance),
            Observation(channel[:, :, :, 64 - soundings : 64], 1e-3, UniformArray(16)),
            [1],
            predict=lambda seen: Estimate(-seen.srs[:, :, :, -1:], variance),
        )
        weights.append(float(verdict.weight))
    assert weights[0] < 0.3 < 0.85 < weights[1]


def test_only_users_whose_prediction_is_in_doubt_are_backtested():
    channel = torch.exp(1j * (7 * torch.rand(2, 128, 3, 1, 1) + 0.2 * torch.arange(5)[:, None]))
    srs, later, tested = channel[:, :, :, :4], channel[:, :, :, 4:].clone(), []
    later[1, :, 2] *= 1.25  # That is further from the last sounding than the user moves.

    def predict(seen):
        tested.append(seen.srs)
        return Estimate(-seen.srs[:, :, :, -1:], torch.full((1, 1, 1, 1, 1), 1e-4))

    estimate = Estimate(later, torch.full((2, 1, 3, 1, 1), 1e-4))
    verdict = judge_prediction(estimate, Observation(srs, 1e-4, UniformArray(128)), [1], predict)
    torch.testing.assert_close(tested, [srs[1:, :, 2:, :3]])
    assert verdict.fails.tolist() == [[False, False, False], [False, False, True]]


@pytest.mark.parametrize(
    ("faults", "found"),
    [({"phase_jump_deg": 10}, "phase_steps"), ({"power_jump_db": 1.5}, "gain_steps")],
)
def test_jumps_no_larger_than_the_movement_are_found_by_their_roughness(faults, found):
    link = {"subframes": 4, "horizon": 1, "speed_kmh": 10, "uplink_snr_db": 20}
    srs, channel = impaired(samples=6, link=link, **faults)
    assert pagnn.plan(srs, "estimation", array=PANEL, horizon=1).choices[found].value == "taken out"
    holding_db = error_db(srs[:, :, :, -1:], channel)
    assert error_db(estimate(srs, array=PANEL, horizon=1), channel) < holding_db - 2


@pytest.mark.parametrize("missed", [1, 2])
def test_a_gap_in_a_short_history_does_not_mislead_the_stated_variance(missed):
    link = {"users": 1, "subcarriers": 48, "subframes": 4, "horizon": 2, "uplink_snr_db": 20}
    srs, channel = impaired(samples=24, link=link)
    srs[:, :, :, missed] = 0
    mean, variance = estimate(srs, array=PANEL, horizon=2, return_variance=True)
    assert abs(10 * (variance.mean() / power(mean - channel).mean()).log10()) < 2.5


def test_the_estimate_of_a_missed_sounding_is_not_stated_to_be_good():
    srs, channel = impaired(link={"subframes": 3, "speed_kmh": 3})
    srs[:, :, 0, 1] = 0
    with pytest.warns(OutOfRangeWarning, match="missed soundings"):
        _, variance = estimate(srs, array=PANEL, return_variance=True)
    truth = float(power(channel[:, :, 0, 1]).mean())
    assert float(variance[:, :, 0, 1].mean()) == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("link", [{}, {"subframes": 4}, {"subcarriers": 48, "subframes": 3}])
def test_clean_srs_gets_no_warning_and_the_unchecked_rate(link):
    batch = draw("precoding", 4 if "subcarriers" in link else 40, **link)
    srs, channel = batch.observation.srs, batch.truth.channel
    assert not warnings_of(precode, srs, None, 10)
    rates = [
        wideband_sum_rate(
            channel.reshape(*srs.shape[:3], -1), v.reshape(*srs.shape[:3], -1), 0.1
        ).mean()
        for v in (precode(srs, None, 10), precode(srs, None, 10, check=False))
    ]
    assert rates[0] > 0.997 * rates[1]


def test_a_recording_is_trained_on_without_its_offset_and_jumps(tmp_path):
    faults = Impairments(frequency_offset_hz=250, phase_jump_deg=180, power_jump_db=3)
    slow = {"users": 4, "subframes": 4, "speed_kmh": 3, "uplink_snr_db": 20, "antennas": 16}
    np.save(
        tmp_path / "srs.npy", draw("estimation", 60, impairments=faults, **slow).observation.srs
    )
    changes = []
    for check in (True, False):
        data = PrecodingData(source=SRSFile(str(tmp_path / "srs.npy"), check=check))
        batch = next(iter(data.test_dataloader()))
        changes.append(error_db(batch.observation.srs[..., -1], batch.truth.channel))
    assert changes[0] < -12 < 0 < changes[1]


def test_receivers_that_count_as_samples_are_warned_of(pagnn):
    srs = draw("precoding", 2, users=2).observation.srs.numpy()
    np.save("two.npy", srs[None, :, :, :, None, None])  # batch, rx, its antenna, tx, …
    flags = "--layout=sionna", "--downlink-snr-db=10", "--noise-power=0.05", "--output=out.npy"
    assert "together they have 2" in pagnn("precode", "two.npy", *flags).err


def test_the_simulator_changes_only_what_it_is_asked_to():
    link = {"subframes": 3, "uplink_snr_db": 80}
    clean = draw("estimation", 2, **LINK | link).truth.channel
    srs, channel = impaired(link=link, frequency_offset_hz=100)
    turns = torch.exp(0.2j * torch.pi * torch.arange(1, 4))[:, None]
    assert max(mismatch(srs, clean * turns), mismatch(channel, clean * turns)) < 1e-3
    srs, _ = impaired(link=link, power_jump_db=3, port_phase_deg=30)
    ratios = srs / clean
    assert 2 < 20 * ratios.abs().log10().abs().max() < 3.2
    assert 20 < ratios.angle().abs().max().rad2deg() < 31
    with pytest.raises(InputError, match="spurs needs --data"):
        draw("estimation", impairments=Impairments(spurs=1))


@pytest.mark.parametrize(("impairment", "strength"), [("spurs", 4), ("dead_ports", 6)])
def test_many_faults_are_not_taken_for_others(impairment, strength, monkeypatch):
    monkeypatch.setitem(impairment_strengths.METHODS, 0, {"adaptive": {}})
    assert impairment_strengths.errors_db(impairment, strength)["adaptive"] < -30  # LS has −20.
