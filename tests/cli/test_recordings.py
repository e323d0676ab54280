"""`estimate` and `precode` on files as testbeds record them."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import yaml

import pagnn_lightning
from pagnn_lightning.data import ChannelFile, EstimationData
from pagnn_lightning.files import reader
from pagnn_lightning.radio import sum_rate
from tests.files import saving
from tests.files.saving import save
from tests.helpers import TINY, draw

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
SRS = draw("precoding", 12, users=3).observation.srs.cdouble().numpy()
RING = [[round(f(n * math.pi / 2), 3) for f in (math.cos, math.sin)] + [0.0] for n in range(4)]
OUT = "--output=out.npy"


def assert_wrote(expected, atol=2e-3):
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=atol)


@pytest.mark.parametrize("model", ["adaptive", "sample-lmmse"])
@pytest.mark.parametrize("way", [saving.npy, saving.mat_v73])
def test_a_file_is_measured_as_an_array_is_in_few_passes(pagnn, project, monkeypatch, way, model):
    passes, blocks = [], reader.Channels.blocks
    monkeypatch.setattr(reader.Channels, "blocks", lambda self: passes.append(1) or blocks(self))
    monkeypatch.setattr(reader, "BLOCK_ENTRIES", 200)
    srs = SRS * np.logspace(0, -3, 12)[:, None, None, None]
    outcome = pagnn("estimate", save(way, project, srs), f"--model={model}", OUT)
    assert " measured, as the mean of the users' own\nchannel_power " in outcome.out
    assert "each sample's or user's own is measured" in outcome.err
    assert len(passes) == 2 + (model == "sample-lmmse")
    assert_wrote(pagnn_lightning.estimate(srs, None, model))


@pytest.mark.parametrize("given", ["noise", "noise.npy", "noise.csv", "row.mat"])
def test_noise_powers_come_from_a_variable_or_a_file(pagnn, given):
    gains = np.logspace(0, -3, 12)
    srs, noise_power = SRS * gains[:, None, None, None], 0.05 * gains**2
    scipy.io.savemat("r.mat", {"R": srs.T, "noise": noise_power[:, None]})
    scipy.io.savemat("row.mat", {"n0": noise_power})
    np.save("noise.npy", noise_power[None, None, None])
    np.savetxt("noise.csv", noise_power, header="noise power", comments="")
    pagnn("estimate", "r.mat", "--axes=time,user,antenna,sample", "--noise-power", given, OUT)
    assert_wrote(pagnn_lightning.estimate(srs, noise_power).T)


def test_the_command_names_its_convention_and_the_other(pagnn):
    np.save("r.npy", SRS)
    command = ["precode", "r.npy", "--downlink-snr-db=10", OUT]
    assert " user k receives hₖᴴv; if" in (said := pagnn(*command).out)
    assert "give transpose" in said
    hermitian = np.load("out.npy")
    assert "give hermitian" in pagnn(*command, "--convention=transpose").out
    assert_wrote(hermitian.conj(), 0)


def write_positions(form):
    rows = [[str(coordinate) for coordinate in point] for point in RING]
    if form == "matlab.mat":
        scipy.io.savemat(form, {"element_position": np.transpose(RING)})
    elif form == "excel.csv":
        lines = [
            "port;Z;Y;X",
            *(";".join(["a", *row[::-1]]).replace(".", ",") for row in rows),
            ";;",
        ]
        Path(form).write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    elif form == "typed.txt":
        Path(form).write_text("# λ\n" + "\n".join(", ".join(row) for row in rows), "utf-16")
    elif form == "numpy.txt":
        np.savetxt(form, RING)
    return json.dumps(RING) if form == "json" else form


def test_a_checkpoints_own_array_is_used_unless_another_is_given(pagnn):
    ring = [
        "--config=estimation/pagnn-spatial",
        f"--data.array={RING}",
        "--model.learning_rate=0.3",
    ]
    pagnn("fit", *ring, *TINY, "--run.dir=run")
    srs = draw("estimation", array=RING).observation
    np.save("r.npy", srs.srs.numpy())
    expected = pagnn_lightning.load("run/last.ckpt")(srs).detach()
    flags = ["r.npy", "--noise-power=0.1", "--channel-power=1", "--model=run/last.ckpt", OUT]
    for form in (None, "json", "matlab.mat", "excel.csv", "typed.txt", "numpy.txt"):
        given = [f"--array={write_positions(form)}"] if form else []
        assert not pagnn("estimate", *flags, *given).err
        assert_wrote(expected, 1e-5)
    for array in (None, Path("excel.csv"), np.array(RING)):
        options = {"channel_power": 1, "array": array}
        estimate = pagnn_lightning.estimate(srs.srs, 0.1, "run/last.ckpt", **options)
        torch.testing.assert_close(estimate, expected)
    assert "array kind irregular (given ula)" in pagnn("estimate", *flags, "--array=ula").err
    in_metres = json.dumps((0.086 * np.array(RING)).tolist())
    assert "other antenna positions" in pagnn("estimate", *flags, "--array", in_metres).err
    np.save("r.npy", SRS)
    pagnn("estimate", *flags, check=False).assert_refused("4 antenna positions", "16 antennas")


def test_the_spacing_can_be_given(pagnn):
    seen = draw("estimation", antennas=16, spacing_wavelengths=0.3).observation
    np.save("r.npy", seen.srs.numpy())
    flags = ["r.npy", "--noise-power=0.1", "--channel-power=1", "--spacing-wavelengths=0.3", OUT]
    pagnn("estimate", *flags, "--model=lmmse")
    assert_wrote(pagnn_lightning.load("lmmse", "estimation")(seen), 1e-5)
    assert "the spacing 0.5 (given 0.3)" in pagnn("estimate", *flags).err


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--array=ring.csv", ["ring.csv does not exist"]),
        ("--array=circle", ["upa:RxCx2, unknown or positions"]),
        ("--array=flat.csv", ["flat.csv", "an x, y and z"]),
        ("--array=[[0, 1", ["[x, y, z]"]),
        ("--noise-power=flat.csv", ["[16, 2]", "one for each sample [12]"]),
        ("--noise-power=words.csv", ["words.csv", "not a table of numbers"]),
        ("--noise-power=n0", ["n0 is neither a file nor"]),
    ],
)
def test_mistakes_in_the_small_files(pagnn, flag, words):
    np.save("r.npy", SRS)
    np.savetxt("flat.csv", np.ones((16, 2)), delimiter=",")
    Path("words.csv").write_text("0.1\n#N/A\n0.3")
    pagnn("estimate", "r.npy", flag, OUT, check=False).assert_refused(*words)


def test_rows_columns_and_polarisations(pagnn):
    batch = draw("precoding", 20, array="upa:2x4", users=6, speed_kmh=0)

    def as_panel(values):  # Pairs of users become the two polarisations of one.
        return values.unflatten(2, (2, 3)).unflatten(1, (2, 4)).numpy()

    np.save("r.npy", as_panel(batch.observation.srs).swapaxes(1, 2))
    flags = ["r.npy", "--axes=sample,column,row,polarisation,user,time", "--noise-power=0.05", OUT]
    assert "upa:2x4" in pagnn("estimate", *flags).out
    estimate = pagnn_lightning.estimate(batch.observation.srs, 0.05, array="upa:2x4")
    assert_wrote(as_panel(estimate).swapaxes(1, 2))
    pagnn("estimate", *flags, "--array=upa:4x2", check=False).assert_refused("axes of upa:2x4")

    channel, rates = as_panel(batch.truth.channel).swapaxes(1, 2).reshape(20, 16, 3), {}
    for model in ("adaptive", "rzf"):
        pagnn("precode", *flags, "--downlink-snr-db=10", f"--model={model}")
        precoder = torch.from_numpy(np.load("out.npy").reshape(20, 16, 3))
        torch.testing.assert_close(precoder.norm(dim=(1, 2)), torch.ones(20))
        rates[model] = float(sum_rate(torch.from_numpy(channel), precoder, 0.1).mean())
    assert rates["adaptive"] > rates["rzf"] > 14  # One polarisation alone allows about 12.
    refused = pagnn("precode", *flags, "--downlink-snr-db=10", "--model=wiener", check=False)
    refused.assert_refused("two polarisations")


@pytest.mark.parametrize("way", [saving.npy, saving.mat])
@pytest.mark.parametrize("command", [["estimate"], ["precode", "--downlink-snr-db=10"]])
def test_unused_subcarriers_are_skipped_and_stay_marked(pagnn, project, monkeypatch, command, way):
    monkeypatch.setattr(reader, "BLOCK_ENTRIES", 300)
    used, is_used = SRS.reshape(3, 4, 16, 3, 2), np.array([0, 1, 1, 0, 1, 1, 0], bool)
    guarded = np.full((3, 7, 16, 3, 2), np.nan, complex)
    guarded[:, is_used] = used
    flags = ["--axes=sample,subcarrier,antenna,user,time", OUT]
    pagnn(*command, save(way, project, used), *flags, "--noise-power=0.05")
    expected = np.load("out.npy")
    said = pagnn(*command, path := save(way, project, guarded), *flags, "--noise-power=0.05").out
    assert "NaN, 3 of them, are skipped" in said
    assert np.isnan(np.load("out.npy")[:, ~is_used]).all()
    np.testing.assert_allclose(np.load("out.npy")[:, is_used], expected, atol=2e-3)
    data = EstimationData(
        source=ChannelFile(str(path), flags[0].partition("=")[2], test_fraction=0.3)
    )
    assert len(next(iter(data.test_dataloader())).truth.channel) == 4 * 2  # Two windows each.

    guarded[2, 3, 5, 0, 0] = 1
    refused = pagnn(*command, save(way, project, guarded), *flags, check=False)
    refused.assert_refused("NaN", "[2, 3, 5, 0, 0]")
    guarded[2, 3], guarded[1, 2] = np.nan, np.nan
    refused = pagnn(*command, save(way, project, guarded), *flags, check=False)
    refused.assert_refused("NaN", "[1, 2, 0, 0, 0]")


@pytest.mark.slow
def test_an_accent_survives_an_ascii_locale(project):
    Path("name.yaml").write_text("run: {experiment: Zoë}", "utf-8")
    command = [sys.executable, "-m", "pagnn_lightning", "fit", "--config=precoding/pagnn"]
    command += ["--config=name.yaml", "--run.name=café", "--print_config"]
    environment = os.environ | {"LC_ALL": "C"}  # As batch jobs often have it.
    run = yaml.safe_load(subprocess.check_output(command, env=environment).decode())["run"]
    assert (run["name"], run["experiment"]) == ("café", "Zoë")


def test_a_silent_first_user_does_not_hide_the_unused_subcarriers(pagnn):
    guarded = SRS[..., 0].copy()
    guarded[:, :, 1], guarded[0] = np.nan, 0
    np.save("r.npy", guarded)
    pagnn("estimate", "r.npy", "--axes=sample,antenna,subcarrier", "--model=ls", OUT)
    assert_wrote(guarded + np.array([0, np.nan, 0]))


def test_one_samples_subcarriers_raise_no_false_alarm(pagnn):
    for channel in draw("precoding", 10, uplink_snr_db=100).observation.srs:
        np.save("r.npy", channel + 0.05**0.5 * torch.randn(64, 16, 8, 2, dtype=torch.cfloat))
        flags = ["--axes=subcarrier,antenna,user,time", "--downlink-snr-db=10", "--model=pagnn"]
        assert "taken out" not in pagnn("precode", "r.npy", *flags, OUT).err


def test_long_inline_positions_may_replace_an_earlier_output(pagnn):
    np.save("r.npy", SRS)
    line = json.dumps([[0, n / 3, 0] for n in range(16)])
    np.save("out.npy", np.zeros(3))
    pagnn("estimate", "r.npy", "--model=ls", "--array", line, OUT)
    assert_wrote(SRS)


def test_a_noise_table_follows_the_files_own_axes(pagnn):
    srs, noise_power = SRS[:3, :, :, 0], np.logspace(-3, 0, 9).reshape(3, 3)
    with h5py.File("r.h5", "w") as file:
        file["R"], file["link/each"], file["link/all"] = srs.T, noise_power.T, 0.05
    for name, stated in (("/link/each", noise_power), ("link/all", 0.05)):
        pagnn("estimate", "r.h5", "--axes=user,antenna,sample", "--noise-power", name, OUT)
        assert_wrote(pagnn_lightning.estimate(srs, stated).T)
