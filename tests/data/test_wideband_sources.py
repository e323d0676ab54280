"""Wideband and dual-polarised channels, against theory and against Sionna's own code."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from pagnn_lightning import InputError
from pagnn_lightning.data import (
    CDL,
    ChannelFile,
    EstimationData,
    MixedChannels,
    Ranges,
    Rayleigh,
    SalehValenzuela,
    Split,
    Urban,
)
from pagnn_lightning.data.channels.tr38901 import sionna_array
from pagnn_lightning.policies import LSEstimator
from pagnn_lightning.radio import Band, UniformArray
from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.rays import SPEED_OF_LIGHT, Rays
from pagnn_lightning.tasks import EstimationTask
from tests.helpers import mismatch, quiet_trainer
from tests.links import LINK, arrays, needs_sionna, wideband

POOLS = {"train_users": 300, "val_users": 1, "test_users": 300}


def test_a_ray_turns_by_its_delay_along_the_subcarriers_and_by_its_height_along_the_rows():
    one = torch.ones(1, 1, 1)
    rays = Rays(0 * one, 0.3 * one, one + 0j, 0 * one, delay_s=1e-6 * one)
    array = UniformArray(1, 2, row_spacing_wavelengths=2.1)
    channel = rays.channel(array, torch.zeros(1), Band(3, 30e3))[0, :, 0, 0]
    assert float((channel[0, 2] / channel[0, 1]).angle()) == pytest.approx(-0.06 * math.pi, 1e-4)
    up = complex(channel[1, 0] / channel[0, 0])
    assert up == pytest.approx(np.exp(2j * math.pi * 2.1 * math.sin(0.3)), abs=1e-5)


@pytest.mark.parametrize(
    ("source", "samples", "tolerance"),
    [
        (SalehValenzuela, 3000, 0.07),
        (Rayleigh, 300, 0.07),
        pytest.param(lambda: Urban(**POOLS), 300, 0.2, marks=needs_sionna),
        pytest.param(lambda: CDL(**POOLS, delay_spread_s=300e-9), 300, 0.2, marks=needs_sionna),
    ],
)
def test_the_stated_covariances_are_those_of_the_draws(source, samples, tolerance):
    batch = wideband(samples, source=(source := source()))
    channel = batch.truth.channel[:, :, 0, 0].to(torch.complex128)
    over_ports = torch.einsum("snf,smf->nm", channel, channel.conj()) / (samples * 48)
    over_band = torch.einsum("snf,sng->fg", channel, channel.conj()) / (samples * 16)
    assert mismatch(source.covariance(batch.observation.array), over_ports) < tolerance
    assert mismatch(source.frequency_covariance(Band(48, 120e3)), over_band) < tolerance


@needs_sionna
def test_a_pools_paths_give_sionnas_own_subcarriers():
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    source = Urban("UMi", **POOLS | {"test_users": 1})
    data = EstimationData(source=source, **LINK)
    (batch,), pool = data.fixed_set(Split.TEST), source.pool(Split.TEST, data.setting)
    paths = pool.users.mT[:, None, :, None, None]
    frequencies = subcarrier_frequencies(48, 120e3)
    theirs = cir_to_ofdm_channel(frequencies, paths, pool.delays_s[:, None, None], normalize=True)
    assert mismatch(batch.truth.channel, theirs[:, 0, :, 0]) < 1e-4


@needs_sionna
def test_sionnas_ports_are_put_in_our_order():
    """Each port's gain is made its own place and polarisation in Sionna's array."""
    array = make_array("upa:2x3x2", 12, 0.5, 2.1)
    theirs = sionna_array(array, "omni", SPEED_OF_LIGHT)
    second = torch.zeros(12).index_fill(0, theirs.ant_ind_pol2.long(), 1)

    class Labelled(CDL):
        def simulate(self, setting, random):
            _, y, z = (theirs.ant_pos - theirs.ant_pos.amin(0)).T
            return torch.complex(y + 10 * second, z)[None, :, None, None, None], torch.zeros(1, 1)

    setting = EstimationData(array="upa:2x3x2").setting
    ports = Labelled()._simulate_users(setting, np.random.default_rng(0))[0][0, :, 0]
    _, y, z = array.positions().float().T
    torch.testing.assert_close(ports[:, 0], torch.complex(y + 10 * (torch.arange(12) >= 6), z))


def test_a_narrowband_sample_is_unchanged_by_the_wideband_settings():
    source = SalehValenzuela(cluster_delay_s=0, ray_delay_s=0)
    flat = wideband(source=source, array="upa:2x4").truth.channel
    narrow = wideband(array="upa:2x4", subcarriers=None).truth.channel
    torch.testing.assert_close(flat, narrow[..., None].expand_as(flat))


def test_users_take_turns_on_a_comb_and_unused_subcarriers_are_not_scored():
    link = {"users": 3, "comb": 2, "unused_subcarriers": [0, 1, 47]}
    batch = wideband(**link)
    heard = batch.observation.srs.any(1)[0, :, 0]
    assert [row.nonzero().flatten().tolist() for row in heard] == [
        [*range(first, 47, 2)] for first in (2, 3, 2)
    ]
    data = EstimationData(**LINK | link, test_samples=3)
    (scores,) = quiet_trainer().test(EstimationTask(LSEstimator()), data, verbose=False)
    error = (LSEstimator()(batch.observation) - batch.truth.channel)[..., 2:47]
    assert scores["test/mse"] == pytest.approx(float(error.abs().square().mean()), rel=1e-5)


def test_ranges_cover_their_arrays_and_bands_within_a_bounded_size():
    ranges = {"antennas": (4, 64), "rows": (1, 4), "polarizations": (1, 2), "comb": (1, 4)}
    ranges |= {"subcarriers": (12, 4096), "missed_share": (0, 0.8)}
    data = EstimationData(
        source=MixedChannels(), **LINK, batch_size=2, train_ranges=Ranges(**ranges)
    )
    seen = [batch.observation for batch, _ in zip(data.train_dataloader(), range(60), strict=False)]
    kinds = {(one.array.kind, one.array.polarizations) for one in seen}
    assert kinds == {("ula", 1), ("ula", 2), ("upa", 1), ("upa", 2)}
    assert all(one.srs.isfinite().all() and one.srs.numel() <= 4 * 2 * 16 * 48 for one in seen)
    fills = [float(one.mask().float().mean()) for one in seen]
    assert (min(fills) < 0.3, max(fills)) == (True, 1)


def test_a_file_keeps_its_subcarriers_and_polarisations_together_if_asked_to(tmp_path):
    _, channel = arrays(20)
    channel[..., 0] = np.nan
    np.save(path := tmp_path / "h.npy", channel[:, :, 0, 0].reshape(20, 2, 8, 48).swapaxes(1, 3))
    axes = "sample,subcarrier,antenna,polarization"
    source = ChannelFile(str(path), axes, normalization="user", wideband=True)
    data = EstimationData(source=source, array="upa:2x4x2")
    assert data.setting.band == Band(48, unused_subcarriers=(0,))
    (batch,) = data.fixed_set(Split.TEST)
    used = torch.from_numpy(channel[..., 1:])
    used = used / used.abs().square().mean((1, 4), keepdim=True).sqrt()
    for drawn in batch.scored_part(batch.truth.channel):
        assert min(mismatch(drawn, original) for original in used) < 1e-5
    assert float(source.frequency_covariance(data.setting.band)[1, 2].abs()) > 0.8

    with pytest.raises(InputError, match="two polarisations"):
        EstimationData(source=source)
    apart = ChannelFile(str(path), axes)
    assert EstimationData(source=apart).setting == replace(
        data.setting, array=UniformArray(8), band=None
    )
    with pytest.raises(InputError, match="wideband true"):
        EstimationData(source=apart, subcarriers=48)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"comb": 2}, "need --data.subcarriers"),
        ({"subcarriers": 4097}, "at most 4,096"),
        ({"subcarriers": 4096, "antennas": 512}, "antennas × subcarriers"),
        ({"subcarriers": 4, "unused_subcarriers": [4]}, "at most 3"),
        ({"subcarriers": 4, "comb": 2, "users": 2, "unused_subcarriers": [1, 3]}, "User 1"),
        ({"array": "upa:2x4x2", "antennas": 15}, "odd number of ports"),
        ({"train_ranges": Ranges(subcarriers=(12, 24))}, "needs --data.subcarriers"),
        ({"array": "unknown", "source": CDL()}, "the array is unknown"),
    ],
)
def test_a_link_that_cannot_be_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        EstimationData(**settings)
