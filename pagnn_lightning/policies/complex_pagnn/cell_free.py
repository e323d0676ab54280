"""Complex PA-GNN for a cell-free network, in which each site is a panel of its own."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.classical.cell_free import sites_of
from pagnn_lightning.policies.complex_pagnn.backbone import Ablation, ComplexPAGNN
from pagnn_lightning.policies.network import NetworkPrecoder
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.cell_free import Sites

SITE, USER = 1, 2  # Axes of the large-scale features, ``[sample, site, user, feature]``.
FACTS = 6  # See ``_facts``.
INPUTS = 4
MOST_LOG_SCALE = 2.0  # A feature is scaled by at most e to this power, up or down.
OUTPUT_SCALE = 3.0  # With it, an untrained network's sites are about at their limits.


class CellFreePAGNNPrecoder(NetworkPrecoder):
    """A :class:`ComplexPAGNN` for a cell-free network, on MMSE estimates and large-scale gains.

    Each site's beams are gated alone, and the attention over the users sums over all sites. The
    gains span 60 dB, so the network gets each site's estimates at a power of 1. A small real
    network on the gains then scales the features of each site and user after each layer. No weight
    depends on the sites, their antennas or the users, and their order does not matter.

    Args:
        width: The number of complex features of an edge, which must be even.
        layers: The number of layers that take each user alone, which come first.
        user_layers: The number of later layers, which have attention over the users too.
        gate_width: The number of hidden units of a gate, and of the network on the gains.
        without: For an ablation, the part to leave out, as in :class:`ComplexPAGNN`.
    """

    method = "cell-free-pagnn-complex"
    link = "sites"
    serves_arrays = "any"
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "downlink_snr")
    recipe = Recipe(learning_rate=0.02, batch_size=4, steps=8000, optimizer="muon", momentum=0.9)

    def __init__(
        self,
        width: int = 12,
        layers: int = 1,
        user_layers: int = 5,
        gate_width: int = 32,
        without: Ablation | None = None,
    ) -> None:
        super().__init__(subframes=1)
        if without is not None:
            self.name_variant(**{f"no_{without}": True})
        self.gnn = ComplexPAGNN(
            inputs=INPUTS,
            outputs=1,
            width=width,
            layers=layers,
            user_layers=user_layers,
            gate_width=gate_width,
            without=without,
            panels_share_gains=False,
        )
        self._counts = [INPUTS, *[width] * (layers + user_layers)]
        self.scales = LargeScaleGNN(gate_width, sum(self._counts))

    def on_pairs(self, srs: Tensor, observation: Observation) -> Tensor:
        sites, antennas = sites_of(self, observation), observation.array.antennas
        of_inputs, *of_layers = self.scales(sites).split(self._counts, -1)

        # Half the inputs have a power of 1 at each site. The others keep the sites' proportions.
        powers = sites.gains * sites.shares
        to_unit_power = torch.stack([powers, powers.mean(SITE, keepdim=True).expand_as(powers)], -1)
        factors = of_inputs * to_unit_power.clamp(min=1e-30).rsqrt().repeat(1, 1, 1, INPUTS // 2)
        features = srs * sites.on_antennas(factors, antennas)

        def scaled(number: int, edges: Tensor) -> Tensor:
            # To the edges' [feature, sample, user, site, antenna, subcarrier].
            return edges * of_layers[number].permute(3, 0, USER, SITE)[..., None, None]

        beams = self.gnn.on_pairs(features, observation.array, after_layer=scaled)
        return beams * (OUTPUT_SCALE / math.sqrt(antennas * powers.shape[USER]))


class LargeScaleGNN(nn.Module):
    """Positive factors ``[sample, site, user, output]`` from what is known of each site and user.

    Each of its two layers sees a pair's own features, and their means over the sites and the users.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(3 * FACTS, width) / math.sqrt(3 * FACTS))
        self.second = nn.Parameter(torch.randn(3 * width, width) / math.sqrt(3 * width))
        self.last = nn.Parameter(torch.zeros(width, outputs))

    def forward(self, sites: Sites) -> Tensor:
        hidden = _facts(sites)
        for weight in (self.first, self.second):
            means = [hidden.mean(axis, keepdim=True).expand_as(hidden) for axis in (SITE, USER)]
            hidden = silu(torch.cat([hidden, *means], -1) @ weight)
        return (MOST_LOG_SCALE * (hidden @ self.last / MOST_LOG_SCALE).float().tanh()).exp()


def _facts(sites: Sites) -> Tensor:
    """``[sample, site, user, FACTS]``, each of a size of about 1."""
    gains = sites.gains
    snr = (gains / gains.shape[SITE]).log10()  # With the site's whole power.
    among_sites, among_users = ((gains / gains.sum(a, keepdim=True)).log10() for a in (SITE, USER))
    ones = torch.ones_like(gains)
    serving = ones if sites.serving is None else sites.serving.to(gains)
    return torch.stack(
        [snr / 2, 1 + among_sites / 2, 1 + among_users / 2, sites.shares, serving, ones], -1
    )
