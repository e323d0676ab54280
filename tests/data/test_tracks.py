"""Files of moving users: their splits, their windows, their speed and their standard errors."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError, OutOfRangeWarning, policies
from pagnn_lightning.data import (
    ChannelFile,
    Draws,
    DriftingPaths,
    EstimationData,
    PrecodingData,
    Ranges,
    SimulatedRecording,
    Split,
    SRSFile,
)
from pagnn_lightning.data.channel_files.likeness import reach_of_likeness
from pagnn_lightning.data.channel_files.splitting import LEFT_OUT, Shares, blocks
from pagnn_lightning.files.naming import TIME_NAMES
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from tests.files.saving import channels
from tests.helpers import mismatch, quiet_trainer, runs, unpack_release

pytestmark = pytest.mark.filterwarnings("error::pagnn_lightning.OutOfRangeWarning")

DRIVE, TRACKS = "antenna,user,time", "sample,antenna,user,time"
CYCLES_PER_KMH = 3.5e9 / 3.6 / 299_792_458 * 1e-3  # Per subframe, in the default frame.


def moving(samples, antennas, users, subframes, speed_kmh, seed=0):
    """``[sample, antenna, user, time]``: 20 rays within 25°, whose headings are uniform."""
    random, shape = np.random.default_rng(seed), (samples, users, 20, 1)
    sines = random.uniform(-0.7, 0.7, (samples, users, 1, 1)) + random.uniform(-0.2, 0.2, shape)
    shifts = speed_kmh * CYCLES_PER_KMH * np.cos(random.uniform(0, 2 * np.pi, shape))
    across = np.exp(1j * np.pi * sines * np.arange(antennas))
    along = channels(*shape, seed=seed + 100) * np.exp(2j * np.pi * shifts * np.arange(subframes))
    return np.einsum("skra,skrt->sakt", across, along) / 20**0.5


def numbered(samples, users, subframes):
    """Each vector's last three entries over its first are its sample, user and time."""
    places = np.indices((samples, users, subframes))
    vectors = np.stack([np.ones_like(places[0]), *places], 1).astype(complex)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def one_pass(data, split):
    """A split's channels in the whole frame, ``[sample, antenna, user, time]``."""
    draws = Draws((0, split), range(data.source.available(split, data.setting)))
    return data.source.draw(draws, split, data.setting).channel.numpy()


def places(data, split):
    """The file's sample, user and time of each ``[sample, user, time]`` of numbered channels."""
    channel = one_pass(data, split)
    return np.moveaxis((channel[:, 1:] / channel[:, :1]).real.round().astype(int), 1, 0)


@pytest.fixture
def file(tmp_path):
    def source(values, axes, kind=ChannelFile, test=None, **options):
        np.save(tmp_path / "h.npy", values)
        if test is not None:
            np.save(tmp_path / "test.npy", test)
            options["test_path"] = str(tmp_path / "test.npy")
        return kind(str(tmp_path / "h.npy"), axes, **options)

    return source


def score(task, data):
    return quiet_trainer().test(task, data, verbose=False)[0]


@given(st.integers(60, 500), st.integers(0, 9), st.integers(0, 5))
def test_blocks_have_their_shares_and_lie_a_gap_apart(length, gap, seed):
    splits = blocks(length, Shares(0.1, 0.2, seed), gap)
    assert abs((splits == Split.VAL).sum() - 0.1 * length) <= 0.5
    assert abs((splits == Split.TEST).sum() - 0.2 * length) <= 0.5
    kept = np.flatnonzero(splits != LEFT_OUT)
    changes = np.diff(splits[kept]) != 0
    assert (np.diff(kept)[changes] > gap).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("axes", ["antenna,user,sample", DRIVE])
def test_no_test_channel_has_a_twin_in_training_unless_the_split_is_random(file, seed, axes):
    drive = moving(1, 32, 1, 1000, 3, seed)[0]

    def share_with_twins(source):
        data = EstimationData(source=source)
        train, test = (one_pass(data, split)[:, :, 0, 0] for split in (Split.TRAIN, Split.TEST))
        train, test = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (train, test))
        return np.mean(abs(test @ train.conj().T).max(1) > 0.99)

    assert share_with_twins(file(drive, axes)) == 0
    assert share_with_twins(file(drive, "antenna,user,sample", split="random")) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_reaches_as_far_as_the_channels_are_alike(seed):
    assert reach_of_likeness(channels(500, 4, 16, seed=seed), 50) == 0
    # Each place sums 20 independent terms, of which it shares some with the next 19.
    terms = channels(820, 4, 16, seed=seed).cumsum(0)
    assert 13 <= reach_of_likeness(terms[20:] - terms[:-20], 80) < 40  # Chance may widen it.
    interleaved = (terms[20:] - terms[:-20])[:200].reshape(800, 1, 16)  # Four users take turns.
    assert 4 * 12 <= reach_of_likeness(interleaved, 120) <= 120


