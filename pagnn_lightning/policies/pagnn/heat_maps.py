"""Heat maps of a network's positional attention."""

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from pagnn_lightning.policies.pagnn.attention import PositionalAttention, pair_lags
from pagnn_lightning.radio.arrays import AntennaArray

MAX_ANTENNAS = 256  # More would be smaller than a pixel.


@torch.no_grad()
def attention_strength(attention: PositionalAttention, array: AntennaArray) -> Tensor:
    """The mean over features of |A[n, n′]|, ``[antenna, antenna]``."""
    shown = slice(MAX_ANTENNAS)
    if attention.embedding is not None:
        return attention.matrix(array)[:, shown, shown].abs().mean(0).float().cpu()
    by_lag = attention.lag_filter(array).abs().mean(0).float().cpu()  # Far smaller than the matrix.
    lags = pair_lags(array, by_lag.device).view(array.antennas, -1)
    return by_lag[lags[shown, shown]]


def attention_layers(policy: nn.Module) -> list[PositionalAttention]:
    """Those over the antennas."""
    return [
        module
        for name, module in policy.named_modules()
        if isinstance(module, PositionalAttention) and "over_subcarriers" not in name
    ]


def heat_maps(policy: nn.Module, array: AntennaArray) -> Figure:
    """The first and the last layer's attention."""
    layers = attention_layers(policy)
    if getattr(policy, "splits_polarizations", False) and not policy.is_wideband:
        array = array.panel
    unit = "Angle" if getattr(policy, "domain", None) == "angular" else "Antenna"
    figure = Figure(figsize=(9, 3.8))
    figure.subplots_adjust(left=0.06, right=0.94, bottom=0.14, top=0.9, wspace=0.3)
    shown = {"First layer": layers[0], "Last layer": layers[-1]}
    for axes, (title, layer) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        image = axes.imshow(attention_strength(layer, array).numpy(), vmin=0)
        axes.set(title=title, xlabel=f"{unit} n′", ylabel=f"{unit} n")
        axes.locator_params(integer=True, nbins=5)
        figure.colorbar(image, label="Mean |A[n, n′]| over features")
    return figure
