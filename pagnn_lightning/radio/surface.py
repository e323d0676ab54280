"""A link with a reconfigurable intelligent surface (RIS), whose elements each turn a phase.

User k's channel is hₖ = dₖ + G diag(rₖ) θ, for its direct link dₖ, its link rₖ to the surface, the
surface's link G to the base station, and the phases θ. So it is a sum of *paths*, one over each
element and the direct one. A tensor of paths is ``[sample, path, user, antenna]``, with the direct
path last.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from pagnn_lightning.errors import MAX_ANTENNAS, InputError, check_count, check_range
from pagnn_lightning.radio.arrays import UniformArray, phasor
from pagnn_lightning.radio.devices import upload, without_autocast
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.path_loss import PathLoss
from pagnn_lightning.radio.phases import unit_modulus
from pagnn_lightning.radio.soundings import MAX_SEED, Sounding, random_rows

if TYPE_CHECKING:
    from pagnn_lightning.radio.setting import Setting

MAX_ELEMENTS = 1024
PLACES_PER_SIDE = 96  # The long-term statistics are a mean over a grid of the users' places.


@without_autocast
def reflected(paths: Tensor, phases: Tensor) -> Tensor:
    """The channel ``[sample, antenna, user]`` that the phases ``[sample, element]`` give."""
    return torch.einsum("spka,sp->sak", paths, pad(phases, (0, 1), value=1))


@dataclass(frozen=True)
class Surface:
    """The geometry and the links of a reconfigurable intelligent surface (RIS) and its cell.

    The surface is at the origin in the y-z plane, and the base station is a ULA along x, both with
    a spacing of half a wavelength. The defaults are those of Jiang, Cheng and Yu (arXiv
    2009.14404).

    Args:
        rows: The number of the surface's elements along z.
        columns: The number of its elements along y.
        base_station_m: The base station's position (x, y, z), with x above 0.
        users_x_m: The users are uniform in this range (low, high) of x, which must be above 0.
        users_y_m: The same for y.
        users_z_m: The users' z coordinate.
        direct_loss: The path loss of the direct link, which has Rayleigh fading.
        surface_loss: The path loss of the links from the surface to the users and the base station.
        rician_factor: On those links, the power of the line of sight over that of the rest, linear.
        random_phases: Give each line of sight a random phase. Otherwise it has the phase 0 at the
            first element and the first antenna, and the channel then has a mean.
    """

    rows: int = 10
    columns: int = 10
    base_station_m: tuple[float, float, float] = (100.0, -100.0, 0.0)
    users_x_m: tuple[float, float] = (5.0, 35.0)
    users_y_m: tuple[float, float] = (-35.0, 35.0)
    users_z_m: float = -20.0
    direct_loss: PathLoss = PathLoss(32.6, 36.7)  # noqa: RUF009 (immutable)
    surface_loss: PathLoss = PathLoss(30.0, 22.0)  # noqa: RUF009
    rician_factor: float = 10.0
    random_phases: bool = False

    def __post_init__(self) -> None:
        check_count("rows", self.rows, 1, MAX_ELEMENTS)
        check_count("columns", self.columns, 1, MAX_ELEMENTS)
        check_range("rows × columns", self.elements, 1, MAX_ELEMENTS)
        check_range("rician_factor", self.rician_factor, 0)
        check_range("users_z_m", self.users_z_m)
        for name in ("users_x_m", "users_y_m"):
            low, high = getattr(self, name)
            check_range(f"The start of {name}", low)
            check_range(f"The end of {name}", high, low)
        for coordinate in self.base_station_m:
            check_range("A coordinate of base_station_m", coordinate)
        if self.users_x_m[0] <= 0 or self.base_station_m[0] <= 0:
            raise InputError("The surface faces along x, so all others must be at an x above 0.")
        for name in ("base_station_m", "users_x_m", "users_y_m"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # A list is not hashable.

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def array(self) -> UniformArray:
        return UniformArray(self.columns, self.rows)

    def draw_places(self, draws: Draws, users: int) -> Tensor:
        """The users' places in metres, ``[sample, user, 3]``.

        :meta private:
        """
        return self._places(draws.uniform(users, 2))

    def draw_paths(self, draws: Draws, places: Tensor, antennas: int, snr_db: float) -> Tensor:
        """The paths of users at those places, scaled by a transmitter's power over the noise.

        :meta private:
        """
        users, station = places.shape[1], upload(self.base_station_m, places)
        to_users = self._rician(draws, self._towards(places)[..., None, :])  # [sample, user, 1, n]
        to_station = self._rician(draws, self._to_station(antennas, places)[None, None])
        direct = draws.complex_normal(users, antennas, 1)
        reflected_gain, direct_gain = self._amplitudes(places, station, snr_db)
        by_user = torch.cat([reflected_gain * to_station * to_users, direct_gain * direct], -1)
        return by_user.movedim(-1, 1)

    def statistics(self, antennas: int, snr_db: float) -> tuple[Tensor, Tensor]:
        """The paths' mean ``[1, path, 1, antenna]``, and their covariance at any one antenna.

        :meta private:
        """
        steps = (torch.arange(PLACES_PER_SIDE, dtype=torch.float64) + 0.5) / PLACES_PER_SIDE
        places = self._places(torch.cartesian_prod(steps, steps))
        station = upload(self.base_station_m, places)
        reflected_gain, direct_gain = self._amplitudes(places, station, snr_db)
        to_users = reflected_gain[:, 0] * self._towards(places)  # [place, element]
        to_station = self._to_station(antennas, places)  # [antenna, element]

        def second_moment(lines_of_sight: Tensor) -> Tensor:
            direct = lines_of_sight.T @ lines_of_sight.conj() / len(lines_of_sight)
            return self._share * direct + (1 - self._share) * direct.diag().diag()

        # The two links are independent, so their moments multiply entry by entry.
        moment = second_moment(to_users) * second_moment(to_station[:1])
        mean = self._share * to_station * to_users.mean(0)
        if self.random_phases:
            mean = torch.zeros_like(mean)
        covariance = moment - mean[0, :, None] * mean[0].conj()
        direct_power = direct_gain.square().mean().view(1, 1).to(covariance)
        return pad(mean, (0, 1)).T[None, :, None], torch.block_diag(covariance, direct_power)

    @property
    def _share(self) -> float:
        """That of a line of sight in its link's power."""
        return self.rician_factor / (1 + self.rician_factor)

    def _places(self, fractions: Tensor) -> Tensor:
        """``[..., 3]``, from how far along the ranges of x and y they are, ``[..., 2]``."""
        starts, ends = upload([*self.users_x_m, *self.users_y_m], fractions).view(2, 2).T
        return pad(starts + (ends - starts) * fractions, (0, 1), value=self.users_z_m)

    def _amplitudes(self, places: Tensor, station: Tensor, snr_db: float) -> tuple[Tensor, Tensor]:
        """Those of one element's path and of the direct one, each ``[..., 1, 1]``."""
        reflected_db = self.surface_loss.gain_db(places) + self.surface_loss.gain_db(station)
        direct_db = self.direct_loss.gain_db(places - station)
        gains_db = snr_db + torch.stack([reflected_db, direct_db])[..., None, None]
        reflected_gain, direct_gain = 10 ** (gains_db / 20)
        return reflected_gain, direct_gain

    def _towards(self, places: Tensor) -> Tensor:
        """The surface's line of sight ``[..., element]`` to places ``[..., 3]``."""
        positions = upload(self.array.positions(), places)
        return phasor(2 * math.pi * (normalize(places, dim=-1)[..., None, :] * positions).sum(-1))

    def _to_station(self, antennas: int, like: Tensor) -> Tensor:
        """The line of sight ``[antenna, element]`` between the base station and the surface."""
        station = upload(self.base_station_m, like)
        along_x = station[0] / station.norm() * torch.arange(antennas, device=like.device)
        return phasor(math.pi * along_x)[:, None] * self._towards(station).conj()

    def _rician(self, draws: Draws, line_of_sight: Tensor) -> Tensor:
        """A link of power 1 for each entry of ``[sample or 1, link, antenna, element]``."""
        scattered = draws.complex_normal(*line_of_sight.shape[1:])
        turns = draws.uniform(line_of_sight.shape[1], 1, 1)
        if self.random_phases:
            line_of_sight = line_of_sight * phasor(2 * math.pi * turns)
        return math.sqrt(self._share) * line_of_sight + math.sqrt(1 - self._share) * scattered


