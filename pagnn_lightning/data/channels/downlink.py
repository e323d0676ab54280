"""What the precoding task asks of any link's data."""

from dataclasses import dataclass

from pagnn_lightning.data.description import DataDescription
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.radio.constraints import PerSitePower


@dataclass(frozen=True)
class Downlink:
    """What a link tells the precoding task.

    Attributes:
        has_user_weights: Whether its users have weights in the objective.
        constraint: Its own limits on the power, which hold unless the task is given others.
        qam_order: The modulation for which a test counts bit errors, if any.
    """

    has_user_weights: bool = False
    constraint: PerSitePower | None = None
    qam_order: int | None = None


class DownlinkDescription(DataDescription):
    """The description of data that a precoder can be trained on."""

    def downlink(self) -> Downlink:
        raise NotImplementedError


def downlink_of(data: SampledData | None) -> Downlink:
    """Data that says nothing of its downlink has no weights and no limits of its own."""
    description = None if data is None else data.describe()
    return description.downlink() if isinstance(description, DownlinkDescription) else Downlink()
