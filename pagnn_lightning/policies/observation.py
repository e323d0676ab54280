"""What a policy sees, and what only a genie-aided bound may see."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, get_args

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band, checked_mask
from pagnn_lightning.radio.cell_free import Sites
from pagnn_lightning.radio.devices import map_tensors, upload
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.operator import Operator
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.radio.rays import Clusters, Rays
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.radio.sounding import noise_power_at
from pagnn_lightning.radio.streams import own_powers
from pagnn_lightning.solvers.combs import interpolate

# The share of sounded subcarriers that may look unsounded, since quantised SRS can be exactly 0.
CHANCE_ZEROS = 0.02
PerUser = Literal["noise_power", "doppler", "downlink_noise_power", "weights"]


class SpatialPrior(Hashable, Protocol):
    """Long-term knowledge of the channel, which a base station can gather over time."""

    def covariance(self, array: AntennaArray) -> Tensor:
        """E[hhᴴ], ``[antenna, antenna]``, complex128."""


@dataclass(frozen=True)
class Truth:
    """The true channel, which scores a decision and which only a genie-aided bound may see.

    Args:
        channel: Complex, with a last axis of subcarriers on a wideband link. From a source it is
            ``[sample, antenna, user, time]``. In a batch it is the channel that the decision is
            scored on, so for precoding it has no axis of time.
        rays: The angles, gains and Doppler shifts of its paths, if the source has them. Only the
            genie-aided estimators need these.
        clusters: The directions of the paths' clusters, likewise.
    """

    channel: Tensor
    rays: Rays | None = None
    clusters: Clusters | None = None

    def to(self, device: torch.device, non_blocking: bool = False) -> "Truth":
        """The truth on another device."""
        return map_tensors(lambda values: values.to(device, non_blocking=non_blocking), self)


@dataclass(frozen=True)
class Recorded(Truth):
    """The target in a recording, which has no true channel: ``channel`` is noisy SRS.

    Attributes:
        probe: Independent noise of the same power, for Stein's unbiased risk estimate
            (``tasks/channels/sure.py``). It is None unless the policy's input is that same SRS.
    """

    probe: Tensor | None = None


@dataclass(frozen=True)
class Observation:
    """A policy's input, in units where the channel's mean power per entry is 1.

    Args:
        srs: The received SRS, complex ``[sample, antenna, user, subframe]``, oldest subframe first.
            On a wideband link it has a last axis of subcarriers. With an ``operator``, it is the
            LMMSE estimate from the pilots, and ``operator.received(srs)`` gives those.
        noise_power: The noise variance of one complex entry of the SRS, or of one pilot.
        array: The antennas' geometry.
        downlink_noise_power: The noise variance at a user, for a transmit power of 1.
        doppler: The largest Doppler shift, in cycles per subframe.
        horizon: The number of subframes from the last sounded one to the one that is precoded or
            predicted.
        prior: An object whose ``covariance(array)`` is the channel's long-term spatial covariance,
            such as a :class:`.ChannelSource`.
        truth: The true channel. It is None for every policy but a bound.
        sounded: Which subcarriers hold SRS, as boolean ``[subcarrier]``, ``[user, subcarrier]`` or
            ``[user, subframe, subcarrier]``. With None all do. The SRS's other entries may hold
            anything. :meth:`mask` gives it with all the axes.
        subcarrier_spacing_hz: The distance between subcarriers.
        subcarrier_group: The number of neighbouring subcarriers that share a precoder.
        is_prediction: Whether an estimator is asked for the one subframe at the horizon.
        subframe_s: The time from one sounded subframe to the next.
        user_noise_power: Where the users differ, each one's ``noise_power``, as ``[user]`` or
            ``[sample, user]``. ``noise_power`` is then a typical user's. Read either
            with :meth:`of_each_user`.
        user_doppler: Each user's own ``doppler``, likewise.
        user_downlink_noise_power: Each user's own ``downlink_noise_power``, likewise.
        user_weights: Each user's weight in a precoder's objective, likewise, unless all are 1.
        problem: The ``objective`` and the ``constraint`` to decide for, which a task fills in.
        user_antennas: The number of antennas of each user, which are consecutive entries of the
            user axis. The ``user_`` tensors above have a value for each such entry.
        streams: The number of streams of each user, which are consecutive entries of a precoder's
            user axis.
        operator: The map from the channel to the pilots, or None if those are received at every
            antenna.
        feedback_bits: The number of bits in which each user must report its pilots, if limited.
        rf_chains: The number of RF chains, if the array is hybrid.
        phase_bits: The resolution of the phase shifters in bits, unless they take any phase.
        has_surface: Whether the link has a reconfigurable surface. The ``array`` is then that of
            its elements, and the SRS is ``[sample, path, user, antenna]``, with a path over each
            element and then the direct one.
        sites: What a cell-free network knows of its links. The ``array`` then repeats one site's.
    """

    srs: Tensor
    noise_power: float
    array: AntennaArray
    downlink_noise_power: float = 0.1
    doppler: float = 0.0
    horizon: float = 0
    prior: SpatialPrior = field(default_factory=SalehValenzuelaModel)
    truth: Truth | None = None
    sounded: Tensor | None = None
    subcarrier_spacing_hz: float = Band.subcarrier_spacing_hz
    subcarrier_group: int = 1
    is_prediction: bool = False
    subframe_s: float = Setting.subframe_s
    user_noise_power: Tensor | None = None
    user_doppler: Tensor | None = None
    user_downlink_noise_power: Tensor | None = None
    user_weights: Tensor | None = None
    problem: Problem | None = None
    user_antennas: int = 1
    streams: int = 1
    operator: Operator | None = None
    feedback_bits: int | None = None
    rf_chains: int | None = None
    phase_bits: int | None = None
    has_surface: bool = False
    sites: Sites | None = None

    @property
    def is_wideband(self) -> bool:
        """Whether the SRS has an axis of subcarriers."""
        return self.srs.ndim == len(Axis)

    def with_subcarrier_axis(self) -> "Observation":
        """The observation with all five axes, where a narrowband link has one subcarrier."""
        return self if self.is_wideband else self.rearranged(lambda values: values[..., None])

    @property
    def groups(self) -> Groups:
        """The subcarriers that share a precoder. A narrowband link is one group of one.

        :meta private:
        """
        return Groups(self.srs.shape[Axis.SUBCARRIER :].numel(), self.subcarrier_group)

    def of_each_user(self, name: PerUser) -> Tensor:
        """Each user's value of a quantity, as a real tensor that broadcasts with the SRS.

        Args:
            name: ``noise_power``, ``doppler``, ``downlink_noise_power`` or ``weights``. If the
                users have no values of their own, all get the common one.
        """
        values = getattr(self, f"user_{name}")
        if values is None:
            values = 1.0 if name == "weights" else getattr(self, name)
        values = upload(values, self.srs.real)
        if values.ndim in (0, self.srs.ndim):
            return values
        samples, _, users, *rest = self.srs.shape
        if values.shape not in ((users,), (1, users), (samples, users)):
            raise InputError(
                f"user_{name} must be [user] or [sample, user], which is [{users}] or "
                f"[{samples}, {users}], but its shape is {list(values.shape)}."
            )
        return values.expand(samples, users).reshape(samples, 1, users, *[1] * len(rest))

    def table(self, name: PerUser) -> Tensor:
        """The values of :meth:`of_each_user` as real ``[sample, user]``."""
        on_first_antenna = self.of_each_user(name).expand(self.srs.shape)[:, 0]
        return on_first_antenna.flatten(2)[..., 0]

    def weight_table(self) -> Tensor | None:
        """Any ``user_weights`` as ``[sample, user]``, with one for all of a user's antennas.

        :meta private:
        """
        if self.user_weights is None:
            return None
        return self.table("weights")[:, :: self.user_antennas]

    def own_powers(self) -> Tensor:
        """Each user's channel power per entry, ``[sample, user]``: the SRS power less the noise."""
        srs, noise = self.sounded_srs(), self.table("noise_power")
        sounded_share = own_powers(srs.ne(0).float(), self.user_antennas)
        received = own_powers(srs, self.user_antennas) / sounded_share.clamp(min=1e-9)
        # The floor is the standard error of the noise's power, as measured on that many entries.
        entries = srs[0, :, 0].numel() * self.user_antennas
        return (received - noise).maximum(noise * entries**-0.5)

    def at_one_noise(self, channel: Tensor) -> Tensor:
        """Scale each user's channel, so that its SINR is unchanged at ``downlink_noise_power``.

        The channel is ``[sample, antenna, user, ...]``. A solver then needs only one noise power.

        :meta private:
        """
        if self.user_downlink_noise_power is None:
            return channel
        factors = (self.downlink_noise_power / self.table("downlink_noise_power")).sqrt()
        return torch.einsum("sau...,su->sau...", channel, factors.to(channel))

    def rearranged(self, change: Callable[[Tensor], Tensor]) -> "Observation":
        """Apply a reshape or a selection to the SRS, and the same to each ``user_`` tensor.

        :meta private:
        """
        changed: dict[str, Any] = {"srs": change(self.srs)}
        for name in get_args(PerUser):
            if getattr(self, f"user_{name}") is not None:
                changed[f"user_{name}"] = change(self.of_each_user(name).expand(self.srs.shape))
        return replace(self, **changed)

    def split(self, size: int) -> list["Observation"]:
        """A list of observations, each with at most ``size`` of the samples."""
        if len(self.srs) <= size:
            return [self]
        return [self.samples(slice(first, first + size)) for first in range(0, len(self.srs), size)]

    def samples(self, rows: slice) -> "Observation":
        """The observation of the samples in the slice ``rows``."""
        sounded = None if self.sounded is None else self.mask()[rows]
        truth, sites = map_tensors(lambda values: values[rows], (self.truth, self.sites))
        operator = self.operator.of_samples(rows) if self.operator else None
        some = self.rearranged(lambda values: values[rows])
        return replace(some, sounded=sounded, truth=truth, sites=sites, operator=operator)

    def mask(self) -> Tensor:
        """Which entries of a wideband SRS are sounded.

        The result is boolean ``[sample, 1, user, subframe, subcarrier]``, and on the CPU.
        """
        samples, _, users, subframes, subcarriers = self.srs.shape
        mask = torch.ones(subcarriers, dtype=torch.bool) if self.sounded is None else self.sounded
        if mask.ndim < len(Axis):
            mask = checked_mask(mask, users, subframes, subcarriers)
        return mask.expand(samples, 1, users, subframes, subcarriers)

    def steady_mask(self) -> Tensor:
        """The subcarriers that each user ever sounds: ``[sample, 1, user, 1, subcarrier]``.

        A user may miss whole subframes. One that hops between subcarriers is refused.

        :meta private:
        """
        mask = self.mask()
        ever = mask.any(Axis.SUBFRAME, keepdim=True)
        counts = mask.sum(-1)
        is_partial = (counts > 0) & (counts < (1 - CHANCE_ZEROS) * ever.sum(-1))
        if is_partial.any():
            raise InputError("To predict, a user must sound the same subcarriers in each subframe.")
        return ever

    def sounded_srs(self) -> Tensor:
        """The SRS, with zeros where it is not sounded."""
        if self.sounded is None:
            return self.srs
        return self.srs.where(self.mask().contiguous().to(self.srs.device, non_blocking=True), 0)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Observation":
        """The observation on another device."""
        srs = self.srs.to(device, non_blocking=non_blocking)
        truth = self.truth.to(device, non_blocking) if self.truth else None
        sites = map_tensors(lambda values: values.to(device, non_blocking=non_blocking), self.sites)
        return replace(self, srs=srs, truth=truth, sites=sites)

    def allowed_beams(self) -> Tensor | None:
        """Which antennas may serve a user: boolean ``[sample, antenna, user]``, or None if all."""
        if self.sites is None or self.sites.serving is None:
            return None
        return self.sites.on_antennas(self.sites.serving, self.array.antennas)


def interpolated_srs(observation: Observation) -> Tensor:
    """The SRS, filled in linearly between any pilot tones."""
    if observation.sounded is None:
        return observation.srs
    return interpolate(observation.sounded_srs(), observation.mask())


def observe(srs: Tensor, setting: Setting, prior: SpatialPrior) -> Observation:
    """What a policy is given about SRS that was received on this link."""
    band = setting.effective_band
    return Observation(
        srs,
        setting.noise_power,
        setting.array,
        downlink_noise_power=noise_power_at(setting.downlink_snr_db),
        doppler=setting.doppler,
        horizon=setting.horizon,
        prior=prior,
        sounded=band.schedule(setting.user_ports, setting.subframes) if setting.band else None,
        subcarrier_spacing_hz=band.subcarrier_spacing_hz,
        subcarrier_group=band.subcarrier_group,
        is_prediction=setting.is_prediction,
        subframe_s=setting.subframe_s,
        user_weights=setting.weights_of_ports(),
        user_antennas=setting.user_antennas,
        streams=setting.streams,
        feedback_bits=setting.sounding.feedback_bits,
        rf_chains=setting.rf_chains,
        phase_bits=setting.phase_bits,
    )
