"""A problem with no antennas and a known optimum: estimating x from y = x + n, and its sign."""

from dataclasses import dataclass

import torch
from torch import nn

from pagnn_lightning.data import Batch, SampledData
from pagnn_lightning.policies import Policy
from pagnn_lightning.tasks import Quantity, Task


@dataclass
class Sent:
    values: torch.Tensor


class Noisy(SampledData):
    """x and n are CN(0, 1) and CN(0, noise_power), so the least MSE is σ²/(1 + σ²)."""

    def __init__(self, entries: int = 4, noise_power: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.entries, self.noise_power = entries, noise_power

    def draw(self, draws, split):
        sent = draws.complex_normal(self.entries)
        received = sent + self.noise_power**0.5 * draws.complex_normal(self.entries)
        return Batch(observation={"received": received}, truth=Sent(sent))


class Shrink(nn.Module):
    """`offset` changes what the weight means, and no shape."""

    def __init__(self, offset: float = 0.0, users: int | None = None):
        super().__init__()
        assert users is None  # A Policy would be given FROM_DATA for it.
        self.offset = offset
        self.gain = nn.Linear(1, 1, bias=False)

    def forward(self, observation):
        received = observation["received"]
        scaled = self.gain(torch.view_as_real(received)[..., None])[..., 0]
        estimate = torch.view_as_complex(scaled) + self.offset * received
        return {"estimate": estimate, "is_positive": estimate.real[:, 0] > 0}


class RememberedShrink(Policy):
    def __init__(self, offset: float = 0.0):
        super().__init__()
        self.shrink = Shrink(offset)

    def forward(self, observation):
        return self.shrink(observation)


class Keep(nn.Module):
    def forward(self, observation):
        return {"estimate": observation["received"]}


class Denoising(Task):
    quantities = {"error": Quantity("Squared error")}  # noqa: RUF012

    def scores(self, batch, decision):
        return {"error": (decision["estimate"] - batch.truth.values).abs().square().mean(1)}

    def loss(self, batch):
        return self.scores(batch, self(batch.observation))["error"].mean()
