"""What the data modules of a surface and of a cell-free network share."""

from typing import Any, ClassVar

from torch import nn

from pagnn_lightning.data.channels.downlink import Downlink, DownlinkDescription
from pagnn_lightning.data.description import DataDescription
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.two_stage import TwoStagePrecoder
from pagnn_lightning.radio.constraints import PerSitePower
from pagnn_lightning.radio.setting import Setting

MAX_POWER_DBM = 200


class NetworkData(SampledData):
    """Precoding on a link whose SNRs follow from its powers, its noise and its path losses.

    Its channels are in units in which the downlink's noise and its whole transmit power are 1.

    Attributes:
        link: What policies for it have as their own ``link``.
        setting: The sizes, the sounding and the users' weights.
        constraint: The limit on the power that holds unless a task is given another.
    """

    task = "precoding"
    link: ClassVar[str]
    setting: Setting
    constraint: PerSitePower | None = None

    def describe(self) -> DataDescription:
        return NetworkDescription(self)


def snr_db_of(link: str, power_dbm: float, noise_dbm: float) -> float:
    """A transmitter's power over a receiver's noise, before any path loss."""
    check_range(f"{link}_power_dbm", power_dbm, -MAX_POWER_DBM, MAX_POWER_DBM)
    check_range(f"{link}_noise_dbm", noise_dbm, -MAX_POWER_DBM, MAX_POWER_DBM)
    return power_dbm - noise_dbm


class NetworkDescription(DownlinkDescription):
    data: NetworkData

    def params(self, arguments: dict[str, Any]) -> dict[str, Any]:
        params = super().params(arguments)
        params.pop("sounding.class_path", None)
        return params | {"sounding": type(self.data.setting.sounding).__name__}

    def parts(self) -> list[Any]:
        return [self.data, self.data.setting.sounding]

    def downlink(self) -> Downlink:
        return Downlink(bool(self.data.setting.user_weights), self.data.constraint)

    def size_policy(self, policy: nn.Module) -> None:
        """On a surface's link, the precoder must set the phases. Any other takes any precoder."""
        if not isinstance(policy, Policy):
            return
        precoder = policy.precoder if isinstance(policy, TwoStagePrecoder) else policy
        if self.data.link == "surface" and precoder.link != "surface":
            raise InputError(f"{precoder.method} sets no phases, which a surface's link needs.")
        for part in policy.modules():
            if isinstance(part, Policy):
                part.check_takes_fewer_pilots()
                if part.link not in (None, self.data.link):
                    raise InputError(f"{part.method} is not for {type(self.data).__name__}.")
        policy.size_for(self.data.setting)

    def training_conditions(self) -> dict[str, Any]:
        return {"link": type(self.data).__name__}

    def decision_name(self, policy: nn.Module) -> str:
        return "precoder"
