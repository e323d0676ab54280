"""The tracker against the batch pipeline, holding, and itself after a restore."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from pagnn_lightning import ChannelTracker, InputError, estimate
from pagnn_lightning.data import DriftingPaths, EstimationData
from pagnn_lightning.radio import Band, mimo_rates, sum_rate, wideband_sum_rate
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.tracker import filters
from pagnn_lightning.receiver.tracker.soundings import UserSounding
from pagnn_lightning.receiver.tracker.track import Track
from pagnn_lightning.solvers import rzf
from tests.helpers import mismatch
from tests.receiver import random_links as links
from tests.receiver.test_imperfect_srs import PANEL, error_db

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def track(length, seed=0, first=0, **settings):
    """The channel and the SRS, each ``[time, antenna, user]`` and any subcarrier."""
    link = {"array": PANEL, "subcarriers": 48, "users": 3, "subframe_s": 0.005} | settings
    setting = EstimationData(**link).setting
    times = setting.subframe_s * torch.arange(first, first + length, dtype=torch.float64)
    channel = DriftingPaths().channel_at(times, Draws((seed,), [0]), setting)[0].movedim(2, 0)
    channel = channel.squeeze(-1)  # A narrowband sounding has no axis of subcarriers.
    return channel, channel + 0.1**0.5 * torch.randn_like(channel)


def fed(srs, **options):
    tracker = ChannelTracker(**{"array": PANEL, "subframe_s": 0.005} | options)
    for sounding in srs:
        tracker.update(sounding)
    return tracker


def test_a_track_is_the_same_piece_by_piece_and_its_paths_are_replaced():
    whole, later = track(6)[0], track(2, first=4)[0]
    assert mismatch(later, whole[4:]) < 1e-5
    now, soon, far = (
        track(8, first=n, users=12)[0].permute(2, 1, 0, 3).flatten(2) for n in (0, 8, 9000)
    )
    assert float(power(far).mean()) == pytest.approx(1, abs=0.25)
    beams = torch.linalg.svd(now)[0][..., :4]
    shares = [power(beams.mH @ x).sum() / power(x).sum() for x in (soon, far)]
    assert shares[1] < 0.55 < 0.7 < shares[0]


def test_it_is_near_the_batch_prediction_and_far_ahead_of_holding():
    channel, srs = track(33)
    tracker = fed(srs[:32])
    mean, variance = tracker.predict(return_variance=True)
    batch = estimate(srs[:32].movedim(0, 2)[None], array=PANEL, horizon=1)[0, :, :, 0]
    assert error_db(mean, channel[32]) < min(error_db(batch, channel[32]) + 5, -6)
    assert 0.4 < variance.mean() / power(mean - channel[32]).mean() < 2.5
    ours = wideband_sum_rate(channel[32], tracker.precode(10, 1, 4), 0.1)
    held = rzf(srs[31].movedim(-1, 0), 0.1).movedim(0, -1)
    assert ours > 1.2 * wideband_sum_rate(channel[32], held, 0.1)


@pytest.mark.parametrize("subcarriers", [None, 48])
def test_every_answer_from_the_first_is_no_worse_than_holding(subcarriers):
    channel, srs = track(13, speed_kmh=1, subcarriers=subcarriers, users=6)
    tracker = ChannelTracker(PANEL, noise_power=0.1)
    for time in range(12):
        tracker.update(srs[time].numpy())
        later, beams = channel[time + 1], tracker.precode(10)
        assert (beams.dtype, beams.shape) == (np.complex64, later.shape)
        np.testing.assert_allclose((abs(beams) ** 2).sum((0, 1)), 1, rtol=1e-4)
        assert (
            error_db(torch.from_numpy(tracker.predict()), later) < error_db(srs[time], later) + 0.5
        )
    assert error_db(torch.from_numpy(tracker.predict()), later) < error_db(srs[11], later) - 1


def test_users_without_filters_gain_by_their_covariance_over_the_band(monkeypatch):
    channel, srs = track(4, users=12, array="upa:4x8x2", speed_kmh=60)
    tracker = fed(srs[:3], array="upa:4x8x2")
    ours = wideband_sum_rate(channel[3], tracker.precode(10, 1, 4), 0.1)
    posterior = Track.posterior
    monkeypatch.setattr(Track, "posterior", lambda self, horizon, _: posterior(self, horizon, True))
    assert ours > 1.02 * wideband_sum_rate(channel[3], tracker.precode(10, 1, 4), 0.1)


@pytest.mark.parametrize("unshrunk", [False, True])
def test_a_track_states_the_error_of_the_mean_that_it_gives(unshrunk):
    """Nothing predicts white soundings, so holding one doubles the error of zero."""
    *earlier, later = torch.randn(9, 16, 48, dtype=torch.cfloat).numpy()
    white = Track(length=24, noise_power=0.01)
    for sounding in earlier:
        white.add(UserSounding.of(sounding))
    mean, variance = white.posterior(1, unshrunk)
    assert variance == pytest.approx(np.mean(abs(mean - later) ** 2), rel=0.15)


def test_a_user_whose_paths_all_change_starts_afresh_and_the_others_go_on():
    (channel, srs), (new, fresh) = track(36), track(36, seed=1, speed_kmh=2)
    channel[28:, :, 0], srs[28:, :, 0] = new[28:, :, 0], fresh[28:, :, 0]
    tracker = fed(srs[:28])
    for time in range(28, 35):
        tracker.update(srs[time])
        errors = [
            error_db(x[:, 0], channel[time + 1, :, 0]) for x in (tracker.predict(), srs[time])
        ]
        assert errors[0] < errors[1] + 0.1
    assert error_db(tracker.predict()[:, 1:], channel[35, :, 1:]) < -5


def test_a_timing_step_costs_no_relearning():
    channel, srs = track(32)
    step = torch.exp(2j * torch.pi * (0.3 + torch.arange(48) / 64))
    channel[29:, :, 0], srs[29:, :, 0] = channel[29:, :, 0] * step, srs[29:, :, 0] * step
    assert error_db(fed(srs[:31]).predict()[:, 0], channel[31, :, 0]) < -4


def test_users_join_leave_and_miss_soundings():
    channel, srs = track(41)
    tracker = ChannelTracker(PANEL)
    for time in range(40):
        present = [0, 1] if time < 10 else [2, 0]
        sounding = srs[time][:, present]
        sounding[:, 0] *= time % 7 != 3
        tracker.update(sounding, users=[f"phone {user}" for user in present])
    assert error_db(tracker.predict(), channel[40][:, [2, 0]]) < -5
    for _ in range(30):
        tracker.update(srs[40] * torch.tensor([1, 0, 1])[:, None], users=["phone 0", "phone 2", 7])
    assert not tracker.predict()[:, 1].any()
    assert not tracker.precode(10)[:, 1].any()


def test_answers_follow_the_order_in_which_the_users_are_named():
    srs = track(12)[1]
    tracker, swapped = fed(srs[:11]), fed(srs[:11])
    tracker.update(srs[11])
    swapped.update(srs[11][:, [2, 0, 1]], users=[2, 0, 1])
    assert mismatch(swapped.predict(), tracker.predict()[:, [2, 0, 1]]) < 0.3
    assert not tracker.plan.warnings


def test_a_sounding_of_noise_alone_is_a_missed_one():
    srs = track(14)[1]
    noisy, silent = srs.clone(), srs.clone()
    noisy[11, :, 0], silent[11, :, 0] = 0.1**0.5 * torch.randn_like(srs[0, :, 0]), 0
    assert mismatch(fed(noisy).predict()[:, 0], fed(silent).predict()[:, 0]) < 1e-2


def test_a_pause_of_all_users_leaves_their_noise_as_it_was():
    channel, srs = track(16, speed_kmh=0)
    srs[3:15] = 0
    mean, variance = fed(srs[:15]).predict(return_variance=True)
    assert 0.25 < variance.mean() / power(mean - channel[15]).mean() < 4


def test_it_follows_users_who_hop():
    channel, srs = track(33, subframe_s=0.001, subcarriers=96)
    hops, tracker = Band(96, hops=4).schedule(3, 32), ChannelTracker(PANEL)
    for time in range(32):
        tracker.update(srs[time].where(hops[:, time], torch.nan), hops[:, time])
    assert error_db(tracker.predict(), channel[32]) < -6


def test_it_serves_users_with_several_antennas_each_at_its_own_snr():
    channel, srs = track(9, user_antennas=2, speed_kmh=3)
    tracker = fed(srs[:8], user_antennas=2)
    beams = tracker.precode([20, 10, -30], subcarrier_group=12, streams=1)
    assert beams.shape == (16, 3, 48)
    assert power(beams[:, 2]).sum() < 1e-3
    rates = mimo_rates(channel[8].movedim(-1, 0), beams.movedim(-1, 0), 0.1, 2).mean(0)
    assert rates[:2].min() > 3


@pytest.mark.parametrize("stop", [0, 1, 6, 13])
def test_a_restored_tracker_goes_on_as_the_first_does(stop, tmp_path):
    _, srs = track(18)
    srs[:, :, 0] = track(18, speed_kmh=2)[1][:, :, 0] * (7j * torch.rand(18, 1, 1)).exp()  # Jumps.
    tracker = fed(srs[:stop])
    tracker.save(tmp_path / "state.pt")
    copies = ChannelTracker.load(tmp_path / "state.pt"), pickle.loads(pickle.dumps(tracker))
    for each in (tracker, *copies):
        for sounding in srs[stop:]:
            each.update(sounding)
    assert max(mismatch(each.precode(10), tracker.precode(10)) for each in copies) < 1e-3
    (tmp_path / "other.pt").write_text("no state")
    with pytest.raises(InputError, match="not a tracker"):
        ChannelTracker.load(tmp_path / "other.pt")


def test_bad_input_is_refused_and_changes_nothing():
    _, srs = track(8)
    tracker, twin = fed(srs[:6]), fed(srs[:6])
    for arguments, cause in [
        ([srs[6].real], "complex"),
        ([srs[6] * torch.nan], "NaN"),
        ([srs[6][:8]], "so far"),
        ([srs[6][..., 0]], "so far"),
        ([srs[6:]], "must be"),
        ([srs[6], [True] * 5], "sounded must be"),
        ([srs[6], None, ["a", "a", "b"]], "different names"),
    ]:
        with pytest.raises(InputError, match=cause):
            tracker.update(*arguments)
    for call in (
        lambda: tracker.predict(-1),
        lambda: tracker.precode([1, 2]),
        ChannelTracker().predict,
    ):
        with pytest.raises(InputError):
            call()
    for each in (tracker, twin):
        each.update(srs[6])
    assert torch.equal(tracker.predict(), twin.predict())


def test_the_scale_of_the_srs_changes_nothing_else():
    channel, srs = track(7, subcarriers=None, array="ula", antennas=16)
    small, plain = (
        fed(srs[:6].cdouble() * c, array="ula", noise_power=0.1 * c**2) for c in (1e-25, 1)
    )
    assert mismatch(small.predict() * 1e25, plain.predict()) < 1e-3
    rates = [
        float(sum_rate(channel[6].cdouble(), each.precode(10), 0.1)) for each in (small, plain)
    ]
    assert rates[0] == pytest.approx(rates[1], rel=1e-3)


@pytest.mark.parametrize("axes", ["subframe,sample", "sample,subframe"])
def test_the_commands_track_a_recording_beyond_the_limit_on_subframes(pagnn, axes, monkeypatch):
    monkeypatch.setattr("pagnn_lightning.errors.MAX_SUBFRAMES", 4)
    monkeypatch.setattr("pagnn_lightning.files.reader.BLOCK_ENTRIES", 3 * 16 * 3 * 48)
    tracks = torch.stack([track(7, seed)[1] for seed in (0, 1)], int(axes.startswith("sub")))
    np.save("long.npy", tracks)
    flags = (
        "long.npy",
        f"--axes={axes},antenna,user,subcarrier",
        f"--array={PANEL}",
        "--track",
        "--horizon=1",
    )
    pagnn("estimate", *flags, "--output=h.npy")
    pagnn("precode", *flags, "--downlink-snr-db=10", "--output=v.npy")
    place = (6, 1) if axes.startswith("sub") else (1, 6)
    tracker = fed(tracks.select(int(axes.startswith("sub")), 1))
    for name, expected in (("h", tracker.predict()), ("v", tracker.precode(10))):
        assert mismatch(torch.from_numpy(np.load(f"{name}.npy"))[place], expected) < 1e-3
    pagnn("estimate", *flags, "--snr-db=3", "--output=h.npy", check=False).assert_refused(
        "--snr-db"
    )


@pytest.mark.slow
def test_its_state_and_its_error_stay_level():
    tracker, sizes, errors = ChannelTracker(PANEL), [], []
    for first in range(0, 900, 100):
        channel, srs = track(101, first=first, subcarriers=24)
        guesses = [tracker.update(sounding) or tracker.predict() for sounding in srs[:100]]
        errors.append(error_db(torch.stack(guesses), channel[1:]))
        sizes.append(len(pickle.dumps(tracker)))
    assert max(sizes) < 1.3 * min(sizes)
    assert np.mean(errors[-4:]) < np.mean(errors[1:5]) + 1.5 < -3


def predictions(srs, **options):
    """Those of each next sounding."""
    tracker, answers = fed([], **options), []
    for sounding in srs:
        tracker.update(sounding)
        answers.append(tracker.predict())
    return torch.stack(answers)


def test_fast_users_without_jumps_lose_nothing_to_the_candidate_that_aligns(monkeypatch):
    channel, srs = track(31, users=6)
    ours = error_db(predictions(srs[:30])[15:], channel[16:])
    monkeypatch.setattr("pagnn_lightning.receiver.thresholds.MAX_ALIGNED_ERROR", 0)
    assert ours < error_db(predictions(srs[:30])[15:], channel[16:]) + 0.2


@pytest.mark.parametrize("jumps", ["phase jumps", "timing jumps", "power jumps"])
def test_jumps_cost_moving_users_little_rate_and_their_error_is_stated(jumps):
    link = links.Link(5, soundings=30, subcarriers=24, snr_db=20, shift=0.08)
    clean, jumpy = links.record(link), links.record(replace(link, impairments=(jumps,)))
    without_jumps, rzf_rate = links.track(link, clean)[15:].mean(0)
    tracker, rates, errors = ChannelTracker(), [], []
    for time in range(29):
        tracker.update(jumpy.srs[0, :, :, time])
        beams = tracker.precode(links.DOWNLINK_SNR_DB)[None]
        rates.append(links.sum_rate(jumpy.downlink[:, :, :, time + 1], beams))
        mean, variance = tracker.predict(return_variance=True)
        errors.append(
            [variance.mean(), np.mean(abs(mean - jumpy.received[0, :, :, time + 1]) ** 2)]
        )
    assert np.mean(rates[15:]) > rzf_rate + 0.5 * (without_jumps - rzf_rate)
    stated, real = np.mean(errors[15:], 0)
    assert 0.5 < stated / real < 2


def test_the_errors_in_the_gains_of_jumps_do_not_add_up():
    """However many jumps there have been, the track has the power of the last soundings."""
    channel, srs = track(150, users=1, subcarriers=None, speed_kmh=10)
    jumps = torch.polar(2 ** torch.rand(150), 7 * torch.rand(150))[:, None, None]
    (user,) = fed(srs * jumps, noise_power=0.1, channel_power=1.0)._users.values()
    assert user.best.aligns
    assert 0.5 < user.best.strength / power(channel[-1] * jumps[-1]).mean() < 2


def test_adapting_the_taps_follows_the_drift_between_spectrum_updates(monkeypatch):
    channel, srs = track(91, users=8, subcarriers=24)
    adapted = error_db(predictions(srs[:90])[50:], channel[51:])
    monkeypatch.setattr(filters, "STEP_SIZE", 0)
    assert adapted < error_db(predictions(srs[:90])[50:], channel[51:]) - 0.3


@pytest.mark.parametrize("horizon", [1.5, 2])
def test_steps_of_the_adapted_filter_beat_the_filter_for_that_horizon(horizon, monkeypatch):
    setting = EstimationData(array=PANEL, subcarriers=24, users=8, subframe_s=0.001).setting
    time = torch.tensor([0.001 * (99 + horizon)], dtype=torch.float64)
    later = DriftingPaths(lifetime_m=3).channel_at(time, Draws((0,), [0]), setting)[0, :, :, 0]
    times = 0.001 * torch.arange(100, dtype=torch.float64)
    channel = DriftingPaths(lifetime_m=3).channel_at(times, Draws((0,), [0]), setting)[0]
    srs = channel.movedim(2, 0)
    tracker = fed(srs + 0.1 * torch.randn_like(srs))
    stepped = tracker.predict(horizon)
    monkeypatch.setattr(filters, "MAX_STEPS", 1)
    direct = pickle.loads(pickle.dumps(tracker)).predict(horizon)
    assert error_db(stepped, later) < error_db(direct, later) - 0.2


def test_the_matrices_for_few_delays_give_what_the_fft_does(monkeypatch):
    srs = track(6)[1]
    by_matrices = fed(srs).predict()
    monkeypatch.setattr(filters, "MAX_MATRIX_DELAYS", 0)
    assert mismatch(fed(srs).predict(), by_matrices) < 1e-3


def test_a_comb_is_filled_in_from_the_first_sounding():
    channel, srs = track(4, speed_kmh=1)
    srs[..., 1::2] = 0
    for count in (1, 2, 3):
        between = fed(srs[:count]).predict()[..., 1:-1:2]
        assert error_db(between, channel[count, ..., 1:-1:2]) < -6


def test_the_estimate_of_the_last_sounding_beats_it_and_states_its_error():
    channel, srs = track(30)
    mean, variance = fed(srs).predict(0, return_variance=True)
    assert error_db(mean, channel[-1]) < error_db(srs[-1], channel[-1]) - 2
    assert 0.5 < variance.mean() / power(mean - channel[-1]).mean() < 2


def test_asking_for_other_horizons_changes_no_later_answer():
    srs = track(30, users=1)[1]
    tracker, twin = fed(srs[:29]), fed(srs[:29])
    for horizon in range(2 * filters.KEPT_DESIGNS):
        tracker.predict(horizon)
    for each in (tracker, twin):
        each.update(srs[29])
    assert torch.equal(tracker.predict(), twin.predict())


def test_an_answer_is_an_ordinary_tensor_of_the_callers_own():
    tracker = fed(track(4)[1])
    before = tracker.predict().clone()
    for answer in (tracker.predict(), tracker.precode(10)):
        answer.zero_().requires_grad_()
    assert torch.equal(tracker.predict(), before)
