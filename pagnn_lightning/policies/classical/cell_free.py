"""The usual precoders of a cell-free network, on the MMSE estimates that its SRS is."""

from dataclasses import replace
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_choice, check_positive, check_range
from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.classical.bounds import Bound
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.cell_free import Sites
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.solvers.robust import group_precoder

Beams = Literal["maximum-ratio", "rzf"]


def sites_of(policy: Precoder, observation: Observation) -> Sites:
    if observation.sites is None:
        raise InputError(f"{policy.method} is for a cell-free network, so it needs CellFreeData.")
    return observation.sites


class LocalPrecoder(Precoder):
    """A cell-free precoder in which each site uses only its own estimates, and all its power.

    Args:
        beams: ``maximum-ratio`` takes the estimates as they are. ``rzf`` also steers away from the
            other users, and counts the estimates' errors as noise.
        exponent: A site gives each user a power in proportion to its large-scale gain raised to
            this exponent, from −4 to 4.
    """

    method = "local"
    link = "sites"
    uses = ("downlink_snr",)

    def __init__(self, beams: Beams = "rzf", exponent: float = 4.0) -> None:
        super().__init__()
        check_choice("beams", beams, get_args(Beams))
        check_range("exponent", exponent, -4, 4)
        self.beams, self.exponent = beams, exponent
        self.method = f"local-{beams}"

    def forward(self, observation: Observation) -> Tensor:
        sites = sites_of(self, observation)
        count, users = sites.gains.shape[1:]
        beams = observation.srs[..., 0].unflatten(1, (count, -1))  # [sample, site, antenna, user]
        if self.beams == "rzf":
            loading = _errors(sites).sum(2) + count * users * observation.downlink_noise_power
            beams = _regularised(beams, loading[..., None].expand(beams.shape[:3]))
        amplitudes = (sites.gains / sites.gains.amax(2, keepdim=True)) ** (self.exponent / 2)
        if sites.serving is not None:
            amplitudes = amplitudes * sites.serving
        beams = normalize_power(beams, dim=2) * amplitudes[:, :, None]
        return normalize_power(beams).flatten(1, 2) / count**0.5


class CentralRZFPrecoder(Precoder):
    """Cell-free RZF over all sites, with the estimates' errors as noise and equal user powers.

    Each user's beam is found on the sites that serve it. The whole is then scaled down until the
    busiest site is at its limit.

    Args:
        loading: The factor on the downlink noise power in RZF's regularisation.
    """

    method = "central-rzf"
    link = "sites"
    uses = ("downlink_snr",)

    def __init__(self, loading: float = 3.0) -> None:
        super().__init__()
        check_positive(loading=loading)
        self.loading = loading

    def forward(self, observation: Observation) -> Tensor:
        sites, channel = sites_of(self, observation), observation.srs[..., 0]
        antennas, users = channel.shape[1:]
        noise = self.loading * users * observation.downlink_noise_power
        loading = sites.on_antennas(_errors(sites).sum(2), antennas) + noise
        allowed = observation.allowed_beams()
        if allowed is None:
            beams = _regularised(channel, loading)
        else:  # [sample, served user, antenna, user], of which each keeps its own beam.
            on_own_sites = allowed.mT[..., None] * channel[:, None]
            beams = _regularised(on_own_sites, loading[:, None]).diagonal(dim1=1, dim2=3)
        return normalize_power(normalize_power(beams, dim=1))


class RobustSitesPrecoder(Precoder):
    """The solver of :func:`.robust_precoder` for a cell-free network, within each site's limit.

    It maximises the objective for the expected signal and interference powers, given the MMSE
    estimates and their errors.

    Args:
        iterations: The number of updates after the RZF start. Limits on the sites take a multiple
            of them.
        noise_margin: It takes the downlink noise as this many times what it is.
    """

    method = "robust"
    link = "sites"
    uses: ClassVar[tuple[Input, ...]] = ("downlink_snr", "problem", "user_weights")

    def __init__(self, iterations: int = 5, noise_margin: float = 1.0) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        check_positive(noise_margin=noise_margin)
        self.iterations, self.noise_margin = iterations, noise_margin

    def forward(self, observation: Observation) -> Tensor:
        sites = sites_of(self, observation)
        variances = sites.on_antennas(_errors(sites), observation.array.antennas)
        return group_precoder(
            observation.srs,
            variances.mT.diag_embed(),
            self.noise_margin * observation.downlink_noise_power,
            Groups(1, 1),
            self.iterations,
            self.problem_in(observation),
            observation.weight_table(),
            starts_from_mean=True,
            allowed=observation.allowed_beams(),
        )[..., 0]


class PerfectSitesBound(Bound, RobustSitesPrecoder):
    """The bound for a cell-free network: :class:`RobustSitesPrecoder` on the true channel.

    Args:
        iterations: As for that class.
    """

    method = "robust-perfect"
    uses = ("true_channel", *RobustSitesPrecoder.uses)

    def __init__(self, iterations: int = 30) -> None:
        super().__init__(iterations)

    def forward(self, observation: Observation) -> Tensor:
        sites = sites_of(self, observation)
        exact = replace(sites, shares=torch.ones_like(sites.shares))
        channel = self.truth(observation).channel[..., None]
        return super().forward(replace(observation, srs=channel, sites=exact))


def _errors(sites: Sites) -> Tensor:
    """The variance of an estimate's error at one antenna, ``[sample, site, user]``."""
    return sites.gains * (1 - sites.shares).clamp(min=0)


def _regularised(channel: Tensor, loading: Tensor) -> Tensor:
    """(HHᴴ + Λ)⁻¹H for ``[..., antenna, user]`` and the diagonal Λ ``[..., antenna]``.

    It is solved as Λ⁻¹H(HᴴΛ⁻¹H + I)⁻¹, which has the size of the users.
    """
    exact = channel.to(torch.complex128)
    weighted = exact / loading[..., None]
    identity = torch.eye(exact.shape[-1], device=exact.device)
    beams = torch.linalg.solve_ex(exact.mH @ weighted + identity, weighted, left=False).result
    return beams.to(channel.dtype)
