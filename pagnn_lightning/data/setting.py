"""The sizes, SNRs and timing that one batch is drawn at."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from pagnn_lightning.errors import MAX_SUBFRAMES, check_positive, check_range, check_sizes
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.sounding import noise_power_at


class Split(IntEnum):
    """Part of every random key, so no two splits share a draw."""

    TRAIN = 0
    VAL = 1
    TEST = 2


@dataclass(frozen=True)
class Setting:
    """The link. The data modules document the fields.

    ``downlink_subframe`` is 0 for estimation, which has no downlink.
    """

    array: AntennaArray
    users: int
    subframes: int
    srs_repetitions: int
    uplink_snr_db: float
    speed_kmh: float
    carrier_hz: float
    subframe_s: float
    downlink_snr_db: float = 10.0
    downlink_subframe: int = 0

    def __post_init__(self) -> None:
        check_sizes(self.array.antennas, self.users, self.subframes)
        check_range("srs_repetitions", self.srs_repetitions, 1)
        check_range("uplink_snr_db", self.uplink_snr_db, -100, 100)
        check_range("downlink_snr_db", self.downlink_snr_db, -100, 100)
        check_range("speed_kmh", self.speed_kmh, 0)
        check_range("downlink_subframe", self.downlink_subframe, 0, MAX_SUBFRAMES)
        check_positive(carrier_hz=self.carrier_hz, subframe_s=self.subframe_s)

    @property
    def noise_power(self) -> float:
        """Variance of one complex entry of the SRS."""
        return noise_power_at(self.uplink_snr_db, self.srs_repetitions)

    @property
    def max_doppler_hz(self) -> float:
        return max_doppler_hz(self.speed_kmh, self.carrier_hz)

    @property
    def subframe_numbers(self) -> list[int]:
        """The sounded subframes, counted from 1, then the downlink one if there is one."""
        downlink = [self.subframes + self.downlink_subframe] if self.downlink_subframe else []
        return [*range(1, self.subframes + 1), *downlink]

    @property
    def times_s(self) -> Tensor:
        return self.subframe_s * torch.tensor(self.subframe_numbers, dtype=torch.float64)

    @property
    def entries(self) -> int:
        """Complex entries in one sample's SRS: a measure of the work that it takes."""
        return self.array.antennas * self.users * self.subframes
