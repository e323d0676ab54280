"""The policies whose whole work is a network in real arithmetic, and so can be exported."""

import torch
from torch import Tensor

from pagnn_lightning.errors import check_sizes
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation, interpolated_srs
from pagnn_lightning.policies.pairs import to_complex, to_pairs
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import normalize_power

# The axes of the SRS as pairs, which have the real and the imaginary part first.
SAMPLE, ANTENNA, USER, SUBFRAME, SUBCARRIER = (1 + axis for axis in Axis)
CPU_ENTRIES_AT_ONCE = 2**13  # Each becomes dozens of features, which should stay in the cache.


class NetworkPolicy(Policy):
    """Define :meth:`on_pairs`. Training calls it, and the ONNX export traces it."""

    def __init__(self, subframes: int) -> None:
        super().__init__()
        check_sizes(subframes=subframes)
        self.subframes = subframes

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        """Run the network.

        Args:
            srs: ``[2, sample, antenna, user, subframe]``, with the subframes that the network was
                built for. A wideband network's has a last axis of subcarriers, and is interpolated
                linearly between the sounded ones.
            observation: Describes the link. Its own SRS is not to be read.

        Returns:
            The same axes. A precoder's output has one subframe, and any scale.
        """
        raise NotImplementedError

    def _entries_at_once(self, observation: Observation) -> int:
        if observation.srs.is_cpu and not self.training:  # A batch norm that trains needs them all.
            return CPU_ENTRIES_AT_ONCE
        return super()._entries_at_once(observation)

    def _from_srs(self, srs: Tensor, observation: Observation) -> Tensor:
        """:meth:`on_pairs` for complex SRS."""
        self.require_size("subframes", self.subframes, srs.shape[Axis.SUBFRAME])
        return to_complex(self.on_pairs(to_pairs(srs), observation))


class NetworkEstimator(NetworkPolicy, Estimator):
    """If it is built for one subframe, it estimates any number of them, each alone."""

    def forward(self, observation: Observation) -> Tensor:
        srs = interpolated_srs(observation)
        if self.subframes > 1:
            return self._from_srs(srs, observation)
        estimates = [self._from_srs(each, observation) for each in srs.split(1, Axis.SUBFRAME)]
        return torch.cat(estimates, Axis.SUBFRAME)


class NetworkPrecoder(NetworkPolicy, Precoder):
    """Its network gives a beam for each antenna of a user. The first ``streams`` are sent."""

    def forward(self, observation: Observation) -> Tensor:
        beams = self._from_srs(interpolated_srs(observation), observation).squeeze(Axis.SUBFRAME)
        if observation.streams < observation.user_antennas:
            of_each_user = beams.unflatten(Axis.USER, (-1, observation.user_antennas))
            sent = of_each_user[:, :, :, : observation.streams]
            beams = sent.flatten(Axis.USER, Axis.USER + 1)
        if not self.problem_in(observation).has_unit_power:  # Any other takes the raw output.
            return beams
        return normalize_power(beams, (Axis.ANTENNA, Axis.USER))
