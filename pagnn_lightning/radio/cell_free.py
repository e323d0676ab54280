"""A cell-free network: sites at random places, which all serve the users together.

The antenna axis holds the sites' antennas, site by site.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, get_args

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pagnn_lightning.errors import (
    MAX_ANTENNAS,
    MAX_USERS,
    check_choice,
    check_count,
    check_positive,
    check_range,
)
from pagnn_lightning.radio.devices import map_tensors, upload, without_autocast
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.operator import Operator
from pagnn_lightning.radio.path_loss import PathLoss
from pagnn_lightning.radio.soundings import Sounding

Area = Literal["square", "disc"]
Assignment = Literal["cyclic", "random", "greedy"]


class Drop(NamedTuple):
    """Places in metres, ``[sample, site or user, 2]``, and the gains ``[sample, site, user]``."""

    sites_m: Tensor
    users_m: Tensor
    gains_db: Tensor


@dataclass(frozen=True)
class Deployment:
    """Where the sites and the users of a cell-free network are, and the losses between them.

    Both are placed uniformly at random in one area, anew in each sample. Each pair of a site and a
    user has a path loss and log-normal shadowing.

    Args:
        area: The area's shape, ``square`` or ``disc``.
        size_m: A square's side, or a disc's diameter.
        height_m: The height of the sites above the users.
        loss: The path loss as a function of the distance.
        shadowing_db: The standard deviation of the shadowing, which is independent for each pair.
    """

    area: Area = "square"
    size_m: float = 400.0
    height_m: float = 10.0
    loss: PathLoss = PathLoss(30.5, 36.7)  # noqa: RUF009 (immutable)
    shadowing_db: float = 4.0

    def __post_init__(self) -> None:
        check_choice("area", self.area, get_args(Area))
        check_positive(size_m=self.size_m)
        check_range("height_m", self.height_m, 0)
        check_range("shadowing_db", self.shadowing_db, 0, 30)

    def draw(self, draws: Draws, sites: int, users: int) -> Drop:
        sites_m, users_m = self._places(draws, sites), self._places(draws, users)
        offsets = pad(sites_m[:, :, None] - users_m[:, None], (0, 1), value=self.height_m)
        normal = math.sqrt(2) * draws.complex_normal(sites, users).real
        return Drop(sites_m, users_m, self.loss.gain_db(offsets) + self.shadowing_db * normal)

    def _places(self, draws: Draws, count: int) -> Tensor:
        uniform = draws.uniform(count, 2)
        if self.area == "square":
            return self.size_m * (uniform - 0.5)
        radius, angle = self.size_m / 2 * uniform[..., 0].sqrt(), 2 * math.pi * uniform[..., 1]
        return radius[..., None] * torch.stack([angle.cos(), angle.sin()], -1)


@dataclass(frozen=True)
class Sites:
    """What a cell-free network knows besides its pilots. It is an observation's ``sites``.

    Args:
        gains: The large-scale gain β, which is the mean power of the channel at one antenna. It is
            real ``[sample, site, user]``.
        shares: The share of that power which the MMSE estimate has, in the same shape. The rest is
            the estimate's error.
        serving: Whether a site may send to a user, boolean in the same shape, or None if all may.
    """

    gains: Tensor
    shares: Tensor
    serving: Tensor | None = None

    def on_antennas(self, values: Tensor, antennas: int) -> Tensor:
        """Repeat each site's values for each of its antennas.

        Args:
            values: ``[sample, site, ...]``.
            antennas: The number of antennas of all sites together.

        Returns:
            ``[sample, antenna, ...]``.
        """
        return values.repeat_interleave(antennas // self.gains.shape[1], 1)


class SharedPilots(Sounding):
    """A cell-free network's orthogonal pilots. A site hears the sum of the users who share one.

    Args:
        pilots: The number of pilots, which is also their length in symbols.
        assignment: ``cyclic`` gives user k the pilot k mod ``pilots``, and ``random`` any pilot.
            With ``greedy``, each user in turn takes the pilot that is weakest at its strongest
            site.
    """

    serves = "CellFreeData"

    def __init__(self, pilots: int = 4, assignment: Assignment = "cyclic") -> None:
        check_count("pilots", pilots, 1, min(MAX_ANTENNAS, MAX_USERS))
        check_choice("assignment", assignment, get_args(Assignment))
        self.pilots, self.assignment = pilots, assignment

    def assign(self, gains: Tensor, draws: Draws) -> Tensor:
        """Choose each user's pilot.

        Args:
            gains: The large-scale gains, real ``[sample, site, user]``.
            draws: The samples' random numbers.

        Returns:
            The pilots' numbers, as integers ``[sample, user]``.
        """
        samples, sites, users = gains.shape
        random = (self.pilots * draws.uniform(users)).long()  # Always, so that later draws agree.
        if self.assignment == "random":
            return random
        if self.assignment == "cyclic":
            return (torch.arange(users, device=gains.device) % self.pilots).expand(samples, users)
        heard, chosen = gains.new_zeros(samples, sites, self.pilots), []
        for own in gains.unbind(2):
            strongest_site = own.argmax(1)[:, None, None]
            chosen.append(heard.take_along_dim(strongest_site, 1)[:, 0].argmin(1))
            heard = heard + own[..., None] * _as_rows(chosen[-1], self.pilots)[:, None]
        return torch.stack(chosen, 1)

    def operator(self, gains: Tensor, noise_power: float, draws: Draws) -> "UserOperator":
        matrix = _as_rows(self.assign(gains, draws), self.pilots).mT[:, None].to(torch.complex64)
        return UserOperator.of(matrix, gains.diag_embed(), noise_power)


def _as_rows(pilots: Tensor, count: int) -> Tensor:
    return one_hot(pilots, count).float()


class UserOperator(Operator):
    """An operator along the users, with matrices ``[sample, site or 1, pilot or user, ...]``."""

    @without_autocast
    def _times(self, matrix: Tensor, values: Tensor) -> Tensor:
        """On axis 2 of ``[sample, antenna, user or pilot, subframe]``."""
        by_site = values.unflatten(1, (matrix.shape[1], -1))
        return (upload(matrix, values)[:, :, None] @ by_site).flatten(1, 2)

    def of_samples(self, rows: slice) -> Self:
        return map_tensors(lambda values: values[rows] if values.ndim else values, self)

    def shares(self) -> Tensor:
        """:attr:`Sites.shares`, which is the diagonal of WΦ."""
        return (self.back_projection * self.matrix.mT).real.sum(-1)
