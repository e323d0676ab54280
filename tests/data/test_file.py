import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.data import CDL, ChannelFile, EstimationData, PrecodingData
from pagnn_lightning.data.channel_files.splitting import assign_splits
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import Shard, TrainingStream
from pagnn_lightning.radio.measures import power
from tests.files import saving
from tests.files.saving import WAYS, channels, save


def source(folder, values, axes=None, way=saving.npy, **options):
    return ChannelFile(str(save(way, folder, values)), axes, **options)


def training(data, batch_size, count=1):
    stream = TrainingStream(data, batch_size, Shard())
    return [stream[position] for position in range(count)]


def held_out(data):
    return next(iter(data.test_dataloader()))


def marks(batch):
    """One number for each user of each sample."""
    return batch.truth.channel[:, 0].reshape(-1).tolist()


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 2))
def test_a_repeated_vector_is_in_one_split_only(seed, users, subframes):
    picks = np.random.default_rng(seed).integers(1000, size=(100, users, subframes))
    values = np.moveaxis(channels(1000, 4)[picks], -1, 2)
    splits = assign_splits(values, np.arange(100), 0.1, 0.2, seed)
    parts = [set(picks[splits == split].ravel()) for split in Split]
    assert sum(map(len, parts)) == len(set(picks.ravel()))


def test_splits_have_their_shares_and_follow_their_own_seed():
    values = channels(200, 2, 4, 1)
    values[:, 1] = 0  # Users with no path don't tie the samples together.
    first, again, other = (assign_splits(values, np.arange(200), 0.1, 0.2, s) for s in (0, 0, 1))
    assert np.bincount(first).tolist() == [140, 20, 40]
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.filterwarnings("ignore:The test part of")  # Its marks grow along the file.
def test_the_subcarriers_of_one_sample_stay_together(tmp_path):
    values = channels(6, 4, 30)
    values[:, 0] = np.arange(1, 31)
    data = EstimationData(source=source(tmp_path, values, "subcarrier,antenna,sample"))
    test, train = marks(held_out(data)), marks(training(data, 200)[0])
    assert (len(test), len(set(test)), len(set(train))) == (36, 6, 21)
    assert not set(test) & set(train)


def test_each_pass_has_the_same_channels_with_fresh_noise(tmp_path):
    data = EstimationData(source=source(tmp_path, channels(20, 4), "sample,antenna"))
    first, second = training(data, 14, 2)
    assert len(set(marks(first))) == 14
    assert set(marks(first)) == set(marks(second))
    assert not set(first.observation.srs[:, 0, 0, 0].tolist()) & set(
        second.observation.srs[:, 0, 0, 0].tolist()
    )


def test_users_are_dealt_from_single_user_samples_and_stand_still(tmp_path):
    values = channels(100, 4)
    data = PrecodingData(
        source=source(tmp_path, np.r_[values, values], "sample,antenna"), users=3, uplink_snr_db=100
    )
    batch = held_out(data)
    assert batch.truth.channel.shape == (13, 4, 3)
    assert len(set(marks(batch))) == 39
    assert not set(marks(batch)) & set(marks(training(data, 50)[0]))
    assert batch.observation.doppler == 0
    torch.testing.assert_close(
        batch.observation.srs[..., 0], batch.truth.channel, atol=1e-4, rtol=0
    )


def test_a_time_axis_gives_the_frame(tmp_path):
    values = channels(20, 4, 2, 1) * np.arange(1, 6)
    batch = held_out(PrecodingData(source=source(tmp_path, values), uplink_snr_db=100))
    expected = 4 * batch.observation.srs[..., 0]
    torch.testing.assert_close(batch.truth.channel, expected, atol=1e-3, rtol=0)
    with pytest.raises(InputError, match="has 5 subframes, but this frame needs 6"):
        PrecodingData(source=source(tmp_path, values), subframes=4)


@pytest.mark.parametrize("normalization", ["dataset", "user"])
def test_normalization_is_as_stated(tmp_path, normalization):
    values = 1e-25 * channels(20, 4, 2, 1) * np.array([1, 0.01])[:, None]
    data = EstimationData(source=source(tmp_path, values, normalization=normalization))
    powers = power(training(data, 14)[0].truth.channel).mean((0, 1, 3))
    assert powers.tolist() == pytest.approx([1, 1] if normalization == "user" else [2, 0], abs=1e-3)