class SurfacePatterns(Sounding):
    """The users send frames of orthogonal pilots, and the surface has another pattern in each.

    A row of Φ is one frame's phases, and then a 1 for the direct path. The patterns are random,
    unless they are learned.

    Args:
        pilots: The number of pilot symbols in all frames together. A frame has one for each user,
            so it must be a multiple of the number of users.
        seed: Chooses the random patterns.
    """

    serves = "SurfaceData"
    has_phase_shifters = True

    def __init__(self, pilots: int = 30, seed: int = 0) -> None:
        check_count("pilots", pilots, 1, MAX_ANTENNAS)
        check_count("seed", seed, 0, MAX_SEED)
        self.pilots, self.seed = pilots, seed

    def matrix(self, setting: "Setting", covariance: Tensor) -> Tensor:
        return random_rows(self.pilots // setting.users, len(covariance), self.seed)

    def project(self, matrix: Tensor, setting: "Setting") -> Tensor:
        return pad(unit_modulus(matrix[:, :-1], setting.phase_bits), (0, 1), value=1)

    def check(self, setting: "Setting") -> None:
        if self.pilots % setting.users:
            raise InputError(
                f"A frame has one pilot for each of the {setting.users} users, so pilots must be a "
                f"multiple of that, but is {self.pilots}."
            )