def test_the_gap_outlasts_the_fading_while_the_paths_stay():
    setting = EstimationData(antennas=16, users=4).setting
    times_s = torch.arange(600, dtype=torch.float64) * 0.01  # The fading is new each time.
    drive = (
        DriftingPaths().channel_at(times_s, Draws((0,), [0]), setting)[0, ..., 0].permute(2, 1, 0)
    )
    metres = reach_of_likeness(drive.numpy(), 140) * 0.01 * setting.speed_kmh / 3.6
    assert metres > DriftingPaths.lifetime_m / 4


@pytest.mark.parametrize(
    ("shape", "split", "axis"),
    [
        ((20, 2, 50), "auto", 0),
        ((2, 2, 100), "auto", 2),
        ((1, 40, 6), "auto", 1),
        ((20, 2, 50), "time", 2),
        ((2, 20, 50), "users", 1),
    ],
)
@pytest.mark.parametrize("split_seed", [0, 3])
def test_parts_share_no_track_user_or_time(file, shape, split, axis, split_seed):
    source = file(numbered(*shape), TRACKS, split=split, gap=1, split_seed=split_seed)
    data = PrecodingData(source=source, users=2)
    seen = [places(data, split) for split in Split]
    train, val, test = (np.unique(each[axis]) for each in seen)
    for one, other in ((train, val), (val, test), (train, test)):
        assert abs(np.subtract.outer(one, other)).min() > 1
    assert (test.min() > val.max() > train.max()) == (split_seed == 0)
    for _, _, times in seen:  # Two soundings, and the downlink two subframes later.
        assert (times - times[:, :1, :1] == [0, 1, 3]).all()


def test_training_takes_every_window_once_a_pass_and_a_test_none_that_overlap(file):
    data = PrecodingData(source=file(numbered(1, 4, 3000)[0], DRIVE, gap=100))
    train, test = (places(data, split)[2, :, 0, 0] for split in (Split.TRAIN, Split.TEST))
    assert sorted(train) == list(range(1900 - 3))
    assert sorted(test) == list(range(2400, 3000, 4))
    assert np.ptp(train[:32]) > 1000
    assert data.samples(Split.TEST) == 150


def test_the_subcarriers_of_a_drive_are_split_in_time(file):
    drive = np.tile(numbered(1, 1, 200)[0], (1, 24, 1)) * channels(24, 1)
    data = EstimationData(source=file(drive, "antenna,subcarrier,packet", normalization="user"))
    assert places(data, Split.TRAIN)[2].max() < places(data, Split.TEST)[2].min()


def test_the_zeros_that_pad_a_track_are_neither_drawn_nor_counted(file):
    tracks = moving(60, 8, 2, 24, 30)
    tracks[::2, :, 0, 8:] = 0
    data = PrecodingData(source=file(tracks, TRACKS))
    for split in Split:
        assert one_pass(data, split).any(1).all()
    assert np.mean(abs(one_pass(data, Split.TRAIN)) ** 2) == pytest.approx(1, abs=0.05)
    assert data.setting.speed_kmh == pytest.approx(30, rel=0.06)


def test_a_drives_covariance_comes_from_all_its_training_time(file):
    drive = moving(1, 8, 2, 2000, 30)[0]
    data = EstimationData(source=file(drive, DRIVE))
    vectors = torch.from_numpy(one_pass(data, Split.TRAIN)).transpose(0, 1).flatten(1)
    expected = (vectors @ vectors.mH / vectors.shape[1]).cdouble()
    assert mismatch(data.source.covariance(data.setting.array), expected) < 0.05


