"""The policies of the paper: the SRS as real features of the edges, and a network of those.

The features are ``[sample, antenna, user, feature]``, and a wideband network's have the subcarriers
before the last axis. They are each subframe's real part, and then each one's imaginary part.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from pagnn_lightning.policies.network import (
    ANTENNA,
    SUBCARRIER,
    SUBFRAME,
    NetworkEstimator,
    NetworkPolicy,
    NetworkPrecoder,
)
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.pagnn.layers import (
    Aggregation,
    EdgeLinear,
    features_first,
    features_last,
)
from pagnn_lightning.policies.pairs import DFT, Pair
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import take

Domain = Literal["spatial", "angular"]


def to_features(pairs: Tensor) -> Tensor:
    """SRS as pairs, to the features of its edges."""
    return torch.cat(pairs.unbind(), Axis.SUBFRAME).movedim(Axis.SUBFRAME, -1)


def from_features(features: Tensor) -> Tensor:
    """The inverse of :func:`to_features`, in at least single precision."""
    features = features.to(torch.promote_types(features.dtype, torch.float32))
    return torch.stack(features.movedim(-1, Axis.SUBFRAME).chunk(2, Axis.SUBFRAME))


def in_angles(network: Callable[[Tensor], Tensor], pairs: Tensor, array: AntennaArray) -> Tensor:
    """Run a network on the unitary DFT of each polarisation, and transform its output back."""
    grid = require_uniform(array.panel, "Learning in the angular domain").grid
    dft = DFT(grid, grid)

    def along_antennas(transform: Callable[[Pair], Pair], values: Tensor) -> Tensor:
        panels = values.movedim(ANTENNA, -1).unflatten(-1, (array.polarizations, -1))
        return transform(Pair(*panels)).stacked().flatten(-2).movedim(-1, ANTENNA)

    return along_antennas(dft.synthesise, network(along_antennas(dft.analyse, pairs)))


def in_delays(network: Callable[[Tensor], Tensor], pairs: Tensor) -> Tensor:
    """Likewise along the subcarriers, whose inverse DFT are the delays. Delay 0 is the middle."""
    subcarriers = pairs.shape[SUBCARRIER]
    dft, middle = DFT((subcarriers,), (subcarriers,)), subcarriers // 2
    delays = dft.synthesise(Pair(*pairs)).stacked().roll(middle, SUBCARRIER)
    output = network(delays).roll(-middle, SUBCARRIER)
    return dft.analyse(Pair(*output)).stacked()


class EdgePolicy(NetworkPolicy):
    """Define :meth:`transform`, a real network of edge features.

    Args:
        subframes: The number of sounded subframes, L_SRS.
        domain: Whether the network sees the SRS or its DFT. A wideband network's DFT is along the
            subcarriers too.
        skip: Add the SRS to the output, or for a precoder its last subframe.
    """

    def __init__(self, subframes: int, domain: Domain = "spatial", skip: bool = False) -> None:
        super().__init__(subframes)
        self.domain = domain
        self.skip = skip

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        """Map the SRS's features to the decision's: as many for an estimate, 2 for a precoder."""
        raise NotImplementedError

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        def network(pairs: Tensor) -> Tensor:
            return from_features(self.transform(to_features(pairs), observation.array))

        if self.domain == "spatial":
            output = network(srs)
        elif self.is_wideband:
            output = in_angles(lambda angles: in_delays(network, angles), srs, observation.array)
        else:
            output = in_angles(network, srs, observation.array)
        if not self.skip:
            return output
        subframes = output.shape[SUBFRAME]
        return output + srs.narrow(SUBFRAME, -subframes, subframes)

    def name_variant(self, **variants: bool) -> None:
        """A wideband network has these parts by default, so its name marks their absence."""
        if self.is_wideband:
            if "window" in variants:
                variants["no_window"] = not variants.pop("window")
            if "skip" in variants and isinstance(self, EdgeEstimator):
                variants["no_skip"] = not variants.pop("skip")
        super().name_variant(**variants)


class EdgeEstimator(EdgePolicy, NetworkEstimator):
    splits_polarizations = True


class EdgePrecoder(EdgePolicy, NetworkPrecoder):
    uses = ("noise_power", "motion")


class GroupFeatures(nn.Module):
    """A wideband precoder's first step: append to each edge an aggregate over the subcarriers.

    Args:
        inputs: Features of an edge.
        width: Features of the result, the inputs included. It is raised to at least 2 × inputs.
        over_subcarriers: Builds the aggregation, given a message's features.
    """

    def __init__(
        self, inputs: int, width: int, over_subcarriers: Callable[[int], Aggregation]
    ) -> None:
        super().__init__()
        self.outputs = max(width, 2 * inputs)
        messages = self.outputs - inputs
        self.process = EdgeLinear(inputs, messages, bias=False)
        self.over_subcarriers = over_subcarriers(messages)

    def forward(self, features: Tensor, centres: Tensor) -> Tensor:
        """Keep the groups' centre subcarriers, as ``[sample × group, antenna, user, feature]``."""
        edges = features_first(features)  # [feature, sample, subcarrier, user, antenna]
        messages = self.process(edges)
        aggregated = self.over_subcarriers(messages, None, 2, edges).expand_as(messages)
        at_centres = torch.cat([take(edges, 2, centres), take(aggregated, 2, centres)])
        return features_last(at_centres.flatten(1, 2))


class GroupEdgePrecoder(EdgePrecoder):
    """``gather`` makes each group of subcarriers a sample, for a narrowband ``transform``."""

    is_wideband = True
    gather: GroupFeatures

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        groups = observation.groups
        features = self.gather(to_features(srs), groups.centres)
        features = self.transform(features, observation.array)
        by_group = features.unflatten(0, (-1, len(groups.centres))).movedim(1, -2)
        output = from_features(by_group)  # [2, sample, antenna, user, 1, group]
        if self.skip:
            output = output + groups.at_centres(srs.narrow(SUBFRAME, -1, 1))
        return groups.spread(output)