@pytest.mark.parametrize("way", WAYS)
def test_format_layout_scale_and_upa_order_leave_the_test_set_unchanged(tmp_path, way):
    values = channels(20, 2, 3, 4)  # [sample, row, column, user]
    plain = source(tmp_path, values.reshape(20, 6, 4, 1))
    stored = 1e-6 * values.transpose(3, 2, 1, 0).reshape(4, 6, 20)
    odd = source(tmp_path, stored, "user,antenna,sample", way, upa_order="vertical")
    first, second = (held_out(EstimationData(source=s, array="upa:2x3")) for s in (plain, odd))
    torch.testing.assert_close(first.observation.srs, second.observation.srs)


def test_workers_send_batches_without_the_file(tmp_path):
    file = source(tmp_path, channels(5000, 16), "sample,antenna")
    data = EstimationData(source=file, num_workers=1, test_samples=4)
    assert len(pickle.dumps(data.before_sending(data.test_dataloader().dataset[0]))) < 10_000
    assert held_out(data).observation.prior is file


def test_mismatches_name_the_file(tmp_path):
    file = source(tmp_path, channels(20, 4), "sample,antenna")
    with pytest.raises(InputError, match=r"é.npy has 4 antennas, but the array has 6"):
        EstimationData(source=file, array="upa:2x3")
    with pytest.raises(InputError, match=r"é.npy has too few distinct channels"):
        PrecodingData(source=file).fixed_set(Split.TEST)


def test_cdl_pools_are_seeded_disjoint_and_drawn_once(monkeypatch):
    pytest.importorskip("sionna")
    calls, draw_users = [], CDL._simulate_users
    monkeypatch.setattr(
        CDL, "_simulate_users", lambda *given: calls.append(1) or draw_users(*given)
    )
    sizes = {"train_users": 100, "val_users": 100, "test_users": 100}
    data, twin = (PrecodingData(source=CDL(**sizes), antennas=4, users=2) for _ in range(2))
    state = torch.get_rng_state()
    train = [mark for batch in training(data, 20, 5) for mark in marks(batch)]
    assert (len(calls), len(set(train))) == (1, 100)
    assert torch.equal(torch.get_rng_state(), state)
    test = marks(held_out(data))
    assert test == marks(held_out(twin))
    assert not set(test) & set(train)


def test_cdl_follows_the_array_and_the_speed():
    pytest.importorskip("sionna")
    # Profile D is mostly one ray, 8.5° below the horizon and here at broadside.
    source = CDL("D", sector_deg=0, test_users=200)
    data = EstimationData(source=source, array="upa:2x3", subframes=2)
    channel = held_out(data).truth.channel[:, :, 0]
    assert power(channel).mean() == pytest.approx(1, rel=1e-3)
    across, up = ((channel[:, other] * channel[:, 0].conj()).mean() for other in (1, 3))
    assert float(across.angle()) == pytest.approx(0, abs=0.05)
    assert float(up.angle()) == pytest.approx(-np.pi * np.sin(np.radians(8.5)), abs=0.05)
    jakes = (channel[..., 1] * channel[..., 0].conj()).mean().real
    assert float(jakes) == pytest.approx(0.909, abs=0.03)  # J₀(2π · 0.0973)


def test_a_file_of_zeros_is_refused(tmp_path):
    np.save(tmp_path / "h.npy", np.zeros((20, 4, 2, 1), complex))
    with pytest.raises(InputError, match="holds only zeros"):
        ChannelFile(str(tmp_path / "h.npy"))


@pytest.mark.parametrize(
    ("name", "value"), [("normalization", "Dataset"), ("upa_order", "Vertical")]
)
def test_a_misspelt_choice_for_a_file_is_refused(tmp_path, name, value):
    with pytest.raises(InputError, match=f"{name} must be one of .*, but is {value}"):
        source(tmp_path, channels(20, 4, 2), "sample,antenna,user", **{name: value})


def test_a_misspelt_antenna_pattern_is_refused():
    with pytest.raises(InputError, match="pattern must be one of omni, directional, but is Omni"):
        CDL(pattern="Omni")
