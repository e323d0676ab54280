from torch import Tensor, nn
from torch.fft import fft, ifft

from pagnn_lightning.policies import FROM_DATA, Estimator, Observation


class AngleGate(Estimator):
    """Shrinks each DFT bin by a gain that depends on all the bins' magnitudes."""

    def __init__(self, antennas: int = FROM_DATA, width: int = 64) -> None:
        super().__init__()
        self.antennas = antennas
        self.gate = nn.Sequential(
            nn.Linear(antennas, width), nn.ReLU(), nn.Linear(width, antennas), nn.Sigmoid()
        )

    def forward(self, observation: Observation) -> Tensor:
        self.require_size("antennas", self.antennas, observation.array.antennas)
        angles = fft(observation.srs.movedim(1, -1), norm="ortho")  # [sample, user, subframe, bin]
        return ifft(self.gate(angles.abs()) * angles, norm="ortho").movedim(-1, 1)
