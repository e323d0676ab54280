"""Prediction with no speed given: long histories, hopping, and any horizons."""

import shutil

import numpy as np
import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning import InputError, OutOfRangeWarning, estimate, plan, precode
from pagnn_lightning.checkpoints.shipped import WEIGHTS
from pagnn_lightning.radio import Band
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.doppler_spectra import Atoms, Conditioned
from pagnn_lightning.solvers.extrapolation import LOADING
from pagnn_lightning.solvers.schedule import Schedule
from tests.helpers import draw, mismatch
from tests.receiver.test_imperfect_srs import LINK, PANEL, error_db, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def link(samples=1, **settings):
    batch = draw("estimation", samples, **LINK | {"subcarriers": 48, "horizon": 1} | settings)
    return batch.observation.srs, batch.truth.channel, batch.observation.sounded


def waves(shifts, times):
    """One user whose paths each have their own beam, delay and Doppler shift."""
    paths = torch.arange(len(shifts))[:, None, None, None]
    turns = 0.23 * paths * torch.arange(16)[:, None, None] - 0.04 * paths * torch.arange(24)
    turns = turns + torch.tensor(shifts)[:, None, None, None] * torch.tensor(times)[:, None]
    return torch.exp(2j * torch.pi * turns).sum(0)[None, :, None] / len(shifts) ** 0.5


@pytest.mark.parametrize("hops", [1, 2])
def test_conditioning_and_its_gradient_are_the_textbooks(hops):
    mask = Band(8, hops=hops).schedule(1, 6)[0].expand(6, 8).clone()
    mask[2] = False
    series = torch.randn(1, 3, 5, dtype=torch.cfloat)
    atoms = Atoms(series, schedule := Schedule.of(mask))
    spectrum, targets = (
        torch.rand(1, 3, atoms.shifts.shape[1], requires_grad=True),
        atoms.ahead(2, -torch.ones(1)),
    )
    fitted = Conditioned(atoms, series, spectrum, torch.ones(1, 3, 1))

    steering = atoms.at(schedule.times, schedule.parts)[0]
    noise = (1 + LOADING * spectrum.sum(2))[..., None, None] * torch.eye(5)
    inverse = torch.linalg.inv((steering.T * spectrum[:, :, None]) @ steering.conj() + noise)
    cross = (targets[0].T * spectrum[:, :, None]) @ steering.conj()
    mean = (cross @ inverse @ series[..., None])[..., 0]
    error = spectrum.sum(2, keepdim=True) - (cross @ inverse * cross.conj()).sum(3).real
    expected = (steering.conj() @ inverse * steering).sum(3).real
    assert mismatch(fitted.evidence().expected, expected) < 1e-3
    for ours, theirs in zip(fitted.predict(targets), (mean, error), strict=True):
        assert mismatch(ours, theirs) < 1e-3
        slopes = (
            torch.autograd.grad(power(x).sum(), spectrum, retain_graph=True)[0]
            for x in (ours, theirs)
        )
        assert mismatch(*slopes) < 1e-2


def test_aliased_shifts_do_no_harm_at_whole_horizons():
    channel = waves([0.62, -0.8, 0.1], range(12))
    srs = channel[..., :8, :] + 0.1 * torch.randn_like(channel[..., :8, :])
    assert error_db(estimate(srs, horizon=[1, 2, 3, 4]), channel[..., 8:, :]) < -12


@pytest.mark.parametrize("model", ["adaptive", "spectral", "autoregressive", "wiener"])
@pytest.mark.parametrize("soundings", [2, 5])
def test_a_fractional_horizon_lies_between_its_neighbours(model, soundings):
    channel = waves([0.08, -0.06], [*range(soundings), soundings - 1 + 0.5])
    srs, later = (
        channel[..., :-1, :] + 0.02 * torch.randn_like(channel[..., :-1, :]),
        channel[..., -1:, :],
    )
    errors = [error_db(estimate(srs, 4e-4, model, horizon=h), later) for h in (0.01, 0.5, 1)]
    assert errors[1] < min(errors[0], errors[2]) - 3


def test_between_soundings_an_aliased_shift_needs_a_speed_and_its_variance_says_so():
    channel = waves([0.62, -0.55], [*range(8), 7.5])
    srs = channel[..., :8, :] + 0.05 * torch.randn_like(channel[..., :8, :])
    with pytest.warns(OutOfRangeWarning, match="half a cycle"):
        estimate(srs, horizon=0.5)
    mean, variance = estimate(srs, horizon=0.5, max_doppler_hz=700, return_variance=True)
    assert error_db(mean, channel[..., 8:, :]) < 0.5
    assert variance.mean() > 0.4


def test_several_horizons_are_the_single_ones_and_learn_once(monkeypatch):
    srs, _, _ = link(subframes=6)
    options = {"array": PANEL, "check": False}
    alone = torch.cat([estimate(srs, horizon=h, **options) for h in (1, 2.5, 4)], 3)
    updates, of = [], Schedule.of
    monkeypatch.setattr(Schedule, "of", lambda mask: updates.append(1) or of(mask))
    estimate(srs, horizon=1, **options)
    count = len(updates)
    assert mismatch(estimate(srs, horizon=[1, 2.5, 4], **options), alone) < 1e-3
    assert len(updates) == 2 * count
    with pytest.raises(InputError, match="one horizon"):
        precode(srs, None, 10, horizon=[1, 2])


def test_a_longer_history_predicts_better():
    srs, channel, _ = link(subframes=32, subframe_s=0.005, users=3)
    errors = [
        error_db(estimate(srs[..., -n:, :], array=PANEL, horizon=1), channel) for n in (4, 8, 32)
    ]
    assert errors[2] + 1 < errors[1] < errors[0] - 1 < -3


