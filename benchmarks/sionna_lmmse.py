"""Sionna's LMMSE channel estimator as a policy, to score and to time ours against."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import import_extra
from pagnn_lightning.policies import Estimator, Observation
from pagnn_lightning.radio import AntennaArray, Axis, Band


class SionnaLMMSE(Estimator):
    """It filters along the subcarriers and then along the antennas, with the cell's covariances.

    All users must sound the same subcarriers. Its ``order`` may leave out the antennas.
    """

    method = "sionna-lmmse"
    modelled_axes = (Axis.ANTENNA, Axis.SUBCARRIER)

    def __init__(self, order: str = "f-t-s") -> None:
        super().__init__()
        self.order = order

    def forward(self, observation: Observation) -> Tensor:
        srs, sounded = observation.srs, observation.sounded
        assert sounded is not None
        band = Band(srs.shape[-1], observation.subcarrier_spacing_hz)
        pilots = tuple(sounded[0, 0].tolist())
        estimator = _built(observation.prior, observation.array, band, pilots, self.order)
        estimate, _ = estimator(srs[:, None, :, None], torch.tensor(observation.noise_power))
        return estimate.reshape(srs.shape)


@lru_cache(maxsize=2)
def _built(prior: Any, array: AntennaArray, band: Band, pilots: tuple[bool], order: str) -> Any:
    ofdm = import_extra("sionna.phy.ofdm", "cdl")
    everywhere = torch.ones(1, 1, 1, band.subcarriers, dtype=torch.bool)
    pattern = ofdm.PilotPattern(everywhere, torch.tensor([[pilots]]).to(torch.complex64))
    grid = ofdm.ResourceGrid(1, band.subcarriers, band.subcarrier_spacing_hz, pilot_pattern=pattern)
    covariances = torch.ones(1, 1), prior.frequency_covariance(band), prior.covariance(array)
    return ofdm.LMMSEChannelEstimator(grid, *(c.to(torch.complex64) for c in covariances), order)
