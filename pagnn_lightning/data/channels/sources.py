"""Where channels come from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.jakes import rayleigh_fading
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting


class ChannelSource(Configurable, ABC):
    """The base of channel models. A subclass defines :meth:`draw` and :meth:`covariance`.

    Give one to a data module as its ``source``, and that adds the noise. The SNRs are stated for
    channels whose entries have a mean power of 1. All other methods are optional.

    Example:
        One plane wave from a uniform azimuth φ, h = g·a(φ) with g ~ CN(0, 1), that stands still:

        >>> from pagnn_lightning.data import EstimationData, SalehValenzuela, Truth
        >>> class LineOfSight(ChannelSource):
        ...     def draw(self, draws, split, setting):
        ...         azimuth = torch.pi / 2 * draws.symmetric(setting.users)  # [sample, user]
        ...         waves = setting.array.steering(azimuth, 0 * azimuth)  # [sample, user, antenna]
        ...         channel = (draws.complex_normal(setting.users, 1) * waves).mT
        ...         return Truth(torch.stack([channel] * len(setting.times_s), -1))
        ...     def covariance(self, array):
        ...         return SalehValenzuela().covariance(array)  # Its angles are uniform too.
        >>> data = EstimationData(source=LineOfSight(), antennas=8, test_samples=5)
        >>> next(iter(data.test_dataloader())).truth.channel.shape
        torch.Size([5, 8, 1, 1])
    """

    @abstractmethod
    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        """Draw the true channels of a batch. The data module calls it for every batch.

        Args:
            draws: The samples' random numbers. Use no others, so that a sample is the same wherever
                it is drawn.
            split: The set that the samples are for. A model can ignore it, since the draws differ.
            setting: The link, with its array, its users and their speed.

        Returns:
            A :class:`Truth` whose channel is complex ``[sample, antenna, user, time]``, on
            ``draws.device``. It has one sample for each of ``draws.indices``, and one time for each
            of ``setting.times_s``. The user axis has ``setting.user_ports`` entries, with each
            user's antennas side by side. If ``setting.band`` is set, there is a last axis for
            ``setting.band.frequencies_hz``.
        """

    @abstractmethod
    def covariance(self, array: AntennaArray) -> Tensor:
        """The long-term covariance E[hhᴴ] of a user's channel on ``array``, over all samples.

        The LMMSE and Wiener baselines call it, and so does a link with fewer pilots than antennas.

        Returns:
            Complex128 ``[antenna, antenna]``.
        """

    def frequency_covariance(self, band: Band) -> Tensor:
        """The long-term covariance E[h(f)·h(f′)*] over the subcarriers of ``band``.

        Only wideband baselines such as :class:`.CellLMMSEEstimator` call it.

        Returns:
            Complex128 ``[subcarrier, subcarrier]``, divided by the channel's mean power.
        """
        raise InputError(f"{type(self).__name__} gives no covariance over subcarriers.")

    def own_sizes(self) -> dict[str, int]:
        """The sizes that the source fixes, which become the data module's defaults.

        The keys are any of ``antennas``, ``users``, ``user_antennas`` and ``subcarriers``.
        """
        return {}

    def unused_subcarriers(self) -> tuple[int, ...]:
        """The numbers of the subcarriers on which it has no channel."""
        return ()

    def is_static(self) -> bool:
        """Whether its channels never change in time, whatever the speed."""
        return False

    def is_recording(self, split: Split) -> bool:
        """Whether a split has no true channels, so that :meth:`draw` gives noisy SRS."""
        return False

    def own_snr_db(self, setting: Setting) -> float | None:
        """The SNR of a recording's SRS, or None if the source follows the setting's SNR.

        :meta private:
        """
        return None

    def settle_speeds(self, setting: Setting, given: float | None) -> dict[Split, float] | None:
        """Each split's speed in km/h, or None if the source follows the setting's speed.

        ``given`` is the ``speed_kmh`` that the user gave the data module, if any.

        :meta private:
        """
        return None

    def check(self, setting: Setting) -> None:
        """Raise an :class:`.InputError` if it can't serve this link, before anything is drawn."""

    def prepare(self, split: Split, setting: Setting) -> None:
        """Do any slow work for a split once, before loader workers would each repeat it."""

    def account(self) -> str | None:
        """A few sentences for the user on how the channels were obtained, or None."""
        return None

    def available(self, split: Split, setting: Setting) -> int | None:
        """How many distinct samples the split holds, or None for no end."""
        return None

    def alike_test_samples(self, setting: Setting, samples: int) -> Tensor | None:
        """Labels ``[sample]`` for the first ``samples`` test samples, or None if independent.

        Samples with one label are alike, so that a standard error must count them as one.
        """
        return None


class BandSource(ChannelSource):
    """A source to which a narrowband link is a band of one subcarrier. Define ``draw_band``."""

    @abstractmethod
    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        """:meth:`draw` with all five axes, on the subcarriers of ``setting.effective_band``."""

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        truth = self.draw_band(draws, split, setting)
        return truth if setting.band else replace(truth, channel=truth.channel.squeeze(-1))


@dataclass(frozen=True)
class SalehValenzuela(SalehValenzuelaModel, BandSource):
    """The paper's time-varying Saleh-Valenzuela channel: clusters of equally strong rays.

    The defaults are the paper's. A ULA sees every ray on the horizon, as in the paper. For an array
    with several heights, the elevations are drawn in the same way as the azimuths. A dual-polarised
    array's ports are slanted by ±45°.

    Args:
        clusters: The number of clusters of each user, N_cl.
        rays: The number of rays in each cluster, N_ray.
        gain_variance: The variance of a ray's gain α, and so the mean power of a channel entry.
        azimuth_range_deg: The clusters' centres are uniform in this range around broadside.
        elevation_range_deg: The same for their angles above the horizon.
        angle_spread_deg: Δφ. Rays are uniform within this angle on either side of the centre.
        movement_range_deg: The angle θ between a ray and the user's movement is uniform in it.
        cluster_delay_s: On a wideband link, clusters' delays are exponential with this mean.
        ray_delay_s: The same for a ray's delay after its cluster's.
        cross_polar_db: On a dual-polarised array, the power that keeps the user's polarisation over
            the power that does not.
        user_sectors: Give user k the k-th of K equal parts of the azimuth range, so that the users'
            statistics differ.
    """

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        rays, clusters = self.draw_rays(draws, setting, setting.max_doppler_hz)
        channel = rays.channel(setting.array, setting.times_s, setting.effective_band)
        # The genie-aided bounds know of no delays, polarisations or users' antennas.
        if setting.band or setting.array.polarizations > 1 or setting.user_antennas > 1:
            return Truth(channel)
        return Truth(channel, rays, clusters)


@dataclass(frozen=True)
class Rayleigh(BandSource):
    """Rayleigh fading: independent CN(0, 1) entries, with Jakes' correlation in time."""

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        antennas, columns = setting.array.antennas, setting.user_ports * setting.subcarriers
        channel = rayleigh_fading(draws, antennas, columns, setting.times_s, setting.max_doppler_hz)
        return Truth(channel.unflatten(2, (setting.user_ports, -1)).mT)

    def frequency_covariance(self, band: Band) -> Tensor:
        return torch.eye(band.subcarriers, dtype=torch.complex128)

    def covariance(self, array: AntennaArray) -> Tensor:
        return torch.eye(array.antennas, dtype=torch.complex128)
