"""The subcarriers of a wideband link, and which of them each user sounds."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor

from pagnn_lightning.errors import (
    MAX_SUBCARRIERS,
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_range,
    check_sizes,
)
from pagnn_lightning.radio.arrays import UniformArray, phasor
from pagnn_lightning.radio.devices import upload

HopOrder = Literal["nr", "ascending"]


@dataclass(frozen=True)
class Band:
    """Evenly spaced subcarriers around the carrier, numbered upwards from 0.

    Args:
        subcarriers: The number of subcarriers.
        subcarrier_spacing_hz: The distance between neighbouring subcarriers.
        comb: User k sounds the subcarriers s with s ≡ k (mod ``comb``).
        unused_subcarriers: The numbers of the subcarriers that carry nothing, so that they are
            neither sounded nor scored.
        missed_subcarriers: The numbers of the subcarriers that are scored, though nobody sounds
            them.
        subcarrier_group: The number of neighbouring subcarriers that share a precoder. The last
            group may be smaller.
        hops: The band is split into this many equal parts, and a user sounds one at a time. User k
            starts with part k mod ``hops``, and moves on in each subframe.
        hop_order: The order of those parts: ``nr`` for TS 38.211's, which is 0, 2, 1, 3 for four
            parts, or ``ascending``.
    """

    subcarriers: int
    subcarrier_spacing_hz: float = 30e3
    comb: int = 1
    unused_subcarriers: tuple[int, ...] = ()
    missed_subcarriers: tuple[int, ...] = ()
    subcarrier_group: int = 1
    hops: int = 1
    hop_order: HopOrder = "nr"

    def __post_init__(self) -> None:
        check_sizes(subcarriers=self.subcarriers)
        check_positive(subcarrier_spacing_hz=self.subcarrier_spacing_hz)
        check_range("comb", self.comb, 1, self.subcarriers)
        check_count("hops", self.hops, 1, self.subcarriers // self.comb)
        if self.hops > 1 and self.subcarriers % (self.hops * self.comb):
            raise InputError("To hop, the subcarriers must be a multiple of hops × comb.")
        check_choice("hop_order", self.hop_order, get_args(HopOrder))
        check_count("subcarrier_group", self.subcarrier_group, 1, MAX_SUBCARRIERS)
        for number in (*self.unused_subcarriers, *self.missed_subcarriers):
            check_range(
                "The number of an unused or missed subcarrier", number, 0, self.subcarriers - 1
            )

    @property
    def frequencies_hz(self) -> Tensor:
        """Each subcarrier's offset from the carrier frequency, as float64 ``[subcarrier]``."""
        numbers = torch.arange(self.subcarriers, dtype=torch.float64)
        return (numbers - self.subcarriers // 2) * self.subcarrier_spacing_hz

    @property
    def used(self) -> Tensor:
        """Whether each subcarrier is scored, as boolean ``[subcarrier]``."""
        return self._all_but(self.unused_subcarriers)

    def sounded(self, users: int) -> Tensor:
        """Which subcarriers each of ``users`` users ever sounds, boolean ``[user, subcarrier]``."""
        on_comb = (torch.arange(self.subcarriers) - torch.arange(users)[:, None]) % self.comb == 0
        return on_comb & self.used & self._all_but(self.missed_subcarriers)

    def schedule(self, users: int, subframes: int) -> Tensor:
        """Which subcarriers are sounded when, for these numbers of users and subframes.

        With hopping the result is boolean ``[user, subframe, subcarrier]``. Without, it is that
        of :meth:`sounded`.
        """
        if self.hops == 1:
            return self.sounded(users)
        part = torch.arange(self.subcarriers) * self.hops // self.subcarriers
        firsts, times = torch.arange(users)[:, None], torch.arange(subframes)
        if self.hop_order == "nr":
            sounded_part = nr_hops(hopping_tree(self.hops), firsts, times)
        else:
            sounded_part = (firsts + times) % self.hops
        return self.sounded(users)[:, None] & (part == sounded_part[..., None])

    def response(self, delay_s: Tensor) -> Tensor:
        """The frequency response exp(−j2πfτ) of paths with the delays τ.

        Args:
            delay_s: The delays, real ``[...]``.

        Returns:
            Complex ``[..., subcarrier]``.
        """
        delays = delay_s.double()[..., None]
        turns = (delays * upload(self.frequencies_hz, delays)).frac()
        return phasor(-2 * math.pi * turns.to(delay_s.dtype))

    def covariance(self, correlation: Tensor) -> Tensor:
        """The Toeplitz covariance of a channel over the subcarriers.

        Args:
            correlation: E[h(f + n)·h(f)*] at the lags of n = 0, 1, … subcarriers, complex
                ``[subcarrier]``.

        Returns:
            Complex ``[subcarrier, subcarrier]``.
        """
        lags = torch.arange(self.subcarriers)[:, None] - torch.arange(self.subcarriers)
        # A negative lag indexes from the end, where the conjugates are.
        return torch.cat([correlation, correlation[1:].flip(0).conj()])[lags]

    def _all_but(self, numbers: tuple[int, ...]) -> Tensor:
        kept = torch.ones(self.subcarriers, dtype=torch.bool)
        kept[list(numbers)] = False
        return kept


NARROWBAND = Band(1)


def hopping_tree(hops: int) -> list[int]:
    """The branches N_b at each level of a tree that splits the band into so many parts.

    Table 6.4.1.4.3-1 of TS 38.211 has several trees for some counts. This is the one that splits
    off the smallest factors first, in three levels at most, or two for an odd count.
    """
    most_levels = 2 if hops % 2 else 3
    tree: list[int] = []
    while hops > 1 and len(tree) < most_levels - 1:
        factor = next(number for number in range(2, hops + 1) if hops % number == 0)
        tree.append(factor)
        hops //= factor
    return [*tree, hops] if hops > 1 else tree


def nr_hops(tree: list[int], firsts: Tensor, times: Tensor) -> Tensor:
    """The part that is sounded, by section 6.4.1.4.3 of TS 38.211. The tensors broadcast.

    Args:
        tree: The branches N_b at each level that hops.
        firsts: The part that a user starts with.
        times: n_SRS, which counts its soundings from 0.
    """
    parts = torch.zeros_like(firsts + times)
    period, width = 1, math.prod(tree)  # A level moves once a period. Its width is in parts.
    for branches in tree:
        width //= branches
        moves = times // period % branches
        offset = branches // 2 * moves  # The standard's F_b(n_SRS).
        if branches % 2 == 0:
            offset += moves // 2
        parts += (offset + firsts // width) % branches * width
        period *= branches
    return parts


@dataclass(frozen=True)
class SubcarrierLine(UniformArray):
    """To positional attention, subcarriers are a ULA whose directions are delays."""

    elements: ClassVar[str] = "subcarriers"


def checked_mask(sounded: Tensor, users: int, subframes: int, subcarriers: int) -> Tensor:
    """A user's mask as ``[user, subframe or 1, subcarrier]``, boolean and on the CPU."""
    shapes = [[subcarriers], [users, subcarriers], [users, subframes, subcarriers]]
    for_all_users = [[1, subcarriers], [1, subframes, subcarriers]]
    if list(sounded.shape) not in shapes + for_all_users:
        raise InputError(
            "sounded must be [subcarrier], [user, subcarrier] or [user, subframe, subcarrier], "
            f"which is {shapes[0]}, {shapes[1]} or {shapes[2]}, but its shape is "
            f"{list(sounded.shape)}."
        )
    mask = (sounded != 0).cpu()
    if mask.ndim < 3:  # It holds for all subframes.
        mask = mask.unsqueeze(-2)
    mask = mask.expand(users, -1, -1)
    if torch.compiler.is_dynamo_compiling():  # A graph can't look at the values.
        return mask
    if not ((sounded == 0) | (sounded == 1)).all():
        raise InputError("sounded must hold true or false for each subcarrier, not their numbers.")
    silent = (~mask.any((1, 2))).nonzero().flatten().tolist()
    if silent:
        raise InputError(f"User {silent[0]} (counting from 0) has no sounded subcarrier.")
    return mask