@pytest.mark.parametrize("speed_kmh", [0, 3, 30, 100])
def test_the_speed_is_measured_in_the_links_own_units(file, speed_kmh):
    source = file(moving(100, 8, 4, 4, speed_kmh), TRACKS)
    assert PrecodingData(source=source).setting.speed_kmh == pytest.approx(speed_kmh, rel=0.05)
    slower = PrecodingData(source=SimulatedRecording(source), subframe_s=0.002)
    assert slower.setting.speed_kmh == pytest.approx(speed_kmh / 2, rel=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_wiener_does_as_well_on_walkers_as_if_it_were_told_their_speed(file, seed):
    source = file(moving(100, 16, 4, 4, 3, seed), TRACKS)

    def rate(**speed):
        data = PrecodingData(source=source, **speed)
        return score(PrecodingTask(policies.WienerPrecoder()), data)["test/sum_rate"]

    with pytest.warns(OutOfRangeWarning, match="The given 30 km/h is used"):
        misled = rate(speed_kmh=30)
    assert rate() > 0.99 * rate(speed_kmh=3) > 1.2 * misled


@pytest.mark.parametrize("speed_kmh", [3, 30])
@pytest.mark.parametrize("stated", [{}, {"noise_power": 0.1}], ids=str)
def test_a_long_recording_shows_its_noise_and_its_speed(file, speed_kmh, stated):
    drive = moving(1, 16, 8, 1500, speed_kmh)[0]
    srs = drive + 0.1**0.5 * channels(*drive.shape)
    data = PrecodingData(source=file(srs, DRIVE, SRSFile, **stated))
    assert data.setting.noise_power == pytest.approx(0.1 / np.mean(abs(drive) ** 2), rel=0.1)
    assert data.setting.speed_kmh == pytest.approx(speed_kmh, rel=0.15)
    assert data.samples(Split.TEST) == 300 // 4


def test_a_long_recording_loses_its_phase_jumps(file):
    drive = moving(1, 16, 8, 600, 10)[0]
    jumps = np.exp(1j * np.angle(channels(8, 600)))
    with pytest.warns(OutOfRangeWarning, match="phases jump"):
        data = PrecodingData(
            source=file(drive * jumps + 0.1 * channels(16, 8, 600), DRIVE, SRSFile)
        )
    srs = one_pass(data, Split.TEST)
    assert np.mean(abs(srs[..., 1] - srs[..., 0]) ** 2) < 0.1  # It would be 2 with the jumps.


@pytest.mark.parametrize("name", [*TIME_NAMES, "Frames", "time_step"])
def test_each_usual_name_of_time_moves_the_channel(file, name):
    data = PrecodingData(source=file(numbered(20, 2, 4), f"drop,antenna,user,{name}"))
    assert (places(data, Split.TEST)[2] == [0, 1, 3]).all()


def test_an_unknown_name_is_refused_only_where_it_could_be_time(file):
    with pytest.raises(InputError, match="unknown name 'zeit'; write time if"):
        file(numbered(20, 2, 4), "sample,antenna,user,zeit")
    with pytest.raises(InputError, match="names time twice"):
        file(numbered(20, 2, 4), "frame,antenna,user,symbol")
    assert not file(numbered(20, 2, 4), "ort,antenna,user,time").is_static()
    assert file(numbered(20, 2, 1), "sample,antenna,user,zeit").is_static()


def test_a_test_file_is_the_whole_test_set_at_the_trainings_scale_and_its_own_speed(file):
    drive, later = moving(1, 8, 8, 500, 30)[0], 0.7 * moving(1, 8, 8, 400, 3, seed=1)[0]
    data = PrecodingData(source=file(drive, DRIVE, test=later, val_fraction=0))
    assert data.source.available(Split.TRAIN, data.setting) == 500 - 3
    (batch,) = data.fixed_set(Split.TEST)
    expected = np.linalg.norm(later[..., 3::4]) / np.sqrt(np.mean(abs(drive) ** 2))
    assert float(batch.truth.channel.norm()) == pytest.approx(expected, rel=1e-4)
    assert batch.observation.doppler == pytest.approx(3 * CYCLES_PER_KMH, rel=0.15)
    assert data.setting.speed_kmh == pytest.approx(30, rel=0.15)
    with pytest.warns(OutOfRangeWarning, match=r"test.npy has a power of -\d\d dB"):
        PrecodingData(source=file(drive, DRIVE, test=later / 10)).fixed_set(Split.TEST)


def test_an_old_run_is_tested_on_all_of_a_test_file_and_without_a_warning(file):
    source = file(numbered(20, 2, 8), TRACKS, test=numbered(1, 2, 400), legacy=True)
    assert PrecodingData(source=source).fixed_set(Split.TEST).samples == 400 // 4


def test_a_recorded_test_file_has_its_own_noise_taken_as_its_gain(file):
    first, second = (moving(200, 32, 1, 1, 0, seed) for seed in range(2))
    first, second = (h + 0.3 * channels(*h.shape) for h in (first, second))
    same, louder = (
        one_pass(EstimationData(source=file(first, TRACKS, SRSFile, gain * second)), Split.TEST)
        for gain in (1, 50)
    )
    np.testing.assert_allclose(louder, same, atol=1e-3)
    assert np.mean(abs(same) ** 2) == pytest.approx(1.09, abs=0.1)


@pytest.mark.filterwarnings("ignore:Given the input|ignore::pagnn_lightning.OutOfRangeWarning")
def test_a_checkpoint_finds_its_test_file_from_another_folder(pagnn, monkeypatch):
    np.save("h.npy", moving(1, 4, 2, 100, 30)[0])
    np.save("later.npy", moving(1, 4, 2, 28, 30, seed=1)[0])
    source = {"": "ChannelFile", ".path": "h.npy", ".axes": DRIVE, ".test_path": "later.npy"}
    flags = [f"--data.source{key}={value}" for key, value in source.items()]
    pagnn("fit", "--config=precoding/pagnn", *flags, "--trainer.max_steps=1", "--run.dir=run")
    refused = pagnn("predict", "--ckpt_path=run/last.ckpt", "--output=later.npy", check=False)
    refused.assert_refused("later.npy")
    monkeypatch.chdir("run")
    pagnn("test", "--ckpt_path=last.ckpt", "--run.tracking_uri=../mlruns")
    assert runs("../mlruns")[1][-1].data.params["test_samples"] == "7"


@pytest.mark.parametrize(("samples", "subframes"), [(30, 60), (1, 1500)])
def test_a_standard_error_matches_the_scatter_between_files(file, samples, subframes):
    """Windows of one track are alike. Taken as independent, they give a far smaller error."""
    task, scores, stated, naive = PrecodingTask(policies.PerfectWMMSEBound(5)), [], [], []
    for seed in range(16):
        tracks = moving(samples, 8, 2, subframes, 0.5 if samples > 1 else 5, seed)
        source = file(tracks, TRACKS, normalization="user", val_fraction=0, test_fraction=1)
        logged = score(task, PrecodingData(source=source))
        each = task.test_scores["test/sum_rate"]
        scores.append(logged["test/sum_rate"])
        stated.append(logged["test/sum_rate_stderr"])
        naive.append(float(each.std()) / len(each) ** 0.5)
    assert np.mean(stated) > 1.5 * np.mean(naive)
    if samples > 1:  # A single drive can't show how much other drives differ.
        assert 0.6 < np.mean(stated) / np.std(scores, ddof=1) < 1.7


def test_independent_samples_keep_the_usual_standard_error(file):
    task = EstimationTask(policies.LSEstimator())
    logged = score(task, EstimationData(source=file(channels(500, 8), "sample,antenna")))
    usual = task.test_scores["test/mse"].std() / 100**0.5
    assert logged["test/mse_stderr"] == pytest.approx(float(usual), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "link", "cause"),
    [
        ({"split": "tracks"}, {}, "split must be one of"),
        ({"split": "random", "gap": 3}, {}, "no blocks"),
        ({"gap": 30}, {}, "Gaps of 30 take more than"),
        ({"legacy": True, "split": "time"}, {}, "legacy false"),
        ({"test": channels(5, 2, 60)}, {}, "test.npy has 5 antennas"),
        ({"test": channels(4, 2, 1)}, {}, "Only one of"),
        ({"test": channels(4, 2, 3)}, {}, "test.npy has 3 subframes, but this frame needs 4"),
        ({}, {"subframes": 8}, "too short for a val part with one frame of 10"),
        ({}, {"train_ranges": Ranges(speed_kmh=(0, 60))}, "no range of speeds"),
        ({"axes": "antenna,user,sample"}, {"speed_kmh": 60}, "no time axis"),
    ],
)
def test_what_a_file_cannot_give_is_refused(file, options, link, cause):
    with pytest.raises(InputError, match=cause):
        PrecodingData(
            source=file(channels(4, 2, 60), **{"axes": DRIVE} | options), **link
        ).fixed_set(Split.VAL)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize(
    ("name", "data"), [("walkers", "h.npy"), ("frames", "h.npy"), ("recording", "srs.npy")]
)
def test_a_stored_run_keeps_its_split_and_its_speed_and_says_that_it_may_leak(pagnn, name, data):
    """The release's Wiener precoder shows its speed and its covariance too."""
    # Eight of the recording's 360 soundings hold only noise. The release counted them in its mean
    # power, and so measured an SNR 0.07 dB lower.
    atol = 5e-3 if name == "recording" else 1e-4
    unpack_release("files")
    path = f"--data.source.path=files/{data}"
    pagnn("predict", f"--ckpt_path=files/{name}.ckpt", path, "--output=now.npy")
    np.testing.assert_allclose(np.load("now.npy"), np.load(f"files/{name}.npy"), atol=atol)
    tested = pagnn("test", f"--ckpt_path=files/{name}.ckpt", path, "--run.dir=again")
    assert "may leak" in tested.err
    wiener = "--model.policy=pagnn_lightning.policies.WienerPrecoder"
    Path("again.yaml").write_text(Path("again/config.yaml").read_text().replace("ckpt_path", "#"))
    pagnn("predict", "--config=again.yaml", wiener, "--output=now.npy")
    # The release took 100 updates of WMMSE, which now stops once the rate has settled to 1e-4.
    atol = max(atol, 2e-3)
    np.testing.assert_allclose(np.load("now.npy"), np.load(f"files/{name}-wiener.npy"), atol=atol)
