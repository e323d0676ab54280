"""The shrinkage and variance heads: how far an estimator relies on its spectrum, and its error."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from pagnn_lightning.policies.adaptive.spectrum import LOG_UNIT
from pagnn_lightning.radio.angular import Grid, grid_axes
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.combs import Comb, nearest_sounded

# How fast each whiteness test forgets long lags. Rays show at all lags, clusters at short ones.
LAG_DECAYS = (0.0, 6.0, 24.0)
ODDS_GAIN = 2  # Lets the log-odds learn faster than the weights behind them.
MAX_LOG_FACTOR = 3  # The predicted variance stays within e³ of the theoretical one.


class Head(nn.Sequential):
    """g: a network with one hidden layer, of a vector's mean state and side information."""

    def __init__(
        self, width: int, side_inputs: int = 4 + len(LAG_DECAYS), outputs: int = 1
    ) -> None:
        super().__init__(nn.Linear(width + side_inputs, 32), nn.SiLU(), nn.Linear(32, outputs))

    def read(self, summary: Tensor) -> Tensor:
        return super().forward(summary).float()


class ShrinkageHead(Head):
    """w = sigmoid(2·g + z − b): the weight of the spectrum's estimate beside i.i.d. fading's.

    z is the mean score of the whiteness tests, and b is :func:`iid_prior_log_odds`.
    """

    def forward(  # type: ignore[override]
        self, summary: Tensor, departures: Tensor, antennas: int
    ) -> Tensor:
        log_odds = ODDS_GAIN * self.read(summary) + departures[:, 1:].mean(1, keepdim=True)
        if not self.training:
            log_odds = log_odds - iid_prior_log_odds(antennas)
        return log_odds.sigmoid()


class VarianceHead(Head):
    """exp(3·tanh g): corrects the error variance that a known spectrum would leave."""

    def forward(self, summary: Tensor) -> Tensor:
        return (MAX_LOG_FACTOR * self.read(summary).tanh()).exp()


class SubcarrierVariance(Head):
    """The error variance on each subcarrier, from the network's two outputs g₁ and g₂.

    It is e · exp(3·tanh g₁) on a sounded subcarrier, and that times (P/e)^sigmoid(g₂ − 2) on any
    other. e is the error that a known spectrum would leave, and P the user's power.
    """

    def __init__(self, width: int) -> None:
        super().__init__(width, side_inputs=9, outputs=2)

    def forward(  # type: ignore[override]
        self, state: Tensor, error: Tensor, mean: Tensor, comb: Comb
    ) -> Tensor:
        """``[vector, subcarrier]``, from the estimate ``[vector, antenna, tone]``."""
        error = error + 1e-6
        strength = power(mean).mean((1, 2))[:, None] + error
        steps = power(mean.diff()).sum((1, 2))[:, None] / mean[0].numel()
        powers = torch.cat([error, strength / error, steps / strength + 1e-4], 1).log() / LOG_UNIT
        user = torch.cat([rms_norm(state, state.shape[-1:], eps=1.0), powers], 1)
        places = upload(_place_side_information(comb), error)
        pairs = [user[:, None].expand(-1, len(places), -1), places.expand(len(user), -1, -1)]
        factor, share = self.read(torch.cat(pairs, -1)).unbind(-1)
        share = (share - 2).sigmoid() * upload(~comb.sounded, error)
        variance = error * (MAX_LOG_FACTOR * factor.tanh()).exp() * (strength / error) ** share
        return variance.maximum(strength * upload(1 - comb.edge_taper, error).square())


def _place_side_information(comb: Comb) -> Tensor:
    """How far each subcarrier is from a sounded one and from the ends: ``[subcarrier, input]``."""
    numbers, places = torch.arange(len(comb.sounded)), comb.places.float()
    earlier, later = nearest_sounded(comb.sounded)
    before, after = (earlier - numbers).abs() / comb.stride, (later - numbers).abs() / comb.stride
    inside = places.minimum(comb.tones - 1 - places).clamp(min=0)
    gaps = [before.minimum(after).log1p(), (before + after).log1p(), comb.beyond.log1p()]
    ends = [(4 * comb.beyond / comb.tones).tanh(), (-inside / 2).exp()]
    return torch.stack([*gaps, *ends, comb.sounded.float()], 1)


def iid_prior_log_odds(antennas: int) -> float:
    """b = max(−0.5, 2.2·(1 − 10/N)), in favour of i.i.d. fading. Fitted on validation data.

    At a low SNR it keeps the loss on such channels small, and it costs nothing where the SRS
    shows its structure. The smallest arrays are trained to be cautious enough.
    """
    return max(-0.5, 2.2 * (1 - 10 / antennas))


def summarize(state: Tensor, occupancy: Tensor, noise_power: float, departures: Tensor) -> Tensor:
    """Each vector's mean state, how full its spectrum is, the SNR, N, and the whiteness tests."""
    cells = rms_norm(state, state.shape[-1:], eps=1.0).flatten(1, -2)
    link = upload([math.log(noise_power), math.log(cells.shape[1] / 32)], occupancy)
    link = link.expand(len(cells), -1) / LOG_UNIT
    return torch.cat([cells.mean(1), occupancy.log() / 2, link, departures.asinh()], 1)


def departures_from_iid(periodogram: Tensor, grid: Grid) -> Tensor:
    """Z-scores of the power, and of the correlation between antennas: ``[vector, test]``.

    The periodogram ``[vector, *bins]`` is scaled to a mean of 1 under i.i.d. unit-power fading.
    The first test is of the mean power. Each further one sums the squared correlation at all lags
    but 0, less its mean under i.i.d. fading, with weights that fall by one of ``LAG_DECAYS``.
    """
    antennas = math.prod(grid)
    correlation = torch.fft.ifftn(periodogram, dim=grid_axes(grid)).flatten(1)
    mean_power = correlation[:, :1].real
    lags = []
    for bins, size in zip(periodogram.shape[1:], grid, strict=True):
        lags.append(torch.fft.fftfreq(bins, size / bins, device=mean_power.device).abs())
    lag_sizes = torch.stack(torch.meshgrid(lags, indexing="ij")).flatten(1)[:, 1:]  # In apertures.
    overlap = (
        (1 - lag_sizes).clamp(min=0).prod(0)
    )  # The share of the antennas with a pair at a lag.
    weights = (-lag_sizes.sum(0)[:, None] * upload(LAG_DECAYS, mean_power)).exp()
    excess = antennas * power(correlation[:, 1:] / (mean_power + 1e-12)) - overlap
    deviation = (2 * (overlap[:, None] * weights).square().sum(0) + 1e-12).sqrt()
    return torch.cat([(mean_power - 1) * math.sqrt(antennas), excess @ weights / deviation], 1)
