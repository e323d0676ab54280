"""The shipped wideband weights, through `estimate` and through files."""

import warnings

import numpy as np
import pytest

import pagnn_lightning as pagnn
from pagnn_lightning import InputError, OutOfRangeWarning
from tests.links import arrays, nmse_db
from tests.receiver.calls import converged

PANEL = "upa:2x4x2"


def one_by_one(srs, noise_power, **options):
    """With each subcarrier as a sample."""
    samples = np.moveaxis(srs, -1, 1)
    estimate = pagnn.estimate(samples.reshape(-1, *samples.shape[2:]), noise_power, **options)
    return np.moveaxis(estimate.reshape(samples.shape), 1, -1)


@pytest.mark.parametrize("snr_db", [-15, 0, 15, 30])
def test_subcarriers_together_gain_much_with_the_noise_told_or_measured(snr_db):
    srs, channel = arrays(20, uplink_snr_db=snr_db, subcarriers=96)
    noise_power = 10 ** (-snr_db / 10)
    told, variance = pagnn.estimate(srs, noise_power, array=PANEL, return_variance=True)
    assert nmse_db(channel, told) < nmse_db(channel, srs) - 9
    assert variance.mean() == pytest.approx(np.mean(abs(told - channel) ** 2), rel=0.3)
    assert nmse_db(channel, pagnn.estimate(srs, array=PANEL)) < nmse_db(channel, told) + 0.3


@pytest.mark.parametrize(
    ("array", "antennas", "subcarriers"),
    [("ula", 4, 4096), ("ula", 128, 12), ("upa:8x2", 16, 97), ("upa:1x8x2", 16, 600)],
)
def test_one_set_of_weights_serves_every_size(array, antennas, subcarriers):
    srs, channel = arrays(3, array=array, antennas=antennas, subcarriers=subcarriers)
    assert nmse_db(channel, pagnn.estimate(srs, 0.1, array=array)) < -17


def test_combs_are_filled_in_whatever_the_other_entries_hold():
    srs, channel = arrays(users=2, comb=4, subcarriers=192, subcarrier_spacing_hz=30e3)
    sounded = srs[0, 0, :, 0] != 0
    spoiled = np.where(srs != 0, srs, np.nan)
    filled, variance = pagnn.estimate(spoiled, array=PANEL, sounded=sounded, return_variance=True)
    assert nmse_db(channel, filled) < -18
    assert variance.mean() == pytest.approx(np.mean(abs(filled - channel) ** 2), rel=0.3)
    np.testing.assert_allclose(pagnn.estimate(srs, array=PANEL), filled * (srs != 0), atol=1e-6)
    linear = pagnn.estimate(spoiled, 0.1, "ls", array=PANEL, sounded=sounded.tolist())
    np.testing.assert_allclose(linear[:, :, 0, :, 2], srs[:, :, 0, :, 0:5:4].mean(-1), atol=1e-6)


def test_far_from_any_srs_the_estimate_fades_and_says_so():
    srs, channel = arrays(subcarriers=96)
    estimate, variance = pagnn.estimate(
        srs, 0.1, array=PANEL, sounded=np.arange(96) < 24, return_variance=True
    )
    assert nmse_db(channel[..., :24], estimate[..., :24]) < -17
    assert abs(estimate[..., 40:]).max() < 1e-6
    assert variance[..., 40:].mean() == pytest.approx(np.mean(abs(channel) ** 2), rel=0.3)


def test_shuffled_ports_are_noticed_and_taken_as_unknown():
    srs, channel = arrays()
    order = np.random.default_rng(0).permutation(16)
    unknown = pagnn.estimate(srs, 0.1, array="unknown")
    with pytest.warns(OutOfRangeWarning, match="taken as unknown"):
        shuffled = pagnn.estimate(srs[:, order], 0.1, array=PANEL)
    assert nmse_db(channel[:, order], shuffled) == pytest.approx(
        nmse_db(channel, unknown), abs=0.01
    )
    assert nmse_db(channel, unknown) < -17


@pytest.mark.parametrize("noise_power", [0.1, None])
@pytest.mark.parametrize("kind", ["independent", "out of order"])
def test_unrelated_subcarriers_get_the_narrowband_result(kind, noise_power):
    if kind == "independent":
        srs = arrays(96, array="ula", antennas=32, subcarriers=None)[0]
        srs = np.moveaxis(srs.reshape(4, 24, 32, 1, 1), 1, -1)
    else:
        srs = arrays(array="ula", antennas=32)[0][..., np.random.default_rng(0).permutation(48)]
    with pytest.warns(OutOfRangeWarning, match="each is estimated by itself"):
        estimate = pagnn.estimate(srs, noise_power)
    np.testing.assert_allclose(estimate, one_by_one(srs, noise_power), atol=1e-3)


@converged()
def test_noise_that_differs_between_users_is_told_or_measured():
    srs, channel = arrays(users=2)
    gains = 10 ** np.random.default_rng(0).uniform(-8, -6, (8, 2))
    scale = gains[:, None, :, None, None]
    even = nmse_db(channel, pagnn.estimate(srs, 0.1, array=PANEL))
    told = pagnn.estimate(srs * scale, 0.1 * gains**2, array=PANEL)
    assert nmse_db(channel, told / scale) == pytest.approx(even, abs=0.01)
    with pytest.warns(OutOfRangeWarning, match="noise power runs"):
        assert nmse_db(channel, pagnn.estimate(srs * scale, array=PANEL) / scale) < even + 0.5


def test_silent_users_and_noiseless_channels_come_back_as_they_are():
    _, channel = arrays(users=2)
    channel[:, :, 1] = 0
    with warnings.catch_warnings(action="ignore"):
        estimate = pagnn.estimate(channel, 0, array=PANEL)
        assert not pagnn.estimate(0 * channel, 0.1, array=PANEL).any()
    assert nmse_db(channel, estimate) < -50
    assert not estimate[:, :, 1].any()


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        (
            (1, 16, 2, 1, 24),
            {"sounded": np.ones((24, 2))},
            r"\[2, 24\] or \[2, 1, 24\], but its shape is \[24, 2\]",
        ),
        ((1, 16, 2, 1, 24), {"sounded": np.arange(24)}, "true or false"),
        ((1, 16, 2, 1, 24), {"sounded": [[True] * 24, [False] * 24]}, "User 1 .* no sounded"),
        ((1, 16, 2, 1), {"sounded": [True]}, "fifth axis"),
        ((1, 15, 2, 1, 24), {"array": PANEL}, "odd number of ports, 15"),
        ((1, 16, 1, 1, 4097), {}, "subcarriers must be at most 4,096"),
        ((1, 256, 1000, 1, 4096), {}, "subframes × subcarriers must be at most"),
        ((1, 16), {"array": "unknown"}, "sample-lmmse"),
        ((1, 16), {"model": "threshold"}, "needs SRS with subcarriers"),
    ],
)
def test_mistakes_get_one_sentence_before_anything_is_allocated(shape, options, words):
    with pytest.raises(InputError, match=words):
        pagnn.estimate(np.broadcast_to(np.complex64(1), shape), 0.1, **options)
