import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.files import reader, writer
from pagnn_lightning.files.formats import open_variables
from pagnn_lightning.files.layout import CANONICAL, Layout
from pagnn_lightning.files.reader import open_channels
from pagnn_lightning.files.writer import Output, writing
from tests.files import saving
from tests.files.saving import WAYS, channels, save

sizes = st.tuples(st.integers(1, 5), st.integers(2, 4), st.integers(1, 3), st.integers(1, 3))
orders = st.permutations(range(4))


def read(path, axes=None, variable=None):
    with open_channels(path, axes, variable) as opened:
        return opened.whole().squeeze(-1)


@pytest.mark.filterwarnings("ignore:.* with no axis for")
@pytest.mark.parametrize("way", WAYS)
@given(sizes, orders, st.booleans(), st.sampled_from([1, 10, 1000]), st.sampled_from([1, 1e-12]))
def test_every_format_and_layout_gives_the_same_channels(way, shape, order, squeeze, block, scale):
    values = scale * channels(*shape)
    kept = [axis for axis in order if shape[axis] > 1 or not squeeze]
    stored = values.transpose(order).reshape([shape[axis] for axis in kept])
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "BLOCK_ENTRIES", block)
        path = save(way, Path(folder), stored)
        np.testing.assert_array_equal(read(path, ",".join(CANONICAL[a] for a in kept)), values)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("block", [1, 40, 1000])
def test_extra_axes_are_folded_into_the_samples(tmp_path, monkeypatch, way, block):
    monkeypatch.setattr(reader, "BLOCK_ENTRIES", block)
    values = channels(3, 2, 4, 5)
    path = save(way, tmp_path, values)
    expected = values.transpose(0, 3, 2, 1).reshape(15, 4, 2, 1)
    np.testing.assert_array_equal(read(path, "sample, users, Antenna, subcarrier"), expected)


def test_unnamed_singleton_axes_and_a_leading_axis_of_parts(tmp_path):
    values = channels(3, 4)
    np.save(tmp_path / "sionna.npy", values[:, None, None, None, :, None])
    np.save(tmp_path / "parts.npy", np.stack([values.real, values.imag], 1))
    for name, axes in (("sionna", "sample,antenna"), ("parts", "sample,complex,antenna")):
        np.testing.assert_array_equal(read(tmp_path / f"{name}.npy", axes)[..., 0, 0], values)


def test_a_variable_is_picked_by_name_or_as_a_pair(tmp_path):
    values, path = channels(2, 3, 1, 1), tmp_path / "many.npz"
    np.savez(path, A=values, B=2 * values, H_re=values.real, H_im=values.imag, x=values.imag)
    for variable, expected in (("B", 2 * values), ("H", values), ("x,H_re", 1j * values.conj())):
        np.testing.assert_array_equal(read(path, variable=variable), expected)


def load_v73(path):
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        assert file["estimate"].attrs["MATLAB_class"] == b"single"
        return (file["estimate"]["real"] + 1j * file["estimate"]["imag"]).T


LOADERS = {
    "a.npy": np.load,
    "a.npz": lambda path: np.load(path)["estimate"],
    "a.mat": lambda path: scipy.io.loadmat(path)["estimate"],
    "large.mat": load_v73,
    "a.h5": lambda path: h5py.File(path)["estimate"][...],
    "a.pt": lambda path: torch.load(path, weights_only=True).numpy(),
}


@pytest.mark.parametrize("name", LOADERS)
@given(sizes, orders, st.booleans(), st.integers(1, 4))
def test_each_library_reads_back_what_was_written_in_boxes(name, shape, order, is_fortran, step):
    values = channels(*shape).astype(np.complex64).transpose(order)
    layout = Layout(
        tuple(["sample", "antenna", "user", "rx"][axis] for axis in order), values.shape
    )
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "MAX_V5_BYTES", 0 if name == "large.mat" else 1000_000)
        path = Path(folder, name)
        output = Output("estimate", values.shape, values.dtype, is_fortran)
        with writing(path, [output]) as writers:
            write = writers["estimate"]
            for box in layout.boxes(step, is_fortran):
                write(box, layout.from_canonical(layout.to_canonical(values[box]), box))
        np.testing.assert_array_equal(LOADERS[name](path), values)


PARTS = {
    "analog": channels(5, 4, 2).astype(np.complex64),
    "power": np.linspace(0, 1, 5),
    "rough": np.eye(5, 2, dtype=np.float16),
    "bits": np.arange(15).reshape(5, 3),
    "is_on": np.eye(5, 3, dtype=bool),
}


def write_in_batches(path, parts):
    outputs = [Output(name, values.shape, values.dtype) for name, values in parts.items()]
    with writing(path, outputs) as writers:
        for rows in slice(0, 2), slice(2, 5):
            for name, values in parts.items():
                writers[name]((rows,), values[rows])


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "large.mat", "a.h5", "a.pt"])
def test_several_parts_go_into_one_file_batch_by_batch(tmp_path, monkeypatch, name):
    if name == "large.mat":
        monkeypatch.setattr(writer, "MAX_V5_BYTES", 0)
    write_in_batches(tmp_path / name, PARTS)
    with open_variables(tmp_path / name, with_masks=True) as variables:
        found = {v.name: v.read(tuple(slice(0, size) for size in v.shape)) for v in variables}
    assert found.keys() == PARTS.keys()
    for part, values in PARTS.items():
        is_column = name.endswith(".mat") and values.ndim == 1
        np.testing.assert_array_equal(found[part], values[:, None] if is_column else values)


@pytest.mark.parametrize(
    ("name", "parts", "cause"),
    [("a.npy", PARTS, "there are 5: analog, power"), ("a.mat", {"_v": np.ones(5)}, "'_v'")],
)
def test_a_format_that_would_lose_a_part_is_refused(tmp_path, name, parts, cause):
    with pytest.raises(InputError, match=cause):
        write_in_batches(tmp_path / name, parts)
    assert not list(tmp_path.iterdir())


def test_it_says_how_it_read_the_file(tmp_path):
    path = save(saving.h5_split, tmp_path, channels(7, 3, 4))
    with open_channels(path, "sample,user,antenna") as opened:
        assert str(opened) == (
            f"Read H_r,H_i of {path} (7 × 3 × 4 as sample, user, antenna): "
            "7 samples, 4 antennas, 3 users, 1 subframe."
        )
    with open_channels(path, "sample,subcarrier,antenna") as opened:
        assert str(opened).endswith("7 samples × 3 subcarriers, 4 antennas, 1 user, 1 subframe.")
        assert str(opened.as_wideband()).endswith(
            "7 samples, 4 antennas, 1 user, 1 subframe, 3 subcarriers."
        )
