"""Write an array as other people's tools do."""

import h5py
import numpy as np
import scipy.io
import torch


def npy(path, values):
    np.save(path, values)


def npy_fortran_big_endian(path, values):
    np.save(path, np.asfortranarray(values.astype(values.dtype.newbyteorder(">"))))


def npy_parts_last(path, values):
    np.save(path, np.stack([values.real, values.imag], -1))


def npz(path, values):
    np.savez_compressed(path, snr=10, label="run 3", H=np.asfortranarray(values))


def npz_split(path, values):
    np.savez(path, chan_real=values.real, chan_imag=values.imag, distance=np.ones(9))


def mat(path, values):
    while values.ndim > 2 and values.shape[-1] == 1:  # As MATLAB does.
        values = values[..., 0]
    workspace = {"H": values, "fc": 3.5e9, "xy": np.ones((5, 2)), "note": "x", "j": 1j}
    scipy.io.savemat(
        path, workspace | {"cfg": {"N": 4}, "c": np.array([1, "a"], object)}, oned_as="column"
    )


def mat_struct(path, values):
    scipy.io.savemat(path, {"result": {"H": values, "n": 3}}, do_compression=True, oned_as="column")


def mat_v73(path, values):
    records = np.empty(values.T.shape, [("real", "f8"), ("imag", "f8")])
    records["real"], records["imag"] = values.T.real, values.T.imag
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = records
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.ones((2, 2), "u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def h5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("data/H", data=values, compression="gzip")


def h5_split(path, values):
    with h5py.File(path, "w") as file:
        file["H_r"], file["H_i"] = values.real.astype(">f8"), values.imag.astype(">f8")


def pt(path, values):
    torch.save({"H": torch.from_numpy(values.conj().copy()).conj(), "epoch": 3}, path)


WAYS = [npy, npy_fortran_big_endian, npy_parts_last, npz, npz_split]
WAYS += [mat, mat_struct, mat_v73, h5, h5_split, pt]


def save(way, folder, values):
    path = folder / f"my {way.__name__} 100% é.{way.__name__.partition('_')[0]}"
    way(path, values)
    return path


def channels(*shape, seed=0):
    random = np.random.default_rng(seed)
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5
