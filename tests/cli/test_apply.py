"""`pagnn estimate` and `pagnn precode` on files."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import pagnn_lightning
from pagnn_lightning.files import reader
from pagnn_lightning.receiver import pipeline
from tests.files import saving
from tests.files.saving import WAYS, channels, save
from tests.helpers import draw

SRS = 1e-6 * draw("precoding", 5, antennas=8, users=3).observation.srs.cdouble().numpy()
NOISE = "--noise-power=5e-14"


@pytest.mark.parametrize("way", WAYS)
def test_any_file_gives_the_apis_result_in_its_own_axis_order(pagnn, project, monkeypatch, way):
    monkeypatch.setattr(reader, "BLOCK_ENTRIES", 100)
    common = [
        save(way, project, SRS.transpose(2, 3, 0, 1)),
        NOISE,
        "--axes=user,time,sample,antenna",
    ]
    said = pagnn("estimate", *common, "--output=h 1%.mat").out
    assert "5 samples, 8 antennas, 3 users, 2 subframes" in said
    expected = pagnn_lightning.estimate(SRS, 5e-14).transpose(2, 3, 0, 1)
    np.testing.assert_allclose(scipy.io.loadmat("h 1%.mat")["estimate"], expected, atol=1e-9)
    pagnn("precode", *common, "--downlink-snr-db=10", "--output=v.npy")
    expected = pagnn_lightning.precode(SRS, 5e-14, 10).transpose(2, 0, 1)
    np.testing.assert_allclose(np.load("v.npy"), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The stated noise power")
def test_snr_is_the_channels_power_over_the_noises(pagnn):
    np.save("r.npy", SRS)
    pagnn("estimate", "r.npy", "--snr-db=0", "--model=lmmse", "--output=h.npy")
    expected = pagnn_lightning.estimate(SRS, np.mean(abs(SRS) ** 2) / 2, "lmmse")
    np.testing.assert_allclose(np.load("h.npy"), expected, atol=1e-11)


@pytest.mark.filterwarnings("ignore:.* was trained on")
def test_either_upa_order_comes_back_as_it_went_in(pagnn):
    def columns_first(values):
        return values.reshape(5, 2, 4, 3, 2).swapaxes(1, 2).reshape(values.shape)

    np.save("r.npy", columns_first(SRS))
    pagnn("estimate", "r.npy", NOISE, "--array=upa:2x4", "--upa-order=vertical", "--output=h.npy")
    expected = columns_first(pagnn_lightning.estimate(SRS, 5e-14, array="upa:2x4"))
    np.testing.assert_allclose(np.load("h.npy"), expected, atol=1e-9)


def test_a_range_warning_is_one_line(pagnn):
    np.save("r.npy", channels(3, 2, 1, 1))
    warning = pagnn("estimate", "r.npy", "--snr-db=10", "--output=h.npy").err
    assert warning.startswith("Warning: adaptive was trained on antennas 6 to 1024")
    assert warning.count("\n") == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--output=r.npy"], ["r.npy", "never replaced"]),
        (["--output=link.npy"], ["never replaced"]),
        (["--output=h.csv"], ["h.csv", ".mat"]),
        (["--output=gone/h.npy"], ["does not exist"]),
        (["--output=h.npy", "--array=upa:4x4"], ["r.npy has 8 antennas", "16", "--array"]),
        (["--output=h.npy", "--variable=H"], ["r.npy", "leave out --variable"]),
    ],
)
def test_mistakes_leave_the_folder_as_it_was(pagnn, project, flags, words):
    np.save("r.npy", SRS)
    Path("link.npy").symlink_to("r.npy")
    before = sorted(project.iterdir())
    pagnn("estimate", "r.npy", NOISE, *flags, check=False).assert_refused(*words)
    assert sorted(project.iterdir()) == before
    np.testing.assert_array_equal(np.load("r.npy"), SRS)


@pytest.mark.parametrize("output", ["h.npy", "h.npz", "h.mat", "h.h5", "h.pt"])
def test_an_interrupt_keeps_the_earlier_output(pagnn, project, monkeypatch, output):
    np.save("r.npy", SRS)
    Path(output).write_text("earlier")
    before, runs = sorted(project.iterdir()), iter([pipeline.run])

    def interrupted(*chunk):
        for run in runs:
            return run(*chunk)
        raise KeyboardInterrupt

    monkeypatch.setattr(reader, "BLOCK_ENTRIES", 1)
    monkeypatch.setattr(pipeline, "run", interrupted)
    assert pagnn("estimate", "r.npy", NOISE, f"--output={output}", check=False).code == 130
    assert (sorted(project.iterdir()), Path(output).read_text()) == (before, "earlier")


def test_a_dry_run_shows_the_plan_with_its_warnings_and_writes_nothing(pagnn, project):
    np.save("r.npy", SRS[..., :1])
    before = sorted(project.iterdir())
    flags = ["precode", "r.npy", NOISE, "--downlink-snr-db=10"]
    planned = pagnn(*flags, "--dry_run")
    plan = pagnn_lightning.plan(SRS[..., :1], "precoding", noise_power=5e-14, downlink_snr_db=10)
    assert planned.out.endswith(f"{plan}\n")
    assert "Warning: The Doppler shift can't be measured" in planned.out
    pagnn(*flags, "--dry_run", "--output=v.npy")
    assert (planned.err, sorted(project.iterdir())) == ("", before)
    done = pagnn(*flags, "--output=v.npy")
    assert plan.table() in done.out
    assert done.err.splitlines() == [f"Warning: {text}" for text in plan.warnings]


def test_a_terminal_gets_a_progress_bar(pagnn, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    np.save("r.npy", SRS)
    assert "Computing" in pagnn("estimate", "r.npy", NOISE, "--model=ls", "--output=h.npy").err


def test_a_checkpoint_finds_its_channel_file_from_another_folder(pagnn, project, monkeypatch):
    path = save(saving.mat_v73, project, channels(60, 8))
    source = ["--data.source=ChannelFile", f"--data.source.path={path.name}"]
    source += ["--data.source.axes=sample,antenna", "--trainer.max_steps=2", "--data.users=3"]
    said = pagnn(
        "fit", "--config=precoding/adaptive", "--weights=adaptive", *source, "--run.dir=run"
    ).out
    assert "42 are for training, 6 for validation and 12 for testing" in said
    assert "stands still" in said
    monkeypatch.setenv("MLFLOW_TRACKING_URI", str(project / "mlruns"))
    monkeypatch.chdir(project.parent)
    assert "test/sum_rate" in pagnn("test", "--ckpt_path", project / "run/best.ckpt").out


@pytest.mark.slow
def test_a_large_file_streams_in_bounded_memory(tmp_path):
    def peak_bytes(samples):
        with (tmp_path / "r.npy").open("wb") as file:
            header = {"descr": "<c8", "fortran_order": True, "shape": (samples, 64, 1, 1)}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(64):
                file.write(np.ones(samples, np.complex64).data)
        command = [sys.executable, "-m", "pagnn_lightning", "estimate", "r.npy", "--snr-db=10"]
        process = subprocess.Popen([*command, "--model=lmmse", "--output=h.h5"], cwd=tmp_path)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        assert process.returncode == 0
        return 1024 * usage.ru_maxrss

    assert peak_bytes(1_000_000) < peak_bytes(100_000) + 100e6  # The file grows by 460 MB.


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".pt"])
def test_a_failed_write_is_named_and_leaves_the_earlier_file(pagnn, suffix):
    np.save("large.npy", np.ones((4000, 16), np.complex64))
    (output := Path(f"out{suffix}")).write_text("earlier")
    command = ["estimate", "large.npy", "--axes=sample,antenna", "--model=ls", "--noise-power=0.1"]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        outcome = pagnn(*command, f"--output={output}", check=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    outcome.assert_refused("can't be written", "too large")
    assert output.read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {"large.npy", output.name, "mlruns"}
