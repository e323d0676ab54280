"""A cell-free network's drops, its shared pilots against theory, and each site's limit."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.data import CellFreeData, Rayleigh
from pagnn_lightning.radio import Deployment, PerSitePower, SharedPilots
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import normalize_power, power
from tests.helpers import batch_of, mismatch


@pytest.mark.parametrize(("area", "mean_square"), [("square", 400**2 / 6), ("disc", 200**2 / 2)])
def test_a_drop_is_uniform_and_has_its_loss_and_shadowing(area, mean_square):
    drop = Deployment(area).draw(Draws((0,), range(400)), sites=5, users=6)
    assert drop.users_m.square().sum(-1).mean() == pytest.approx(mean_square, rel=0.04)
    distances = (torch.cdist(drop.sites_m, drop.users_m).square() + 10**2).sqrt()
    shadowing = drop.gains_db + 30.5 + 36.7 * distances.log10()
    assert (shadowing.mean(), shadowing.std()) == pytest.approx((0, 4), abs=0.1)


def test_the_estimates_are_those_of_mmse_with_shared_pilots():
    batch = batch_of(CellFreeData(source=Rayleigh(), sites=3, users=6, antennas=16), 300)
    seen, gains = batch.observation, batch.observation.sites.gains
    assert seen.noise_power == pytest.approx(3 / 4)  # A site has a third of the unit of power.
    for user in range(6):
        heard = sum(gains[..., other] for other in range(6) if other % 4 == user % 4)
        expected = gains[..., user] / (heard + seen.noise_power)
        assert mismatch(seen.sites.shares[..., user], expected) < 1e-5

    def at_each_site(values):
        return power(values).unflatten(1, (3, 16)).mean(2)

    errors = at_each_site(seen.srs[..., 0] - batch.truth.channel)
    stated = gains * (1 - seen.sites.shares)
    assert (errors / stated)[seen.sites.shares < 0.999].mean() == pytest.approx(1, rel=0.03)
    assert (at_each_site(batch.truth.channel) / gains).mean() == pytest.approx(1, rel=0.03)


def test_the_assignment_changes_no_channel_and_greedy_contaminates_least():
    batches = [
        batch_of(CellFreeData(sounding=SharedPilots(4, assignment)), 100)
        for assignment in ("random", "cyclic", "greedy")
    ]
    assert torch.equal(batches[0].truth.channel, batches[2].truth.channel)
    errors = [
        float(((1 - sites.shares) * sites.gains).sum(1).div(sites.gains.sum(1)).mean())
        for sites in (batch.observation.sites for batch in batches)
    ]
    assert errors == sorted(errors, reverse=True)


@given(st.integers(1, 5), st.integers(1, 4), st.floats(0.01, 100))
def test_no_site_is_beyond_its_limit(sites, antennas, scale):
    constraint = PerSitePower(antennas)
    output = scale * torch.randn(3, sites * antennas, 2, 1, dtype=torch.cfloat)

    def loads(precoder):
        return sites * power(precoder).unflatten(1, (sites, -1)).sum((2, 3, 4))

    assert loads(constraint.saturate(output)).max() < 1 + 1e-5
    busiest = loads(constraint.project(normalize_power(output, (1, 2)))).amax(1)
    assert mismatch(busiest, torch.ones(3)) < 1e-5


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"serving_sites": 9}, "serving_sites must be at most 8"),
        ({"sites": 0}, "sites must be at least 1"),
        ({"uplink_power_dbm": float("nan")}, "uplink_power_dbm must be a finite"),
    ],
)
def test_a_link_that_cannot_be_is_refused(link, words):
    with pytest.raises(InputError, match=words):
        CellFreeData(**link)
