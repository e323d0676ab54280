"""A user's file as the source of channels."""

from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.pool import Pool, PooledSource
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.splitting import assign_splits, distinct_rows
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.files.generators import GeneratorName, UpaOrder
from pagnn_lightning.files.layout import Layout
from pagnn_lightning.files.reader import open_channels
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.axes import CHANNEL_AXES, Axis
from pagnn_lightning.radio.band import Band
from pagnn_lightning.solvers.covariance import shrunk_covariance


class ChannelFile(PooledSource):
    """True channels from a file, which is read into memory. Noise is added as they are drawn.

    Args:
        path: A .npy, .npz, .mat, HDF5 or .pt file.
        axes: Its axes in order, such as sample,user,antenna.
        variable: The array to read, or REAL,IMAG. Needed only if several could be meant.
        upa_order: Which index of a UPA runs fastest along the antenna axis.
        normalization: ``dataset`` scales the whole file so that its training part has a mean power
            of 1, which keeps the users' path losses. ``user`` scales each user to a power of 1.
        val_fraction: The share of the samples for validation.
        test_fraction: The share for testing.
        split_seed: Seeds the split. It is not the training seed, so all runs share a test set.
        layout: The generator that made the array, which gives its axes and its element order.
        wideband: Keep a sample's subcarriers and polarisations together. Otherwise each is a
            sample of its own.
        user_antennas: Those of each user. They are the axis ``rx``, or the users' in a generator's
            uplink, or else lie side by side on the user axis.
    """

    def __init__(
        self,
        path: str,
        axes: str | None = None,
        variable: str | None = None,
        upa_order: UpaOrder = "horizontal",
        normalization: Literal["dataset", "user"] = "dataset",
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        split_seed: int = 0,
        layout: GeneratorName | None = None,
        wideband: bool = False,
        user_antennas: int | None = None,
    ) -> None:
        super().__init__()
        check_range("val_fraction", val_fraction, 0, 1)
        check_range("test_fraction", test_fraction, 0, round(1 - val_fraction, 9))
        check_range("split_seed", split_seed, 0)
        self.path, self.upa_order = path, upa_order
        # So that a checkpoint finds its data from any folder.
        self._arguments["path"] = str(Path(path).expanduser().resolve())
        with open_channels(path, axes, variable, layout, user_antennas) as opened:
            channels = opened.as_wideband() if wideband else opened.one_polarization_a_sample()
            values, self._layout, self._reading = channels.whole(), channels.layout, str(channels)
            is_used = channels.is_used(np.arange(len(values)))
        self._ports = channels.ports
        values = values[is_used].swapaxes(Axis.ANTENNA, Axis.USER)
        self._origins = np.unique(_origins(self._layout)[is_used], return_inverse=True)[1]
        self._splits = assign_splits(values, self._origins, val_fraction, test_fraction, split_seed)
        self._unit = _unit(values, normalization, self._splits == Split.TRAIN, user_antennas or 1)
        self._values = (values / self._unit).astype(np.complex64, order="C")
        self._normalization, self._user_antennas = normalization, user_antennas or 1

    def account(self) -> str:
        train, val, test = np.bincount(self._splits, minlength=len(Split))
        return (
            f"{self._reading} {train:,} are for training, {val:,} for validation and {test:,} for "
            f"testing. {self._scaling()}"
        )

    def _scaling(self) -> str:
        scale = "each user" if self._normalization == "user" else "the training part"
        still = " With no time axis, each channel stands still." if self.is_static() else ""
        return f"The power of {scale} is scaled to 1.{still}"

    def own_sizes(self) -> dict[str, int]:
        antennas, users, _, *subcarriers = self._layout.sizes
        users //= self._user_antennas
        sizes = {"antennas": antennas, "user_antennas": self._user_antennas}
        sizes |= {"users": users} if users > 1 else {}
        return sizes | ({"subcarriers": subcarriers[0]} if subcarriers else {})

    def unused_subcarriers(self) -> tuple[int, ...]:
        if not self._layout.joins_subcarriers:
            return ()
        return tuple(np.flatnonzero(~self._values.any(tuple(CHANNEL_AXES))).tolist())

    def is_static(self) -> bool:
        return self._layout.size("subframe") == 1

    def check(self, setting: Setting) -> None:
        antennas, _, subframes, *subcarriers = self._layout.sizes
        if setting.user_antennas != self._user_antennas:
            raise InputError(
                f"Give the antennas of {self.path}'s users as --data.source.user_antennas."
            )
        if setting.walker_share:
            raise InputError(f"The users in {self.path} have their own speeds, so none can walk.")
        if setting.band and not subcarriers:
            raise InputError(
                f"To read {self.path} with subcarriers, add --data.source.wideband true."
            )
        if subcarriers and subcarriers[0] != setting.subcarriers:
            raise InputError(
                f"{self.path} has {subcarriers[0]} subcarriers, not {setting.subcarriers}."
            )
        if antennas != setting.array.antennas:
            raise InputError(
                f"{self.path} has {antennas} antennas, but the array has {setting.array.antennas}; "
                "correct --data.array, --data.antennas or the order of the axes."
            )
        is_uniform = isinstance(setting.array.panel, UniformArray)
        _, polarizations = self._ports.panel(str(setting.array) if is_uniform else None)
        if is_uniform and polarizations != setting.array.polarizations:
            raise InputError(f"{self.path} has two polarisations; give --data.array as upa:RxCx2.")
        if 1 < subframes < (needed := setting.subframe_numbers[-1]):
            raise InputError(
                f"{self.path} has {subframes} subframes, but this frame needs {needed}; lower "
                "--data.subframes or --data.downlink_subframe."
            )

    def prepare(self, split: Split, setting: Setting) -> None:
        if not self.available(split, setting):
            raise InputError(
                f"{self.path} has too few distinct channels for one {split.name.lower()} sample of "
                f"{setting.users} users; give more data, fewer --data.users or other fractions."
            )

    def available(self, split: Split, setting: Setting) -> int:
        return self.pool(split, setting).count(setting.users)

    def make_pool(self, split: Split, setting: Setting) -> Pool:
        values = self._part(split, setting.array)
        vectors = values.reshape(-1, self._user_antennas * values.shape[2], *values.shape[3:])
        together = values.shape[1] // self._user_antennas
        return Pool(torch.from_numpy(vectors), distinct_rows(vectors), together)

    def covariance(self, array: AntennaArray) -> Tensor:
        unused = self.unused_subcarriers()
        training = self._part(Split.TRAIN, array)
        return self._covariance_along(2, np.delete(training, unused, -1) if unused else training)

    def frequency_covariance(self, band: Band) -> Tensor:
        covariance = self._covariance_along(-1, self._values[self._splits == Split.TRAIN])
        return covariance / covariance.diagonal().real[band.used].mean()

    def _covariance_along(self, axis: int, training: np.ndarray) -> Tensor:
        """Of the first subframe of ``[sample, user, antenna, subframe]`` and any subcarrier."""
        if not len(training):
            raise InputError(f"{self.path} has no training part to take a covariance from.")
        vectors = torch.from_numpy(training[:, :, :, :1]).movedim(axis, -1).flatten(0, -2)
        origins = torch.from_numpy(self._origins[self._splits == Split.TRAIN])
        return shrunk_covariance(vectors, origins.repeat_interleave(len(vectors) // len(training)))

    def _part(self, split: Split, array: AntennaArray) -> np.ndarray:
        return self._values[self._splits == split][:, :, self._port_order(array)]

    def _port_order(self, array: AntennaArray) -> np.ndarray:
        given = self.upa_order if self.upa_order == "vertical" else None  # Or it is the default.
        return self._ports.order(array, 1, given)


def _origins(layout: Layout) -> np.ndarray:
    """Number the samples so that those of one ``sample`` index, such as its subcarriers, agree."""
    named = [layout.names[axis] == "sample" for axis in layout.sample_axes]
    shape = [
        size if is_sample or not any(named) else 1
        for size, is_sample in zip(layout.sample_shape, named, strict=True)
    ]
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.broadcast_to(numbers, layout.sample_shape).ravel()


def _unit(
    values: np.ndarray, normalization: str, is_training: np.ndarray, user_antennas: int
) -> np.ndarray:
    """The amplitude that is to be 1 in ``[sample, user, antenna, subframe, ...]``."""
    power = np.square(np.abs(values)).mean(tuple(range(2, values.ndim)), keepdims=True)
    power = (
        power.reshape(len(power), -1, user_antennas, *power.shape[2:])
        .mean(2)
        .repeat(user_antennas, 1)
    )
    if values.ndim > len(CHANNEL_AXES):  # Unused subcarriers don't count.
        power /= values.any(tuple(CHANNEL_AXES)).mean() or 1
    if normalization == "dataset":
        reference = power[is_training] if power[is_training].any() else power
        power = np.array(reference.sum() / max(1, np.count_nonzero(reference)))
    return np.sqrt(np.where(power > 0, power, 1))
