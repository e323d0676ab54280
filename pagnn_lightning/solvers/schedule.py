"""When a user sounds, and which part of the band: frequency hopping and missed soundings."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.devices import take

MIN_SHARED = 0.7  # Of a sounding's pilot tones, the share that all soundings must have.


@dataclass(frozen=True)
class Schedule:
    """The band as equal parts, of which each sounding covers one. Without hopping there is one.

    Attributes:
        times: When the soundings that arrived were, in subframes after the last one.
        parts: The part that each covers.
        sounded: The pilot tones within a part, ``[subcarrier]``.
        hops: How many parts cover the band.
        lead: The subcarriers by which the first part starts before the band.
        subcarriers: Those of the band.
    """

    times: Tensor
    parts: Tensor
    sounded: Tensor
    hops: int
    lead: int
    subcarriers: int

    @classmethod
    def of(cls, mask: Tensor) -> "Schedule":
        """From a boolean ``[subframe, subcarrier]`` that is not all false."""
        subframes, subcarriers = mask.shape
        arrived = mask.any(1).nonzero()[:, 0]
        mask, numbers = mask[arrived], torch.arange(subcarriers)
        firsts = numbers.where(mask, subcarriers).amin(1)
        lasts = numbers.where(mask, 0).amax(1)
        # The comb's spacing in subcarriers, or 1 if the sounding has only one.
        stride = math.gcd(*mask[0].nonzero()[:, 0].diff().tolist()) or 1
        if lasts.min() >= firsts.max():  # All soundings overlap, so the user does not hop.
            width, lead = subcarriers, 0
        else:
            width = int((lasts - firsts).max()) + stride
            first = int(firsts.min())
            part_start = first - first % stride  # Without the user's offset within the comb.
            lead = -part_start % width
        hops = math.ceil((lead + subcarriers) / width)
        parts = (lead + (firsts + lasts) // 2) // width
        within_own_part = _in_parts(mask, lead, hops, width)[torch.arange(len(mask)), parts]
        sounded = within_own_part.all(0)
        if sounded.sum() < MIN_SHARED * mask.sum(1).max():
            raise InputError(
                "To predict, a user must sound the same subcarriers in each subframe, or hop over "
                "equally wide parts of the band with the same comb."
            )
        return cls(arrived - (subframes - 1), parts, sounded, hops, lead, subcarriers)

    def gathered(self, srs: Tensor) -> Tensor:
        """``[..., subframe, subcarrier]`` as ``[..., sounding, subcarrier of its part]``."""
        parts = _in_parts(srs, self.lead, self.hops, len(self.sounded)).flatten(-3, -2)
        subframes = self.times + srs.shape[-2] - 1
        own = take(parts, -2, subframes * self.hops + self.parts)
        return own * self.sounded.to(srs.device, non_blocking=True)

    def part_of(self, srs: Tensor, mask: Tensor, centre: int) -> tuple[int, Tensor] | None:
        """The part that a later sounding ``[..., subcarrier]`` covers and its SRS there, if any."""
        width = len(self.sounded)
        part = (self.lead + centre) // width
        if self.hops > 1:
            srs = _in_parts(srs, self.lead, self.hops, width)[..., part, :]
            mask = _in_parts(mask, self.lead, self.hops, width)[..., part, :]
        shared = int((mask & self.sounded).sum())
        if shared <= MIN_SHARED * max(mask.sum(), self.sounded.sum()):
            return None
        return part, srs

    def joined(self, parts: list[Tensor]) -> Tensor:
        """``[..., subcarrier]``, from each part's."""
        return torch.cat(parts, -1)[..., self.lead : self.lead + self.subcarriers]

    def revisits(self) -> tuple[Tensor, Tensor, int]:
        """The pairs of soundings of one part that are nearest in time, and their distance."""
        is_same_part = self.parts == self.parts[:, None]
        lags = (self.times - self.times[:, None]).where(is_same_part, 0)
        lag = int(lags[lags > 0].min()) if lags.any() else 1
        earlier, later = (lags == lag).nonzero().T
        return earlier, later, lag


def _in_parts(values: Tensor, lead: int, hops: int, width: int) -> Tensor:
    """``[..., subcarrier]`` as ``[..., part, subcarrier]``, with zeros outside the band."""
    return pad(values, (lead, hops * width - lead - values.shape[-1])).unflatten(-1, (hops, width))
