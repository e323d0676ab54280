"""Each bad file gets one sentence with its name, the cause and the fix."""

import zipfile

import h5py
import numpy as np
import pytest
import torch

from pagnn_lightning import InputError
from pagnn_lightning.files import reader
from pagnn_lightning.files.reader import open_channels
from tests.files import saving
from tests.files.saving import WAYS, channels, save


def read(path, axes=None, variable=None):
    with open_channels(path, axes, variable) as opened:
        return opened.whole()


def assert_refused(path, *words, axes=None, variable=None):
    with pytest.raises(InputError) as caught:
        read(path, axes, variable)
    cause, _, fix = str(caught.value).partition("; ")
    assert path.name in cause
    assert fix
    assert ". " not in cause + fix
    for word in words:
        assert word in cause + fix


@pytest.mark.parametrize("way", WAYS)
def test_empty_truncated_and_misnamed_files(tmp_path, way):
    path = save(way, tmp_path, channels(200, 4, 3, 2))
    whole = path.read_bytes()
    for suffix in {".npy", ".npz", ".mat", ".h5", ".pt", ".dat"} - {path.suffix}:
        misnamed = path.with_suffix(suffix)
        misnamed.write_bytes(whole)
        with pytest.raises(InputError, match=r"own format's extension|end in \.mat|not named as"):
            read(misnamed)
    for length, cause in ((0, "empty"), (100, "damaged"), (len(whole) // 2, "truncated")):
        path.write_bytes(whole[:length])
        assert_refused(path, cause)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("way", WAYS)
def test_the_first_bad_index_is_in_the_files_own_axes(tmp_path, monkeypatch, way, bad):
    monkeypatch.setattr(reader, "BLOCK_ENTRIES", 8)
    values = channels(4, 2, 9)
    values[1, 0, 7] = values[3, 1, 0] = complex(0, bad)
    assert_refused(save(way, tmp_path, values), "[1, 0, 7]", axes="antenna,user,sample")


@pytest.mark.parametrize(
    ("shape", "axes", "words"),
    [
        ((5, 4), None, ["--axes sample,antenna"]),
        ((5, 4, 4), None, ["5 × 4 × 4", "--axes"]),
        ((5, 4, 3), "sample,antenna", ["has 3 axes", "names 2"]),
        ((5, 4, 3), "sample,rx,antenna,subcarrier", ["has 3 axes", "names 4"]),
        ((5, 4), "sample,antena", ["antena", "write antenna"]),
        ((5, 4), "sample,user", ["no antenna axis"]),
        ((5, 4), "antenna,antenna", ["twice"]),
        ((0, 4), "sample,antenna", ["empty"]),
        ((2, 4097), "sample,antenna", ["at most 4,096", "--axes"]),
        ((2, 1025), "antenna,user", ["users must be at most 1,024"]),
        ((2, 257), "antenna,subframe", ["subframes must be at most 256"]),
    ],
)
def test_axes_are_never_guessed(tmp_path, shape, axes, words):
    assert_refused(save(saving.npy, tmp_path, channels(*shape)), *words, axes=axes)


@pytest.mark.parametrize("shape", [(5, 4, 3), (5, 4, 2)])
def test_a_real_array(tmp_path, shape):
    path = save(saving.npy, tmp_path, np.ones(shape))
    assert_refused(path, "is real", axes="sample,antenna,user")


def test_ambiguous_and_wrong_variables(tmp_path):
    path = tmp_path / "two.npz"
    np.savez(path, uplink=channels(5, 4), downlink=channels(6, 4), gain=np.ones(3))
    assert_refused(path, "uplink (5 × 4)", "downlink (6 × 4)", "--variable")
    assert_refused(path, "'H'", "uplink (5 × 4)", variable="H")
    assert_refused(path, "is real", variable="gain")


def test_pickles_are_never_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.save(tmp_path / "a.npy", np.array([Payload()]))
    np.savez(tmp_path / "a.npz", H=np.array([Payload()]))
    torch.save({"H": Payload()}, tmp_path / "a.pt")
    for name, cause in (("a.npy", "run code"), ("a.npz", "no numeric"), ("a.pt", "run code")):
        assert_refused(tmp_path / name, cause)
    assert not (tmp_path / "ran").exists()


def test_huge_declared_sizes_are_refused_before_allocating(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", (10**12, 64, 1, 1), complex, chunks=(1, 64, 1, 1))
    assert_refused(tmp_path / "a.h5", "at most 68,719,476,736")
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**8, 64, 1, 1)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("H.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    assert_refused(tmp_path / "a.npz", "declares 6,400,000,000")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    assert_refused(tmp_path / "a.npy", "truncated")


def test_a_text_file_and_a_missing_one(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave\n1 2 3")
    assert_refused(tmp_path / "a.mat", "not in the MATLAB format")
    assert_refused(tmp_path / "b.mat", "does not exist")
