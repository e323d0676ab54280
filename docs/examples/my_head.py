import torch

from pagnn_lightning.policies import FROM_DATA, PAGNN, Observation, Precoder
from pagnn_lightning.solvers import rzf


class RZFHead(Precoder):
    def __init__(self, subframes: int = FROM_DATA, width: int = 16) -> None:
        super().__init__()
        self.gnn = PAGNN(inputs=2 * subframes, outputs=width, width=width, layers=3)
        self.to_correction = torch.nn.Linear(width, 2)
        self.to_gain = torch.nn.Linear(width, 1)

    def forward(self, observation: Observation) -> torch.Tensor:
        srs = observation.srs  # [sample, antenna, user, subframe]
        edges = self.gnn(torch.cat([srs.real, srs.imag], -1), observation.array)
        channel = srs[..., -1] + torch.view_as_complex(self.to_correction(edges))
        gains = self.to_gain(edges.mean(1)).sigmoid()  # [sample, user, 1]
        return rzf(channel, observation.downlink_noise_power) * gains.mT
