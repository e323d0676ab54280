"""What the random patterns allow on the surface's benchmark, whatever the network.

python -m benchmarks.surface_patterns

This estimator is given what no network is: that a user is one line of sight from a place in the
known area. It weighs a grid of places by their likelihood, with all else in the pilots as Gaussian
noise, and gives the posterior mean of the paths to alternating optimisation.
"""

from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.table import Table
from pagnn_lightning.data import Draws, Split, SurfaceData
from pagnn_lightning.policies import AlternatingPrecoder, Observation
from pagnn_lightning.radio import SurfacePatterns, sum_rate

PLACES_PER_SIDE = 48
SNR_DB = 20 + 85  # The benchmark's downlink, which sets the paths' unit.
CASES = [(9, 0), (12, 0), (15, 0), (30, 0), (15, 1), (15, 2), (15, 3)]  # Pilots, and their draw.


def lines_of_sight(data: SurfaceData) -> Tensor:
    """The mean paths over the surface for a user at each place, ``[place, element, antenna]``."""
    surface, steps = data.surface, (torch.arange(PLACES_PER_SIDE) + 0.5) / PLACES_PER_SIDE
    fractions = torch.cartesian_prod(steps, steps)
    (x_low, x_high), (y_low, y_high) = surface.users_x_m, surface.users_y_m
    x = x_low + (x_high - x_low) * fractions[:, 0]
    y = y_low + (y_high - y_low) * fractions[:, 1]
    places = torch.stack([x, y, torch.full_like(x, surface.users_z_m)], -1)
    unscattered = replace(surface, rician_factor=1e12)
    paths = unscattered.draw_paths(Draws((0,), [0]), places[None], 8, SNR_DB)
    share = surface.rician_factor / (1 + surface.rician_factor)
    return share * paths[0, :-1].transpose(0, 1)


def posterior_mean(data: SurfaceData, means: Tensor, seen: Observation) -> Tensor:
    """The paths ``[sample, path, user, antenna]``."""
    operator = data.operator
    patterns, received = operator.matrix[:, :-1], operator.received(seen.srs)
    direct_power = operator.covariance[-1, -1].real.float()
    share = data.surface.rician_factor / (1 + data.surface.rician_factor)
    scattered_power = means.abs().square().mean() * (1 / share**2 - 1)
    noise = seen.noise_power * torch.eye(len(patterns))
    precision = (direct_power + scattered_power * patterns @ patterns.mH + noise).inverse()

    expected = patterns @ means  # [place, pattern, antenna]
    whitened = (precision @ expected).conj()
    matches = torch.einsum("slka,pla->skp", received, whitened).real
    weights = (2 * matches - (expected * whitened).sum((1, 2)).real).softmax(-1)
    reflected = torch.einsum("skp,pna->snka", weights.to(means), means)
    rest = received - torch.einsum("ln,snka->slka", patterns, reflected)
    direct = direct_power * torch.einsum("l,slka->ska", precision.sum(0), rest)
    return torch.cat([reflected, direct[:, None]], 1)


def rates_on_the_test_set(pilots: int, seed: int) -> Tensor:
    data = SurfaceData(sounding=SurfacePatterns(pilots, seed), batch_size=200)
    means, rates = lines_of_sight(data), []
    for batch in data.fixed_set(Split.TEST):
        seen = replace(batch.observation, srs=posterior_mean(data, means, batch.observation))
        channel, precoder = AlternatingPrecoder(5).decide(seen).in_effect(batch.truth.channel)
        rates.append(sum_rate(channel, precoder, seen.downlink_noise_power))
    return torch.cat(rates)


if __name__ == "__main__":
    table = Table("surface-patterns", ["pilots", "seed", "sum_rate", "stderr"])
    for pilots, seed in CASES:
        if not table.rows(pilots=pilots, seed=seed):
            rates = rates_on_the_test_set(pilots, seed)
            mean, stderr = float(rates.mean()), float(rates.std() / len(rates) ** 0.5)
            table.add(pilots=pilots, seed=seed, sum_rate=mean, stderr=stderr)
