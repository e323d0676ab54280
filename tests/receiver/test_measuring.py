"""What the SRS can tell need not be stated, and what it contradicts is pointed out."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pagnn_lightning as pagnn
from benchmarks.recordings import false_alarms, motion_costs, noise_costs
from pagnn_lightning import InputError, OutOfRangeWarning
from pagnn_lightning.data import Rayleigh, SalehValenzuela
from pagnn_lightning.policies import Precoder
from pagnn_lightning.radio import squared_error, sum_rate
from pagnn_lightning.receiver import measure
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.noise import noise_over_antennas
from pagnn_lightning.receiver.statistics.users import each_user
from tests.helpers import draw, mismatch, sampled

quietly = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
strictly = pytest.mark.filterwarnings("error::pagnn_lightning.OutOfRangeWarning")
RING = [[1.27 * math.cos(n * math.pi / 8), 1.27 * math.sin(n * math.pi / 8), 0] for n in range(16)]


def mse(channel, estimate):
    return float(squared_error(channel, estimate).mean())


def rate(batch, precoder):
    return float(sum_rate(batch.truth.channel, precoder, 0.1).mean())


def measured_hz(srs, noise_power):
    options = {"noise_power": noise_power, "downlink_snr_db": 10, "model": "wiener"}
    return pagnn.plan(srs, "precoding", **options).choices["max_doppler_hz"].value


def decibels(*shape, span):
    return 10 ** (-span * torch.rand(*shape) / 20)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
@pytest.mark.parametrize(("array", "antennas"), [("ula", 16), ("ula", 128), ("upa", 64)])
def test_the_noise_power_is_measured(array, antennas, snr_db):
    seen = draw("estimation", 200, array=array, antennas=antennas, uplink_snr_db=snr_db).observation
    noise = noise_over_antennas(each_user(seen.srs.cdouble()[..., None]), seen.array)
    assert noise.power == pytest.approx(seen.noise_power, rel=0.15)
    assert noise.is_proven
    assert not noise.span


@strictly
@pytest.mark.parametrize("snr_db", [0, 10, 20])
@pytest.mark.parametrize(("antennas", "most"), [(16, 1.1), (32, 1.03)])
def test_leaving_the_noise_out_costs_little(antennas, most, snr_db):
    costs = noise_costs(antennas, snr_db)
    assert costs["measured"] < most * costs["told"]


def test_on_any_array_many_vectors_show_the_noise_and_the_covariance():
    sector = SalehValenzuela(azimuth_range_deg=(-40, 40))
    batch = draw("estimation", 600, array=RING, source=sector)
    told, measured = (
        mse(
            batch.truth.channel,
            pagnn.estimate(batch.observation.srs, n, "sample-lmmse", array=RING),
        )
        for n in (0.1, None)
    )
    assert measured < 1.05 * told < 0.06


@pytest.mark.parametrize(
    "settings",
    [
        {"source": Rayleigh()},
        {"source": Rayleigh(), "subframes": 2},
        {"source": SalehValenzuela(clusters=8), "antennas": 16, "uplink_snr_db": 20},
        {"antennas": 4},
        {"uplink_snr_db": -15},
    ],
    ids=str,
)
@pytest.mark.parametrize("samples", [3, 300])
def test_noise_that_does_not_show_is_left_in_and_said_to_be(settings, samples):
    if samples == 3 and not isinstance(settings.get("source", Rayleigh()), Rayleigh):
        samples = 60  # A few vectors can't show that their floor slopes.
    batch = draw("estimation", samples, **{"antennas": 32} | settings)
    srs = batch.observation.srs
    with pytest.warns(OutOfRangeWarning) as caught:
        estimate, variance = pagnn.estimate(srs, return_variance=True)
    assert re.search("can't be measured.*give noise_power", str(caught[0].message))
    assert "can't be measured" in pagnn.plan(srs, "estimation").choices["noise_power"].reason
    assert mismatch(estimate, srs) < 1e-3
    assert variance.mean() > 0.5 * batch.observation.noise_power


@pytest.mark.parametrize("stated", [1.0, 0.01])
def test_a_stated_noise_power_is_obeyed_and_the_measured_one_is_given(stated):
    srs = draw("estimation", 100, antennas=32).observation.srs
    with pytest.warns(OutOfRangeWarning, match=f"stated noise power of {stated:g}") as caught:
        estimate = pagnn.estimate(srs, stated, "lmmse", channel_power=1)
    shown = float(re.search(r"shows ([\d.]+)", str(caught[0].message))[1])
    assert shown == pytest.approx(0.1, rel=0.15)
    seen = draw("estimation", antennas=32, uplink_snr_db=-10 * math.log10(stated)).observation
    expected = pagnn.load("lmmse", "estimation")(type(seen)(srs, stated, seen.array))
    assert mismatch(estimate, expected) < 1e-5


@quietly
@pytest.mark.parametrize("shape", [(150, 1, 1, 1), (150, 1, 2, 1), (1, 1, 2, 1)], ids=str)
def test_samples_or_users_behind_their_own_gains(shape):
    batch = draw("estimation", 150, antennas=32, users=2, uplink_snr_db=20)
    srs, channel = batch.observation.srs, batch.truth.channel
    gains = decibels(*shape, span=60) if shape[0] > 1 else torch.tensor([1, 0.03]).view(shape)
    even = mse(channel, pagnn.estimate(srs, 0.01))
    for noise_power in (0.01 * gains**2, 0.01 * gains[:, 0, :, 0] ** 2, None):
        assert mse(channel, pagnn.estimate(srs * gains, noise_power) / gains) < 1.1 * even
    with pytest.warns(OutOfRangeWarning, match="the SRS shows .* to "):
        pagnn.estimate(srs * gains, float(0.01 * gains.square().mean()))


@quietly
@pytest.mark.parametrize("model", ["adaptive", "pagnn", "wiener"])
def test_a_samples_gain_leaves_its_precoder(model):
    batch, gains = draw("precoding", 40), decibels(40, 1, 1, 1, span=60)
    srs = batch.observation.srs
    even = pagnn.precode(srs, 0.05, 10, model)
    assert mismatch(pagnn.precode(srs * gains, 0.05 * gains.flatten() ** 2, 10, model), even) < 2e-3
    assert rate(batch, pagnn.precode(srs * gains, None, 10, model)) > 0.99 * rate(batch, even)


@quietly
def test_knowing_each_users_noise_raises_the_rate():
    batch = draw("precoding", 60, uplink_snr_db=40)
    noise_power = torch.tensor([0.003, 0.5]).repeat(4)
    srs = batch.observation.srs
    srs = srs + noise_power.sqrt()[:, None] * torch.randn_like(srs)
    own, common = (
        rate(batch, pagnn.precode(srs, noise, 10, max_doppler_hz=97.3))
        for noise in (noise_power[None], float(noise_power.mean()))
    )
    assert own > common + 0.3


def test_the_variance_follows_each_samples_gain():
    srs, gains = draw("estimation", 4).observation.srs, decibels(4, 1, 1, 1, span=60)
    _, even = pagnn.estimate(srs, 0.1, return_variance=True)
    _, scaled = pagnn.estimate(srs * gains, 0.1 * gains**2, return_variance=True)
    torch.testing.assert_close(scaled / gains**2, even, rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    ("noise_power", "cause"),
    [
        ([0.1, 0.2], r"\[3\].*\[1, 2\], but its shape is \[2\]"),
        (np.ones((3, 16, 2)), "its shape is"),
        ([0.1, -0.1, 0.1], "at least 0"),
        ([0.1, math.nan, 0.1], "finite"),
        ([0.1, 0, 0.1], "only an all-zero user's may be 0"),
    ],
)
def test_unfit_noise_powers_are_refused(noise_power, cause):
    with pytest.raises(InputError, match=cause):
        pagnn.estimate(draw("estimation", antennas=16, users=2).observation.srs, noise_power)


@quietly
@pytest.mark.parametrize(
    ("shift_hz", "with_jumps"), [(0, 0.98), (20, 0.98), (97.3, 0.93), (195, 0.9)]
)
def test_leaving_the_speed_out_costs_little(shift_hz, with_jumps):
    costs = motion_costs(shift_hz, 100)
    assert min(costs["measured"], costs["noise_measured_too"]) > 0.98 * costs["told"]
    assert costs["with_jumps"] > with_jumps * costs["told"]


@strictly
@pytest.mark.parametrize("subframes", [2, 5])
def test_the_speed_is_the_measured_one_and_gets_no_warning(subframes):
    srs = draw("precoding", 300, subframes=subframes).observation.srs
    shift_hz = measured_hz(srs, 0.05)
    assert shift_hz == pytest.approx(97.3, rel=0.04)
    told = pagnn.precode(srs, 0.05, 10, "wiener", max_doppler_hz=shift_hz)
    assert mismatch(pagnn.precode(srs, 0.05, 10, "wiener"), told) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("is_noise_told", sampled([False, True]))
def test_a_single_sample_seldom_raises_a_false_alarm(is_noise_told):
    class Idle(Precoder):
        """Is told everything, and takes no time."""

        def forward(self, observation):
            return observation.srs[..., -1]

    assert false_alarms(3000, is_noise_told, Idle()) < 3


@quietly
def test_a_long_history_shows_slow_users_even_in_much_noise():
    link = {"speed_kmh": 3, "subframes": 8, "uplink_snr_db": 3, "users": 2, "srs_repetitions": 1}
    seen = draw("precoding", 8, **link).observation
    shifts_hz = [measured_hz(one, seen.noise_power) for one in seen.srs.split(1)]
    assert np.median(shifts_hz) < 30  # They have 10 Hz, and neighbouring soundings alone allow 100.


def test_the_user_is_told_of_the_doppler_shift_and_a_stated_one_is_obeyed():
    seen = draw("precoding", 100, speed_kmh=60).observation
    assert measured_hz(seen.srs, 0.05) == pytest.approx(195, rel=0.05)
    with pytest.warns(OutOfRangeWarning, match=r"of 19\d Hz. The stated 0 Hz is used"):
        still = pagnn.precode(seen.srs, 0.05, 10, "wiener", max_doppler_hz=0, channel_power=1)
    expected = pagnn.load("wiener", "precoding")(type(seen)(seen.srs, 0.05, seen.array, horizon=2))
    assert mismatch(still, expected) < 1e-4


def test_one_subframe_cannot_show_the_speed():
    srs = draw("precoding", subframes=1).observation.srs
    with pytest.warns(OutOfRangeWarning, match="one subframe.*give max_doppler_hz"):
        pagnn.precode(srs, 0.05, 10)
    with warnings.catch_warnings(action="error"):
        pagnn.precode(srs, 0.05, 10, max_doppler_hz=50)
        pagnn.precode(srs, 0.05, 10, "rzf")


@pytest.mark.parametrize(("speed_kmh", "offset_hz"), [(0, 500), (0, -30), (30, 60), (30, 400)])
@pytest.mark.parametrize("model", ["adaptive", "wiener"])
def test_a_frequency_offset_costs_nothing(model, speed_kmh, offset_hz):
    batch = draw("precoding", 60, speed_kmh=speed_kmh, subframes=3)
    srs, told = batch.observation.srs, {"max_doppler_hz": 1000 * batch.observation.doppler}
    turned = srs * torch.exp(2j * math.pi * offset_hz * 0.001 * torch.arange(3))
    with pytest.warns(OutOfRangeWarning, match="frequency offset"):
        precoder = pagnn.precode(turned, 0.05, 10, model, **told)
    assert rate(batch, precoder) > 0.995 * rate(batch, pagnn.precode(srs, 0.05, 10, model, **told))


def test_the_transposed_convention_serves_users_who_receive_hx():
    batch = draw("precoding", 5)
    precoder = pagnn.precode(batch.observation.srs, 0.05, 10, convention="transpose")
    gains = (batch.truth.channel.mT @ precoder).abs().square()
    own = gains.diagonal(dim1=1, dim2=2)
    received = float((1 + own / (gains.sum(2) - own + 0.1)).log2().sum(1).mean())
    assert received == pytest.approx(rate(batch, pagnn.precode(batch.observation.srs, 0.05, 10)))
    with pytest.raises(InputError, match="hermitian or transpose"):
        pagnn.precode(batch.observation.srs, 0.05, 10, convention="conjugate")


@given(st.permutations(range(6)), st.integers(1, 20))
def test_the_subsample_does_not_depend_on_the_order_of_reading(order, room):
    values = np.arange(30).reshape(30, 1, 1, 1, 1) * np.ones((1, 2, 1, 1, 1), complex)

    def subsample(parts):
        chunks = (Chunk(part, torch.from_numpy(values[part])) for part in parts)
        return measure.measure(chunks).subsample.srs

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measure, "SUBSAMPLE_USERS", room)
        whole = subsample([np.arange(30)])
        np.testing.assert_array_equal(subsample(np.arange(30).reshape(5, 6).T[order]), whole)
    assert len(whole) == room
    assert whole.all()  # The all-zero sample is left out.


@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
def test_one_strong_user_does_not_hide_that_the_others_stand_still(scale):
    channel = draw("precoding", 50, speed_kmh=0, uplink_snr_db=100).observation.srs.cdouble()
    channel[0, :, 0] *= 100
    srs = channel + 0.05**0.5 * torch.randn_like(channel)
    assert measured_hz(scale * srs, 0.05 * scale**2) < 20


@strictly
@pytest.mark.parametrize(
    "settings",
    [
        {"subframe_s": 0.004},
        {"subframe_s": 0.006},
        {"source": SalehValenzuela(clusters=1, rays=1)},
    ],
    ids=str,
)
def test_true_movement_is_not_taken_for_jumps(settings):
    srs, period = (
        draw("precoding", 60, **settings).observation.srs,
        settings.get("subframe_s", 0.001),
    )
    pagnn.precode(srs, 0.05, 10, "wiener", max_doppler_hz=97.3, subframe_s=period)


@quietly
def test_jumps_show_on_a_still_channel_even_over_a_long_period():
    batch = draw("precoding", 40, speed_kmh=0)
    srs, link = batch.observation.srs, {"model": "wiener", "subframe_s": 0.005}
    jumping = srs * torch.exp(2j * math.pi * torch.rand(40, 1, 8, 2))
    told = rate(batch, pagnn.precode(srs, 0.05, 10, max_doppler_hz=0, **link))
    assert rate(batch, pagnn.precode(jumping, 0.05, 10, **link)) > 0.98 * told


@strictly
@pytest.mark.parametrize("model", ["rzf", "wmmse-outdated"])
def test_a_clean_channels_path_loss_is_not_taken_for_a_gain(model):
    sparse = SalehValenzuela(clusters=2, rays=1)
    channel = draw("precoding", 40, source=sparse).truth.channel * decibels(40, 1, 1, span=40)
    assert (
        mismatch(pagnn.precode(channel, None, 10, model), pagnn.precode(channel, 0, 10, model))
        < 1e-4
    )


@quietly
@pytest.mark.parametrize("dead", [[0], [5], [3, 6, 11]])
@pytest.mark.parametrize(("antennas", "subframes"), [(16, 4), (32, 1)])
def test_dead_ports_do_not_lower_the_measured_noise(antennas, subframes, dead):
    link = {"antennas": antennas, "users": 8, "subframes": subframes, "speed_kmh": 10}
    srs = draw("estimation", 60, **link).observation.srs.clone()
    srs[:, dead] = 0
    measured = pagnn.plan(srs, "estimation").choices["noise_power"].value
    assert measured == pytest.approx(0.1, rel=0.2)  # The plain reading is up to 60% too low.
