"""`precode` on SRS with subcarriers."""

import math
from dataclasses import replace

import pytest
import torch

import pagnn_lightning as package
from pagnn_lightning import InputError, OutOfRangeWarning, precode
from tests.helpers import draw, mismatch
from tests.links import LINK, PRECODERS, grouped, rate

ARRAY = LINK["array"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"subframes": 1}, {"subframes": 6, "subframe_s": 0.004}, {"comb": 2, "speed_kmh": 3}],
    ids=str,
)
def test_the_shipped_weights_beat_the_rivals(settings):
    batch = grouped(**settings)
    seen, told = batch.observation, {"subframe_s": settings.get("subframe_s", 0.001)}
    told |= {"max_doppler_hz": seen.doppler / told["subframe_s"], "sounded": seen.sounded}
    ours = rate(batch, precode(seen.srs, 0.05, 10, array=ARRAY, subcarrier_group=4, **told))
    for name in ("wiener", "autoregressive", "rzf-outdated"):
        assert ours > rate(batch, PRECODERS[name]().decide(seen)), name


def test_noise_speed_and_phase_jumps_are_measured_on_a_comb():
    batch = grouped(25, speed_kmh=5, comb=2, subcarrier_spacing_hz=30e3)
    seen = batch.observation
    options = {"array": ARRAY, "subcarrier_group": 4, "sounded": seen.sounded}
    told = rate(batch, precode(seen.srs, 0.05, 10, max_doppler_hz=1000 * seen.doppler, **options))
    jumpy = 40 * seen.srs * torch.exp(2j * math.pi * torch.rand(25, 1, 4, 2, 1))
    with pytest.warns(OutOfRangeWarning) as caught:
        measured = rate(batch, precode(jumpy, None, 10, **options))
    assert "phases jump" in str(caught[0].message)
    assert measured > 0.985 * told


def test_an_unknown_array_and_the_other_convention():
    batch = grouped()
    srs, options = batch.observation.srs, {"subcarrier_group": 4}
    known = precode(srs, 0.05, 10, array=ARRAY, **options)
    assert rate(batch, precode(srs, 0.05, 10, array="unknown", **options)) > 0.9 * rate(
        batch, known
    )
    other = precode(srs, 0.05, 10, array=ARRAY, convention="transpose", **options)
    assert torch.equal(other.conj(), known)


def test_unrelated_subcarriers_get_what_they_would_as_samples():
    srs = draw("precoding", 48, users=4).observation.srs
    alone = precode(srs, 0.05, 10, max_doppler_hz=97)
    band = srs.unflatten(0, (2, 24)).movedim(1, -1)
    with pytest.warns(OutOfRangeWarning, match="unrelated"):
        together = precode(band, 0.05, 10, max_doppler_hz=97)
    assert mismatch(together.movedim(-1, 1).flatten(0, 1), alone) < 1e-3


def test_a_user_with_no_srs_in_a_group_gets_no_power_there():
    srs = grouped(2).observation.srs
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
        grouped(1).observation, srs=torch.zeros(1, dtype=torch.cfloat).expand(1, 256, 1, 8, 4096)
    )
    with pytest.raises(InputError, match="antennas × subframes × subcarriers"):
        package.load("adaptive", "precoding", wideband=True)(seen)
