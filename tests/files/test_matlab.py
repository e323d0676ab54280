"""MATLAB's workspaces and cells."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io

from pagnn_lightning import InputError
from pagnn_lightning.files.reader import open_channels
from tests.files import saving
from tests.files.saving import channels

USERS = channels(5, 2, 8, 3)
AXES = "sample,rx,antenna,subcarrier"


def read(path, variable=None, axes=AXES):
    with open_channels(path, axes, variable) as opened:
        return opened.variable.name, opened.whole()[..., 0, 0, 0]


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """A string, a table or a datetime: an opaque array, which has no dimensions."""
    flags = element(6, struct.pack("<II", 13, 0))
    handle = flags + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, handle))


@pytest.mark.parametrize("compress", [False, True])
def test_objects_in_the_workspace_are_passed_over(tmp_path, compress):
    path, values = tmp_path / "w.mat", channels(4, 6)
    scipy.io.savemat(path, {"H": values}, do_compression=compress)
    saved = path.read_bytes()
    objects = [matlab_object(name, name) for name in ("string", "table", "datetime")]
    path.write_bytes(saved[:128] + objects[0] + saved[128:] + objects[1] + objects[2])
    with pytest.raises(TypeError):
        scipy.io.whosmat(path)
    np.testing.assert_array_equal(read(path, axes="sample,antenna")[1], values)


def v5(path, users, is_cell):
    if is_cell:
        holder = np.empty((1, len(users)), object)
        holder[0] = [{"channel": user, "loc": np.ones(3)} for user in users]
    else:
        holder = np.array([(user, 1.0) for user in users], [("channel", object), ("loc", object)])
    scipy.io.savemat(path, {"data": {"user": holder}})


def v73(path, users, is_cell):
    saving.mat_v73(path, np.ones((1, 1), complex))
    with h5py.File(path, "a") as file:
        references = np.empty((len(users), 1), h5py.ref_dtype)
        for number, user in enumerate(users):
            name = f"#refs#/{number}" + "/channel" * is_cell
            if user.size:
                file[name] = user.T.copy().view([("real", "f8"), ("imag", "f8")])
            else:
                file[name] = np.zeros(2, "u8")
                file[name].attrs["MATLAB_empty"] = 1
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
            references[number] = file[f"#refs#/{number}"].ref
        holder = file.create_dataset("data/user" + "/channel" * (not is_cell), data=references)
        if is_cell:
            holder.attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize("write", [v5, v73])
@pytest.mark.parametrize("name", ["data.user{:}.channel", "data.user(:).channel"])
def test_a_cell_or_a_struct_for_each_user(tmp_path, write, name):
    path, users = tmp_path / "cells.mat", USERS.copy()
    users[3] = 0  # It has no path, and MATLAB left it empty.
    write(path, [*users[:3], np.zeros((0, 0)), users[4]], "{" in name)
    expected = users.swapaxes(2, 3).reshape(-1, 8)
    for variable in (None, name):
        found, values = read(path, variable)
        assert found == name
        np.testing.assert_array_equal(values, expected)
    _, second = read(path, name.replace(":", "2"), "rx,antenna,subcarrier")
    np.testing.assert_array_equal(second, expected[6:12])
    write(path, [USERS[0], USERS[1, :1]], "{" in name)
    with pytest.raises(InputError, match="differ in shape"):
        read(path, name)
