"""A simulated recording: noisy SRS to train on, with the true channels kept for the test."""

from torch import Tensor

from pagnn_lightning.data.channels.sounding import draw_truth, receive_srs
from pagnn_lightning.data.channels.sources import BandSource, ChannelSource, SalehValenzuela
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import Setting


class SimulatedRecording(BandSource):
    """Another source's channels as a recording would hold them, but with the truth for testing.

    It shows what training without the truth costs. ``train_samples`` sets the recording's length.

    Args:
        channels: The source of the true channels.
    """

    def __init__(self, channels: ChannelSource = SalehValenzuela()) -> None:  # noqa: B008
        if channels.is_recording(Split.TEST):
            raise InputError("SimulatedRecording needs a source of true channels.")
        self.channels = channels

    def is_recording(self, split: Split) -> bool:
        return split is not Split.TEST

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        truth = draw_truth(self.channels, setting, split, draws)
        if not self.is_recording(split):
            return truth
        srs, _ = receive_srs(truth, setting, draws, subframes=len(setting.times_s))
        return Truth(srs)

    def covariance(self, array: AntennaArray) -> Tensor:
        return self.channels.covariance(array)

    def frequency_covariance(self, band: Band) -> Tensor:
        return self.channels.frequency_covariance(band)

    def own_sizes(self) -> dict[str, int]:
        return self.channels.own_sizes()

    def unused_subcarriers(self) -> tuple[int, ...]:
        return self.channels.unused_subcarriers()

    def is_static(self) -> bool:
        return self.channels.is_static()

    def settle_speeds(self, setting: Setting, given: float | None) -> dict[Split, float] | None:
        return self.channels.settle_speeds(setting, given)

    def check(self, setting: Setting) -> None:
        self.channels.check(setting)

    def prepare(self, split: Split, setting: Setting) -> None:
        self.channels.prepare(split, setting)

    def account(self) -> str | None:
        return self.channels.account()

    def available(self, split: Split, setting: Setting) -> int | None:
        return self.channels.available(split, setting)

    def alike_test_samples(self, setting: Setting, samples: int) -> Tensor | None:
        return self.channels.alike_test_samples(setting, samples)
