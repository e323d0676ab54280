"""Ordinary inputs, one kind at a time, on which the receiver must beat doing nothing."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning import ChannelTracker, InputError, OutOfRangeWarning
from pagnn_lightning.receiver.run import on_device
from tests.helpers import draw
from tests.receiver import random_links as links
from tests.receiver.random_links import Link, error_db, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
on_three_seeds = pytest.mark.parametrize("seed", [11, 12, 13])
BAND = Link(subcarriers=24, snr_db=20)
FADING = replace(BAND, channel="one narrow cluster", shift=0.06, snr_db=28)


def precoder_rate(recording, srs, **options):
    beams = np.concatenate(
        [pagnn.precode(one[None], None, links.DOWNLINK_SNR_DB, **options) for one in srs]
    )
    return links.sum_rate(recording.downlink[:, :, :, -1], beams[..., None])


def rzf_rate(recording):
    return links.sum_rate(recording.downlink[:, :, :, -1], links.rzf(recording.srs[:, :, :, -1]))


@on_three_seeds
def test_users_who_stand_still_are_precoded_as_if_that_were_given(seed):
    recording = links.record(Link(seed, users=8, soundings=2, samples=6, shift=0))
    srs = recording.srs[..., 0]
    assert precoder_rate(recording, srs) > 0.97 * precoder_rate(recording, srs, max_doppler_hz=0)


@on_three_seeds
def test_one_sounding_is_precoded_for_as_it_is(seed):
    recording = links.record(Link(seed, users=8, soundings=1, samples=6, shift=0, snr_db=20))
    assert precoder_rate(recording, recording.srs[..., 0]) > rzf_rate(recording)
    made = pagnn.plan(recording.srs[..., 0], "precoding", downlink_snr_db=10)
    assert made.choices["max_doppler_hz"].value == 0


@on_three_seeds
@pytest.mark.parametrize("columns", [2, 4])
def test_a_small_array_gets_all_three_answers(seed, columns):
    link = Link(seed, columns=columns, users=2, soundings=2, shift=0.005, snr_db=25)
    results = links.score_link(link)
    assert not [result for result in results if result.refusal or result.worse]


@on_three_seeds
def test_a_channel_of_scattered_antennas_is_not_taken_for_noise(seed):
    random = np.random.default_rng(seed)
    antennas, users = random.uniform(-15, 15, (32, 2)), random.uniform(-2, 2, (400, 1, 2))
    distances = np.hypot(np.linalg.norm(antennas - users, axis=2), 6)  # In wavelengths.
    channel = 10 * np.exp(-2j * np.pi * distances) / distances + 0.5 * gaussian(random, (400, 32))
    srs = channel + 0.1 * gaussian(random, channel.shape)
    assert error_db(pagnn.estimate(srs), channel) < error_db(srs, channel) + 0.1


@on_three_seeds
def test_a_diffuse_part_that_repeats_is_not_taken_for_noise(seed):
    random = np.random.default_rng(seed)
    direct = links.record(Link(seed, channel="line of sight", shift=0, soundings=2)).received
    channel = direct[..., 0] + 0.3 * gaussian(random, (1, 16, 4, 1))
    srs = channel + 0.03 * gaussian(random, channel.shape)
    assert error_db(pagnn.estimate(srs), channel) < error_db(srs, channel) + 0.1


@on_three_seeds
def test_a_diffuse_part_in_one_sounding_is_named_and_a_given_noise_power_keeps_it(seed):
    random = np.random.default_rng(seed)
    direct = links.record(Link(seed, channel="line of sight", soundings=1, samples=6)).received
    channel = direct[..., 0] + 0.3 * gaussian(random, (6, 16, 4, 1))
    srs = channel + 0.1 * gaussian(random, channel.shape)
    assert "diffuse" in pagnn.plan(srs, "estimation").choices["noise_power"].reason
    assert error_db(pagnn.estimate(srs, 0.01), channel) < error_db(srs, channel) + 0.1


@on_three_seeds
def test_two_soundings_on_a_small_panel_show_the_noise(seed):
    panel = {"array": "upa:2x4", "rows": 2, "columns": 4}
    link = Link(seed, soundings=2, samples=6, channel="line of sight", snr_db=12, **panel)
    assert links.estimate_gains(link, links.record(link))["estimate"] > 3


def test_a_model_can_be_trained_after_a_call_with_it():
    """A call runs in inference mode, whose tensors must not stay behind in a cache."""
    seen = draw("precoding", 2, antennas=12, users=3, subframes=3).observation
    pagnn.precode(seen.srs, seen.noise_power, 10, max_doppler_hz=50)
    policy = pagnn.load("adaptive", "precoding").train()
    policy.posterior(seen.with_subcarrier_axis()).mean.abs().sum().backward()
    assert any(weight.grad is not None for weight in policy.parameters())


@on_three_seeds
def test_smooth_fading_is_predicted_and_not_taken_for_jumps(seed):
    recording = links.record(replace(FADING, seed=seed, users=2, samples=6, soundings=9))
    checked, unchecked = (
        error_db(pagnn.estimate(recording.srs, horizon=1, check=check), recording.next_received)
        for check in (None, False)
    )
    assert checked < min(unchecked + 1, -22)
    assert "gain_steps" not in pagnn.plan(recording.srs, "estimation", horizon=1).choices


@on_three_seeds
@pytest.mark.parametrize("event", ["gain up", "gain down", "burst", "lost sounding", "user joins"])
def test_an_event_costs_little_of_the_gain(seed, event):
    link = replace(BAND, seed=seed, soundings=7, event_at=4)
    gains, usual = (
        {result.task: result.gain for result in links.score_link(replace(link, event=each))}
        for each in (event, "none")
    )
    assert gains["history"] > usual["history"] - 1
    assert gains["prediction"] > usual["prediction"] - 3 > 0
    assert gains["precoder"] > max(usual["precoder"] - 2, 0)


@on_three_seeds
def test_a_slow_users_soundings_are_estimated_together(seed):
    recording = links.record(Link(seed, soundings=8, samples=4, shift=0.005))
    srs, channel = recording.srs[..., 0], recording.received[..., 0]
    (together, variance), (alone, _) = (
        pagnn.estimate(srs, return_variance=True, check=check) for check in (None, False)
    )
    assert error_db(together, channel) < error_db(alone, channel) - 3
    assert 0.5 < variance.mean() / np.mean(abs(together - channel) ** 2) < 2


@on_three_seeds
def test_the_tracker_keeps_up_with_rzf_under_phase_jumps(seed):
    link = Link(seed, soundings=16, snr_db=25, shift=0, impairments=("phase jumps",))
    tracker_rates, rzf_rates = links.track(link, links.record(link)).T
    assert tracker_rates.mean() > 0.98 * rzf_rates.mean()


@on_three_seeds
def test_a_user_with_one_sounding_is_held(seed):
    recording = links.record(replace(BAND, seed=seed, shift=0, event="user joins", event_at=3))
    later, truth = (
        pagnn.estimate(recording.srs, horizon=1)[:, :, 0],
        recording.next_received[:, :, 0],
    )
    assert error_db(later, truth) < error_db(recording.srs[:, :, 0, -1:], truth) + 0.1


@on_three_seeds
@pytest.mark.parametrize(("subcarriers", "guard"), [(128, 0), (63, 0), (64, 5)])
def test_subcarriers_in_fft_order_lose_nothing_and_are_named(seed, subcarriers, guard):
    link = Link(seed, columns=8, users=2, soundings=2, samples=2, subcarriers=subcarriers)
    srs = links.record(replace(link, snr_db=20, channel="twelve wide clusters")).srs
    if guard:  # As Wi-Fi has them, with an empty subcarrier at the carrier.
        srs[..., :guard] = srs[..., -guard:] = srs[..., subcarriers // 2] = 0
    assert "subcarriers_out_of_order" not in pagnn.plan(srs, "estimation").choices
    for call in (pagnn.estimate, lambda x: pagnn.precode(x, None, 10, subcarrier_group=5)):
        with pytest.warns(OutOfRangeWarning, match="FFT order"):
            answer = call(np.fft.ifftshift(srs, -1))
        np.testing.assert_allclose(np.fft.fftshift(answer, -1), call(srs), atol=1e-4)


@on_three_seeds
@pytest.mark.parametrize("subcarriers", [1, 48])
def test_noise_that_differs_between_ports_is_measured_or_given(seed, subcarriers):
    link = Link(seed, soundings=4, samples=4, subcarriers=subcarriers, shift=0.005)
    channel = links.record(link).received
    noise_power = np.repeat([0.003, 0.3], 8)
    noise = noise_power[:, None, None, None] ** 0.5 * gaussian(
        np.random.default_rng(seed), channel.shape
    )
    srs, channel = links.as_given(link, channel + noise), links.as_given(link, channel)
    choice = pagnn.plan(srs, "estimation").choices["unequal_port_noise"]
    assert float(choice.value.split()[1]) == pytest.approx(20, abs=5)
    as_one = pagnn.estimate(srs, noise_power.mean(), check=False)
    for given in (None, noise_power):
        estimate, variance = pagnn.estimate(srs, given, return_variance=True)
        assert error_db(estimate, channel) < error_db(as_one, channel) + (
            0.3 if given is None else 0
        )
        assert error_db(estimate[:, :8], channel[:, :8]) < error_db(srs[:, :8], channel[:, :8])
        assert variance[:, :8].mean() < 0.5 * variance[:, 8:].mean()


def test_a_file_of_the_ports_noise_powers_is_the_functions_vector(pagnn):
    from pagnn_lightning import estimate

    srs, noise_power = links.record(Link(samples=3)).srs[..., 0], np.geomspace(0.01, 0.1, 16)
    np.save("srs.npy", srs.T)
    np.savetxt("noise.csv", noise_power)
    axes = "--axes=subframe,user,antenna,sample"
    pagnn("estimate", "srs.npy", axes, "--noise-power=noise.csv", "--output=h.npy")
    np.testing.assert_allclose(np.load("h.npy").T, estimate(srs, noise_power), atol=1e-5)


@on_three_seeds
@pytest.mark.parametrize("event", ["gain down", "burst"])
def test_the_tracker_goes_on_after_an_event(seed, event):
    link = replace(BAND, seed=seed, soundings=22, shift=0.05, event=event, event_at=14)
    tracker_rates, rzf_rates = links.track(link, links.record(link))[15:].T
    assert np.all(tracker_rates > rzf_rates)


@on_three_seeds
def test_the_tracker_beats_a_straight_line_on_smooth_fading(seed):
    recording = links.record(replace(FADING, seed=seed, columns=4, soundings=41))
    srs, channel, tracker = recording.srs[0], recording.received[0], ChannelTracker()
    predictions = []
    for time in range(40):
        tracker.update(srs[:, :, time])
        predictions.append(tracker.predict())
    line = 2 * srs[:, :, 20:40] - srs[:, :, 19:39]
    later = channel[:, :, 21:]
    assert error_db(np.stack(predictions[20:], 2), later) < error_db(line, later)


@on_three_seeds
def test_the_tracker_states_a_silent_users_error_at_every_sounding(seed):
    recording = links.record(replace(BAND, seed=seed, users=2, soundings=52, shift=0.05))
    srs, channel, tracker = recording.srs[0], recording.received[0], ChannelTracker()
    srs[:, 0, 24:] = 0
    for time in range(51):
        tracker.update(srs[:, :, time])
        if time >= 28:
            mean, variance = tracker.predict(return_variance=True)
            error = np.mean(abs(mean - channel[:, :, time + 1])[:, 0] ** 2)
            assert 0.25 < variance[:, 0].mean() / error < 4


def test_a_tracker_with_numpys_numbers_is_saved_and_loaded(tmp_path):
    srs = links.record(BAND).srs[0]
    tracker = ChannelTracker(
        history=np.int64(12), effort=np.int32(2), max_doppler_hz=np.float64(60)
    )
    for time in range(4):
        tracker.update(srs[:, :, time])
    tracker.save(tmp_path / "state.pt")
    loaded = ChannelTracker.load(tmp_path / "state.pt")
    np.testing.assert_allclose(loaded.predict(), tracker.predict(), atol=1e-5)


def test_a_tracker_saves_nothing_on_the_device_of_its_soundings(tmp_path):
    tracker = ChannelTracker()
    tracker.update(torch.from_numpy(links.record(BAND).srs[0, :, :, 0]))
    tracker._last = tracker._last.to("meta")  # As a sounding on a GPU leaves it.
    tracker.save(tmp_path / "state.pt")
    assert torch.load(tmp_path / "state.pt")["last"][1].is_cpu


def test_another_device_gets_a_copy_of_a_cached_model():
    policy = pagnn.plan(links.record(BAND).srs, "estimation").model.policy
    assert next(on_device(policy, "meta").parameters()).is_meta
    assert next(policy.parameters()).is_cpu
    assert on_device(policy, "cpu") is policy


def test_sizes_that_the_robust_step_or_a_tracker_cannot_hold_are_refused_at_once():
    large = np.broadcast_to(np.complex64(1), (1, 128, 16, 2, 816))
    with pytest.raises(InputError, match="groups × users × antennas²"):
        pagnn.plan(large, "precoding", downlink_snr_db=10, objective="proportional-fair")
    with pytest.raises(InputError, match="users × antennas²"):
        ChannelTracker().update(np.ones((2048, 17), np.complex64))


def test_a_clean_link_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        pagnn.precode(links.record(replace(BAND, samples=2)).srs, None, 10)
