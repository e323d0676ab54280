"""Real features on the antenna-user edges, and the policies that wrap a network of them.

Features are ``[feature, sample, user, antenna]``. With the features first, a linear map of all
edges is one matrix product, and aggregating antennas needs no transposition. A wideband
network's are ``[feature, sample, subcarrier, user, antenna]``.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from pagnn_lightning.errors import check_sizes
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, interpolated_srs
from pagnn_lightning.policies.pagnn.layers import EdgeGNN, GroupFeatures
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.angular import Grid, from_angles, to_angles
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis, arrange, restore
from pagnn_lightning.radio.devices import take

Domain = Literal["spatial", "angular"]
EDGE_ORDER = (Axis.SUBFRAME, Axis.SAMPLE, Axis.USER, Axis.ANTENNA)
WIDEBAND_ORDER = (Axis.SUBFRAME, Axis.SAMPLE, Axis.SUBCARRIER, Axis.USER, Axis.ANTENNA)
SUBCARRIER_DIM = WIDEBAND_ORDER.index(Axis.SUBCARRIER)


def to_features(vectors: Tensor) -> Tensor:
    """Complex ``[subframe, sample, user, antenna]`` to real parts followed by imaginary ones."""
    return torch.cat([vectors.real, vectors.imag])


def to_vectors(features: Tensor) -> Tensor:
    """The inverse of :func:`to_features`, in at least single precision."""
    return torch.complex(*features.to(torch.promote_types(features.dtype, torch.float32)).chunk(2))


def in_domain(
    domain: Domain, array: AntennaArray, transform: Callable[[Tensor], Tensor], vectors: Tensor
) -> Tensor:
    """Apply a map of complex vectors ``[..., antenna]`` in the spatial or the angular domain.

    On a wideband link the latter has delays for subcarriers too, with delay 0 in the middle.
    """
    if domain == "spatial":
        return transform(vectors)
    has_delays, dim = vectors.ndim == len(WIDEBAND_ORDER), SUBCARRIER_DIM
    angles = transform(to_beams(to_delays(vectors, dim) if has_delays else vectors, array))
    grid = _grid_of(array)
    vectors = from_angles(angles.unflatten(-1, (-1, *grid)), grid).flatten(-2)
    if has_delays:
        vectors = torch.fft.fft(torch.fft.ifftshift(vectors, dim), dim=dim, norm="ortho")
    return vectors


def to_beams(vectors: Tensor, array: AntennaArray) -> Tensor:
    """The unitary DFT of each polarisation of ``[..., antenna]``."""
    panels, grid = vectors.unflatten(-1, (array.polarizations, -1)), _grid_of(array)
    return to_angles(panels, grid).flatten(-1 - len(grid))


def to_delays(vectors: Tensor, dim: int) -> Tensor:
    """The unitary transform of the subcarriers along ``dim``."""
    return torch.fft.fftshift(torch.fft.ifft(vectors, dim=dim, norm="ortho"), dim)


def _grid_of(array: AntennaArray) -> Grid:
    return require_uniform(array.panel, "Learning in the angular domain").grid


class EdgePolicy(Policy):
    """A policy whose work is done by a real network of edge features.

    With ``skip`` the network's output is added to the SRS, or for a precoder to its last subframe.
    """

    def __init__(self, subframes: int, domain: Domain = "spatial", skip: bool = False) -> None:
        super().__init__()
        check_sizes(subframes=subframes)
        self.subframes = subframes
        self.domain = domain
        self.skip = skip

    def name_variant(self, **variants: bool) -> None:
        """A wideband network's name tells when it lacks a part that it usually has."""
        if self.is_wideband and "window" in variants:
            variants["no_window"] = not variants.pop("window")
        if self.is_wideband and isinstance(self, Estimator) and "skip" in variants:
            variants["no_skip"] = not variants.pop("skip")
        super().name_variant(**variants)

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        """Map ``[2 × subframe, sample, user, antenna]`` to the decision's features."""
        raise NotImplementedError

    def _run(self, srs: Tensor, array: AntennaArray) -> Tensor:
        def network(vectors: Tensor) -> Tensor:
            return to_vectors(self.transform(to_features(vectors), array))

        self.require_size("subframes", self.subframes, srs.shape[Axis.SUBFRAME])
        order = EDGE_ORDER if srs.ndim == len(EDGE_ORDER) else WIDEBAND_ORDER
        vectors = arrange(srs, order)
        output = in_domain(self.domain, array, network, vectors)
        if self.skip:
            output = output + vectors[-len(output) :]
        return restore(output, order)


class EdgeEstimator(EdgePolicy, Estimator):
    """Its network returns 2 × subframes features. Built for one subframe, it serves any number.

    A wideband network starts from the SRS, interpolated linearly between the sounded subcarriers.
    """

    splits_polarizations = True

    def forward(self, observation: Observation) -> Tensor:
        srs = interpolated_srs(observation)
        parts = srs.split(1, Axis.SUBFRAME) if self.subframes == 1 else [srs]
        return torch.cat([self._run(part, observation.array) for part in parts], Axis.SUBFRAME)


class EdgePrecoder(EdgePolicy, Precoder):
    """Its network returns 2 features, which are scaled to the power budget."""

    uses = ("noise_power", "motion")

    def forward(self, observation: Observation) -> Tensor:
        output = self._run(observation.srs, observation.array)
        return self._at_unit_power(self._first_streams(output.squeeze(Axis.SUBFRAME), observation))


class GroupEdgePrecoder(EdgePolicy, Precoder):
    """``gather`` makes each group of subcarriers a sample, for the narrowband network ``gnn``.

    It starts from the SRS, interpolated linearly between the sounded subcarriers.
    """

    is_wideband = True
    uses = ("noise_power", "motion")
    gather: GroupFeatures
    gnn: EdgeGNN

    def forward(self, observation: Observation) -> Tensor:
        srs, groups = interpolated_srs(observation), observation.groups
        self.require_size("subframes", self.subframes, srs.shape[Axis.SUBFRAME])
        vectors = arrange(srs, WIDEBAND_ORDER)
        features = self.gnn(self.gather(to_features(vectors), groups.centres), observation.array)
        output = to_vectors(features).unflatten(1, (len(srs), -1))
        if self.skip:
            output = output + take(vectors[-1:], SUBCARRIER_DIM, groups.centres)
        return groups.spread(restore(output, WIDEBAND_ORDER).squeeze(Axis.SUBFRAME))
