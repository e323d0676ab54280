import torch
from torch import nn

from pagnn_lightning.data import Batch, SampledData
from pagnn_lightning.policies import EdgeGNN, EdgeLayer, MaxAggregation
from pagnn_lightning.tasks import Quantity, Task

NOISE = 0.1


def direct(gains):
    """Each pair's own gain [sample, pair], from [sample, transmitter, receiver]."""
    return gains.diagonal(dim1=1, dim2=2)


def sinr(gains, powers):
    """Of each pair, for powers [sample, start, pair]."""
    signal = powers * direct(gains)[:, None]
    return signal / (powers @ gains - signal + NOISE)


def sum_rate(gains, powers):
    return torch.log2(1 + sinr(gains, powers)).sum(-1)


class Pairs(SampledData):
    def __init__(self, pairs: int = 20, **kwargs):
        super().__init__(**kwargs)
        self.pairs = pairs

    def draw(self, draws, split):
        gains = draws.complex_normal(self.pairs, self.pairs).abs()
        return Batch(observation=gains, truth=gains)


class PowerControl(Task):
    quantities = {"sum_rate": Quantity("Sum rate", "bit/s/Hz", higher_is_better=True)}

    def scores(self, batch, powers):
        return {"sum_rate": sum_rate(batch.truth, powers[:, None])[:, 0]}

    def loss(self, batch):
        powers = self(batch.observation)
        barrier = 0.3 * (1 - self.global_step / self.total_steps) * (powers + 1e-20).log().mean()
        return -self.scores(batch, powers)["sum_rate"].mean() - barrier


class GNN(nn.Module):
    def __init__(self, width: int = 16, layers: int = 6):
        super().__init__()
        axes = {"transmitters": MaxAggregation(), "receivers": MaxAggregation()}
        inputs = [3] + [width] * (layers - 2)
        hidden = [EdgeLayer(size, width, axes, batch_norm=True) for size in inputs]
        self.gnn = EdgeGNN([*hidden, EdgeLayer(width, 1, axes, hidden=False)])

    def forward(self, gains):
        levels = (gains + NOISE).log()
        is_direct = torch.eye(gains.shape[1], device=gains.device).expand_as(gains)
        edges = self.gnn(torch.stack([levels, levels.mT, is_direct], -1))
        return direct(edges[..., 0]).sigmoid()


class FractionalProgramming(nn.Module):
    def __init__(self, starts: int = 1, iterations: int = 100):
        super().__init__()
        self.starts, self.iterations = starts, iterations

    def forward(self, gains):
        seeded = torch.Generator().manual_seed(0)
        powers = torch.rand(1, self.starts, gains.shape[1], generator=seeded).to(gains)
        powers[:, 0] = 1
        for _ in range(self.iterations):
            weight = (1 + sinr(gains, powers)) * direct(gains)[:, None]
            y_squared = weight * powers / (powers @ gains + NOISE) ** 2
            powers = (y_squared * weight / (y_squared @ gains.mT) ** 2).clamp(1e-12, 1)
        best = sum_rate(gains, powers).argmax(1)
        return powers[range(len(gains)), best]
