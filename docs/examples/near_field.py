import torch

from pagnn_lightning.data import ChannelSource, SalehValenzuela, Truth
from pagnn_lightning.policies import Embedding

NEAREST = 30  # In wavelengths. A ULA of 64 antennas has its near field out to 2,000.


def waves(array, sine, nearness):
    """Spherical waves to second order, `[..., antenna]`. A nearness of 0 gives a plane wave."""
    across = array.positions()[:, 1].to(sine)
    across = across - across.mean()
    turns = sine[..., None] * across - nearness[..., None] * across**2 / (2 * NEAREST)
    return torch.exp(2j * torch.pi * turns)


class NearField(Embedding):
    per_antenna = 8

    def steering(self, array, count):
        sines, rings = torch.arange(count // 8) * 16 / count - 1, torch.linspace(0, 1, 8)
        return waves(array, *torch.cartesian_prod(rings, sines).T.flip(0))


class NearUsers(ChannelSource):
    def draw(self, draws, split, setting):
        sine, nearness = draws.uniform(2, setting.users, 3).unbind(1)  # Three paths a user.
        paths = waves(setting.array, 2 * sine - 1, nearness * (1 - (2 * sine - 1) ** 2))
        channel = (draws.complex_normal(setting.users, 3, 1) * paths).sum(2).mT / 3**0.5
        return Truth(channel[..., None])

    def covariance(self, array):
        return SalehValenzuela().covariance(array)
