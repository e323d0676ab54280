"""The receiver never refuses an ordinary link, and is seldom worse than doing nothing."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import j0

import pagnn_lightning as pagnn
from tests.receiver import random_links as links
from tests.receiver.random_links import Link

MOST_WORSE = 0.03  # The share of the cases that may be worse than doing nothing.
TASKS = ["estimate", "history", "prediction", "precoder", "stream"]
EVENTS = [event for event in links.EVENTS if event != "none"]
HORIZONS = [1, 2, 4, 16, 64]
SILENT_FROM = 24
SILENT_FOR = 16


def missed(reason):
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)


@cache
def results(task, kind):
    if task == "stream":
        return links.score_streams("test", kind)
    return [result for result in link_results(kind) if result.task == task]


@cache
def link_results(kind):
    return links.score_links("test", kind)


def all_results(task):
    return [result for kind in links.KINDS for result in results(task, kind)]


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_nothing_is_refused(task):
    scored = all_results(task)
    assert len(scored) >= (60 if task == "stream" else 300)
    assert not [(result.link, result.refusal) for result in scored if result.refusal]


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_few_answers_are_worse_than_doing_nothing(task):
    scored = all_results(task)
    worse = [(result.gain, result.link) for result in scored if result.worse]
    assert len(worse) <= MOST_WORSE * len(scored), worse


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "least"),
    [
        ("estimate", 5),
        ("prediction", 5),
        pytest.param("precoder", 18, marks=missed("It gains 17.8%.")),
    ],
)
def test_the_mean_gain_on_plain_links(task, least):
    assert np.mean([result.gain for result in results(task, "plain")]) >= least


@pytest.mark.slow
@pytest.mark.parametrize("event", EVENTS)
def test_the_tracker_is_no_worse_than_rzf_from_the_third_sounding_after_an_event(event):
    """One sounding of one stream is luck, so rates are summed over three soundings in a row.

    Over the event's eight streams, no such sum may be below RZF's, from soundings 3 to 5 after the
    event on. Since a stream that gains much could hide one that has broken down, each must also
    keep 80% of RZF's rate over the soundings 3 to 8.
    """
    streams = [result for result in all_results("stream") if result.link.event == event]
    assert not [stream.refusal for stream in streams if stream.refusal]
    after = [stream.rates[stream.link.event_at + 3 :] for stream in streams]
    shortest = min(len(rates) for rates in after)
    rates = np.array([rates[:shortest] for rates in after])  # [stream, sounding, tracker or RZF]

    for first in range(shortest - 2):
        tracker_rate, rzf_rate = rates[:, first : first + 3].sum((0, 1))
        assert tracker_rate >= rzf_rate, f"From sounding {first + 3} after the event"
    tracker_rates, rzf_rates = rates[:, :6].sum(1).T
    assert min(tracker_rates / rzf_rates) >= 0.8


@cache
def stated_and_real_errors(shift):
    """[stream, sounding, horizon, user, stated or real], while user 0 of four is silent."""
    soundings = SILENT_FROM + SILENT_FOR
    errors = np.zeros((12, SILENT_FOR, len(HORIZONS), 4, 2))
    for stream, subcarriers in enumerate([1, 24] * 6):
        link = Link(stream, soundings=soundings + max(HORIZONS), subcarriers=subcarriers)
        link = replace(link, shift=shift)
        recording = links.record(link)
        srs, channel = (links.as_given(link, x[0]) for x in (recording.srs, recording.received))
        srs[:, 0, SILENT_FROM:] = 0
        tracker = pagnn.ChannelTracker(link.array)
        for time in range(soundings):
            with warnings.catch_warnings(action="ignore", category=pagnn.OutOfRangeWarning):
                tracker.update(srs[:, :, time])
                if time < SILENT_FROM:
                    continue
                for index, horizon in enumerate(HORIZONS):
                    mean, variance = tracker.predict(horizon, return_variance=True)
                    real = abs(mean - channel[:, :, time + horizon]) ** 2
                    by_user = [(variance[:, k].mean(), real[:, k].mean()) for k in range(4)]
                    errors[stream, time - SILENT_FROM, index] = by_user
    return errors


def stated_over_real_db(errors):
    stated, real = errors.reshape(-1, 2).mean(0)
    return 10 * np.log10(stated / real)


@pytest.mark.slow
@pytest.mark.parametrize("shift", links.SHIFTS)
def test_the_tracker_states_a_silent_users_error(shift):
    """One sounding ahead, as the mean over 12 streams and each four soundings of the silence."""
    errors = stated_and_real_errors(shift)[:, :, 0, 0]
    ratios_db = [stated_over_real_db(part) for part in np.split(errors, 4, axis=1)]
    assert np.all(np.abs(ratios_db) <= 3), ratios_db


@pytest.mark.slow
@pytest.mark.parametrize("shift", links.SHIFTS)
def test_the_tracker_states_its_error_at_any_horizon(shift):
    """For each horizon, as the mean over 12 streams, 16 soundings and the users who sound."""
    errors = stated_and_real_errors(shift)[:, :, :, 1:]
    ratios_db = [stated_over_real_db(errors[:, :, index]) for index in range(len(HORIZONS))]
    assert np.all(np.abs(ratios_db) <= 3), ratios_db


@pytest.mark.parametrize(
    ("kind", "index"),
    [
        pytest.param("impaired", 251, id="soundings of noise are no gain step"),
        pytest.param("impaired", 105, id="one of two users makes no gain step"),
        pytest.param("impaired", 468, id="half of a user's soundings are noise"),
        pytest.param("impaired", 458, id="a burst before a gap, with unknown noise"),
        pytest.param("plain", 760, id="a gain step within a fade, with unknown noise"),
        pytest.param("impaired", 135, id="power jumps that pass for movement"),
        pytest.param("impaired", 214, id="few phase jumps to learn from"),
    ],
)
def test_a_misleading_history_leaves_a_prediction_no_worse_than_doing_nothing(kind, index):
    link = links.draw_link("validation", kind, index)
    with warnings.catch_warnings(action="ignore", category=pagnn.OutOfRangeWarning):
        gain = links.prediction_gains(link, links.record(link))["prediction"]
    assert gain > -links.WORSE_DB


@pytest.mark.parametrize("channel", links.CHANNELS)
def test_a_channel_has_unit_power_and_clarkes_correlation(channel):
    link = Link(columns=4, samples=1000, channel=channel, shift=0.08, user_spread_db=15)
    drawn = links.draw_channel(link, np.random.default_rng(0), soundings=6)
    correlation = np.mean(drawn * drawn[:, :, :, :1].conj(), axis=(0, 1, 2, 4))
    np.testing.assert_allclose(correlation, j0(2 * np.pi * 0.08 * np.arange(6)), atol=0.05)


@pytest.mark.parametrize("event", ["none", *EVENTS])
def test_the_error_of_ls_is_the_noise_power_on_intact_soundings(event):
    link = Link(samples=50, channel="line of sight", snr_db=17, event=event, event_at=2)
    recording = links.record(replace(link, impairments=("phase jumps", "missed soundings")))
    srs, received, intact = recording.srs, recording.received, recording.intact
    assert links.error_db(srs[intact], received[intact]) == pytest.approx(-17, abs=0.3)
    assert links.error_db(srs[~intact], received[~intact]) > -0.1


def test_the_next_sounding_of_a_still_user_keeps_its_gain_and_frequency_offset():
    link = Link(shift=0, event="gain down", event_at=1, impairments=("frequency offset",))
    recording = links.record(link)
    before, last = recording.received[:, :, :, -2:-1], recording.received[:, :, :, -1:]
    np.testing.assert_allclose(recording.next_received / last / (last / before), 1)


def test_rzf_shares_the_power_among_orthogonal_users_who_sounded():
    channel = links.waves(np.arange(4) / 8, 8).T[None, :, :, None]
    sounding = channel * np.array([1, 1, 1, 0])[:, None]
    expected = 3 * np.log2(1 + 8 / 3 * 10 ** (links.DOWNLINK_SNR_DB / 10))
    assert links.sum_rate(channel, links.rzf(sounding)) == pytest.approx(expected)


def test_doing_nothing_gains_nothing_and_a_refusal_is_counted(monkeypatch):
    def hold(srs, array, horizon=0):
        return srs[:, :, :, -1:] if horizon else srs

    def refuse(*arguments, **options):
        raise pagnn.InputError("Refused.")

    monkeypatch.setattr(pagnn, "estimate", hold)
    monkeypatch.setattr(pagnn, "precode", refuse)
    scored = links.score_link(Link())
    assert [result.gain for result in scored] == pytest.approx([0, 0, 0, 0])
    assert [result.task for result in scored if result.refusal] == ["precoder"]


def test_links_are_seeded_and_the_splits_share_none():
    def seeds(split):
        return {links.draw_link(split, "plain", index).seed for index in range(50)}

    assert seeds("test") == seeds("test")
    assert not seeds("test") & seeds("validation")