def test_a_walker_among_drivers_is_predicted_as_if_alone():
    walking, driving = (link(2, subframes=4, subframe_s=0.005, speed_kmh=v) for v in (3, 30))
    srs = torch.cat([walking[0][:, :, :1], driving[0][:, :, 1:]], 2)
    options = {"array": PANEL, "horizon": 1, "subframe_s": 0.005}
    together, told = (
        error_db(estimate(srs, max_doppler_hz=shifts, **options)[:, :, :1], walking[1][:, :, :1])
        for shifts in (None, [10, 98, 98, 98])
    )
    assert together < min(told + 1.5, -16)


def test_the_simulators_walkers_are_slower_than_its_other_users():
    channel = draw(
        "estimation", 50, antennas=8, users=4, subframes=2, speed_kmh=90, walker_share=0.3
    ).truth.channel
    changes = power(channel.diff(dim=3)).mean((1, 3)) / power(channel).mean((1, 3))
    assert float((changes < 0.01).float().mean()) == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize(("speed_kmh", "gain_db"), [(3, 0), (30, 5)])
@pytest.mark.parametrize("comb", [1, 2])
def test_hopping_beats_joining_each_parts_latest_estimate(speed_kmh, gain_db, comb):
    srs, channel, hops = link(
        2, subframes=12, hops=4, subcarriers=96, speed_kmh=speed_kmh, comb=comb
    )
    garbage = srs.where(hops, torch.nan)
    mean, variance = estimate(garbage, array=PANEL, horizon=1, sounded=hops, return_variance=True)
    joined = torch.zeros_like(channel)
    for user, subframe in np.ndindex(4, 4):
        first = int(hops[user, 8 + subframe].nonzero()[0]) // 24 * 24
        part = slice(first, first + 24)
        own = (slice(None), slice(None), slice(user, user + 1))
        tones = srs[(*own, slice(8 + subframe, 9 + subframe), part)]
        joined[(*own, ..., part)] = estimate(
            tones, 0.1, array=PANEL, sounded=hops[user, 8 + subframe, part]
        )
    assert error_db(mean, channel) < error_db(joined, channel) - gain_db / comb
    assert 0.3 < variance.mean() / power(mean - channel).mean() < 3


def test_an_estimate_fills_in_what_hopping_leaves_out():
    srs, channel, hops = link(subframes=8, hops=2, horizon=0, speed_kmh=10)
    assert error_db(estimate(srs, array=PANEL, sounded=hops), channel) < -15


def test_a_marked_missed_sounding_may_hold_anything_and_gets_no_warning():
    srs, channel, _ = link(subframes=6)
    sounded = torch.ones(4, 6, 48, dtype=torch.bool)
    sounded[0, 5] = sounded[1, 2] = False
    options = {"array": PANEL, "horizon": 1, "sounded": sounded}
    assert not warnings_of(estimate, srs.where(sounded, 100), **options)
    assert error_db(estimate(srs.where(sounded, 100), **options), channel) < -12


def test_a_model_that_cannot_follow_hops_says_so_and_odd_hops_are_refused():
    srs, _, hops = link(subframes=4, hops=2)
    with pytest.warns(OutOfRangeWarning, match="can't follow hopping"):
        estimate(srs, 0.1, "autoregressive", array=PANEL, horizon=1, sounded=hops)
    staggered = (torch.arange(48) + torch.arange(4)[:, None]) % 2 == 0
    with pytest.raises(InputError, match="same comb"):
        estimate(link(subframes=4)[0], 0.1, array=PANEL, horizon=1, sounded=staggered[None])


def test_one_predictor_serves_a_band_and_two_soundings_give_it_the_measured_speed():
    for subframes, speed in ((2, pytest.approx(97.3, rel=0.25)), (3, "each user's")):
        srs, _, _ = link(4, subframes=subframes)
        choices = pagnn.plan(srs, "estimation", array=PANEL, horizon=2).choices
        assert "spectral" in choices["model"].reason
        assert choices["max_doppler_hz"].value == speed


def test_the_commands_take_hops_and_horizons(pagnn):
    srs, _, hops = link(subframes=8, hops=2)
    np.save("srs.npy", srs.where(hops, torch.nan))
    np.save("hops.npy", hops)
    flags = (
        "--axes=sample,antenna,user,subframe,subcarrier",
        f"--array={PANEL}",
        "--sounded=hops.npy",
    )
    pagnn(
        "estimate",
        "srs.npy",
        *flags,
        "--horizon=0.5,2",
        "--max-doppler-hz=99,99,99,200",
        "--output=out.npy",
    )
    expected = estimate(
        srs, array=PANEL, sounded=hops, horizon=[0.5, 2], max_doppler_hz=[99, 99, 99, 200]
    )
    assert mismatch(torch.from_numpy(np.load("out.npy")), expected) < 1e-3


@pytest.mark.parametrize("horizon", [0, 1])
def test_a_copy_of_the_weights_serves_as_their_name_does(horizon, tmp_path):
    """A registered model is such a copy."""
    srs = link(subframes=4)[0]
    copy = shutil.copy(WEIGHTS / "precoding-spectral-wideband.safetensors", tmp_path)
    options = {"array": PANEL, "horizon": horizon}
    assert plan(srs, "estimation", model=copy, **options).choices["check"].value == "on"
    assert torch.equal(
        estimate(srs, 0.1, copy, **options), estimate(srs, 0.1, "spectral", **options)
    )
