"""The one description of a link, for simulated channels and for a user's own SRS alike."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import (
    MAX_SUBFRAMES,
    InputError,
    check_count,
    check_positive,
    check_range,
    check_sizes,
)
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import NARROWBAND, Band, checked_mask
from pagnn_lightning.radio.impairments import Impairments
from pagnn_lightning.radio.phases import MAX_PHASE_BITS
from pagnn_lightning.radio.problem import check_weights
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.sounding import noise_power_at, snr_db_at
from pagnn_lightning.radio.soundings import FULL_SRS, Sounding
from pagnn_lightning.radio.streams import check_streams

MAX_SNR_DB = 100
CHUNK_ENTRIES = 2**15
WALKING_KMH = 3.0
FLAG_NAMES = {"horizon": "downlink_subframe"}  # Where a config calls a field otherwise.


@dataclass(frozen=True)
class Setting:
    """The sizes, SNRs and timing of a link whose channel has a mean power of 1 per entry.

    A data module builds it from its arguments, keeps it as ``setting``, and gives it to
    its :class:`ChannelSource` and its :class:`.Sounding`. It is immutable.

    Args:
        array: The geometry of the base station's antennas. Their number N is ``array.antennas``.
        users: The number of users, K.
        subframes: The number of sounded subframes, L_SRS.
        srs_repetitions: The number of repetitions, Q, that each subframe's SRS is averaged over.
        uplink_snr_db: The SNR of one repetition at one antenna.
        speed_kmh: The users' speed.
        carrier_hz: The carrier frequency.
        subframe_s: The duration of a subframe, which is the time between two soundings.
        downlink_snr_db: The transmit power over a user's noise power.
        horizon: The number of subframes from the last sounded one to the one that is precoded or
            predicted. It is 0 if the sounded subframes themselves are estimated.
        band: The subcarriers of a wideband link, whose tensors have a last axis for them. It is
            None on a narrowband link.
        is_prediction: Whether the channel itself is wanted at the horizon, and not a precoder.
        has_feedback: Whether an earlier frame is drawn too, from which the users report their
            channel quality for link adaptation.
        gain_spread_db: The users' channel gains are uniform in dB over so wide a range.
        user_weights: Each user's weight in a precoder's objective. It is empty if all are 1.
        walker_share: The share of the users who walk at 3 km/h instead, from 0 to 1.
        impairments: What the hardware does to the SRS, if anything.
        user_antennas: The number of antennas of each user.
        streams: The most data streams that each user is sent.
        power_control: The share of a user's gain in dB that its uplink power makes up for, from −1
            to 1.
        sounding: How the pilots reach the receiver.
        rf_chains: The number of RF chains of a hybrid array, or None if each antenna has its own.
        phase_bits: The resolution of the phase shifters in bits, or None for any phase.
    """

    array: AntennaArray
    users: int = 1
    subframes: int = 1
    srs_repetitions: int = 1
    uplink_snr_db: float = 10.0
    speed_kmh: float = 30.0
    carrier_hz: float = 3.5e9
    subframe_s: float = 0.001
    downlink_snr_db: float = 10.0
    horizon: float = 0
    band: Band | None = None
    is_prediction: bool = False
    has_feedback: bool = False
    gain_spread_db: float = 0.0
    user_weights: tuple[float, ...] = ()
    walker_share: float = 0.0
    impairments: Impairments | None = None
    user_antennas: int = 1
    streams: int = 1
    power_control: float = 0.0
    sounding: Sounding = FULL_SRS
    rf_chains: int | None = None
    phase_bits: int | None = None

    def __post_init__(self) -> None:
        check_streams(self.array.antennas, self.user_antennas, self.streams)
        check_range("power_control", self.power_control, -1, 1)
        check_sizes(self.array.antennas, self.user_ports, self.subframes, self.subcarriers)
        if self.band:
            self.mask()  # It refuses a user who sounds nothing.
        elif self.impairments:
            self.impairments.check_narrowband()
        if self.impairments:
            self.impairments.check(self.array.antennas, self.effective_band)
        check_range("walker_share", self.walker_share, 0, 1)
        check_range("srs_repetitions", self.srs_repetitions, 1)
        check_range("uplink_snr_db", self.uplink_snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        check_range("downlink_snr_db", self.downlink_snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        check_range("speed_kmh", self.speed_kmh, 0)
        check_range("gain_spread_db", self.gain_spread_db, 0, MAX_SNR_DB)
        if self.user_weights:
            check_weights(torch.tensor(self.user_weights), 1, self.users)
        check_range("horizon", self.horizon, 0, MAX_SUBFRAMES)
        check_positive(carrier_hz=self.carrier_hz, subframe_s=self.subframe_s)
        self._check_hybrid_array()
        self.sounding.check(self)

    def _check_hybrid_array(self) -> None:
        streams, antennas = self.users * self.streams, self.array.antennas
        if self.rf_chains is not None and not streams <= self.rf_chains <= antennas:
            raise InputError(
                f"rf_chains must be from the {streams} streams of all users to the {antennas} "
                f"antennas, but is {self.rf_chains}."
            )
        if self.phase_bits is not None:
            check_count("phase_bits", self.phase_bits, 1, MAX_PHASE_BITS)
            if self.rf_chains is None and not self.sounding.has_phase_shifters:
                raise InputError(
                    "phase_bits needs --data.rf_chains, or a sounding that has_phase_shifters, "
                    "such as AnalogCombining."
                )

    def mask(self) -> Tensor:
        """Which entries are sounded, as boolean ``[user, subframe or 1, subcarrier]``."""
        sizes = self.user_ports, self.subframes
        return checked_mask(self.effective_band.schedule(*sizes), *sizes, self.subcarriers)

    def weights_of_ports(self) -> Tensor | None:
        """Any ``user_weights``, repeated for each of a user's antennas: ``[user port]``.

        :meta private:
        """
        if not self.user_weights:
            return None
        return torch.tensor(self.user_weights).repeat_interleave(self.user_antennas)

    @property
    def downlink_subframe(self) -> float:
        """The horizon, by the name of its flag.

        :meta private:
        """
        return self.horizon

    @property
    def user_ports(self) -> int:
        """The number of all users' antennas, which is the length of a channel's user axis."""
        return self.users * self.user_antennas

    @property
    def effective_band(self) -> Band:
        """The band, which on a narrowband link is one subcarrier at the carrier frequency."""
        return self.band or NARROWBAND

    @property
    def subcarriers(self) -> int:
        """The number of subcarriers, which is 1 on a narrowband link."""
        return self.effective_band.subcarriers

    @property
    def noise_power(self) -> float:
        """The noise variance of one complex entry of the SRS, 1/(SNR·Q)."""
        return noise_power_at(self.uplink_snr_db, self.srs_repetitions)

    @property
    def max_doppler_hz(self) -> float:
        """The largest Doppler shift, which follows from the speed and the carrier frequency."""
        return max_doppler_hz(self.speed_kmh, self.carrier_hz)

    @property
    def doppler(self) -> float:
        """The largest Doppler shift, in cycles per subframe."""
        return self.max_doppler_hz * self.subframe_s

    @property
    def subframe_numbers(self) -> list[int]:
        """The sounded subframes, counted from 1, and then the one at the horizon, if there is one.

        With feedback a second such frame follows. So 2 subframes and a horizon of 2 give
        1, 2, 4, and with feedback 1, 2, 4, 5, 6, 8.
        """
        last = self.subframes + int(self.horizon)  # Only a user's own SRS has a fractional one.
        frame = list(range(1, self.subframes + 1))
        if self.horizon:
            frame.append(last)
        if self.has_feedback:
            return frame + [last + number for number in frame]
        return frame

    @property
    def times_s(self) -> Tensor:
        """The times of the :attr:`subframe_numbers` in seconds, as float64 ``[time]``."""
        return self.subframe_s * torch.tensor(self.subframe_numbers, dtype=torch.float64)

    @property
    def entries(self) -> int:
        """Complex entries in one sample's SRS: a measure of the work that it takes.

        :meta private:
        """
        return self.array.antennas * self.user_ports * self.subframes * self.subcarriers

    def as_flags(self) -> dict[str, Any]:
        """The fields, by the names that configs and MLflow have for them.

        :meta private:
        """
        flags = {FLAG_NAMES.get(name, name): value for name, value in vars(self).items()}
        for name in ("is_prediction", "has_feedback", "band", "impairments", "sounding"):
            del flags[name]
        for name in ("rf_chains", "phase_bits"):
            if flags[name] is None:
                del flags[name]
        if self.band:
            flags |= vars(self.band)
            if self.band.hops == 1:
                del flags["hop_order"]
        if self.impairments:
            for name, value in self.impairments.given().items():
                flags[f"impairments.{name}"] = value
        return flags

    def conditions(self) -> dict[str, float]:
        """The quantities that a checkpoint records its trained range in.

        :meta private:
        """
        conditions = {
            "antennas": self.array.antennas,
            "snr_db": snr_db_at(self.noise_power),
            "users": self.users,
            "subframes": self.subframes,
            "downlink_snr_db": self.downlink_snr_db,
            "doppler": self.doppler,
            "horizon": self.horizon,
        }
        if self.band:
            conditions["subcarriers"] = self.subcarriers
        return conditions


def samples_per_chunk(setting: Setting) -> int:
    """Enough samples to keep the processor busy, and few enough to bound the memory."""
    return max(1, CHUNK_ENTRIES // setting.entries)
