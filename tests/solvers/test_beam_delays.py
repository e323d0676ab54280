"""The way to beams and delays, and back."""

import torch

from pagnn_lightning.radio import squared_cosine
from pagnn_lightning.solvers.beam_delays import BeamDelays
from pagnn_lightning.solvers.beams import lines_of
from tests.helpers import mismatch
from tests.links import wideband


def test_the_bins_give_back_the_srs_and_a_flat_spectrum_is_white():
    seen = wideband(array="upa:4x2x2").observation
    view = BeamDelays(seen.srs[:, :, 0, 0], torch.ones(48, dtype=torch.bool), lines_of(seen.array))
    amplitudes = view.amplitudes()[:, 0]
    assert mismatch(view.from_bins(amplitudes), seen.srs[:, :, 0, 0]) < 1e-4
    assert mismatch(view.covariance(torch.ones(amplitudes.shape)), torch.eye(16)) < 1e-5


def test_a_paths_periodogram_gives_a_covariance_along_that_path():
    array = wideband().observation.array
    wave = array.panel.steering(torch.tensor(0.4), torch.tensor(0.3))
    path = torch.cat([wave, 0.5j * wave])
    view = BeamDelays(path[None, :, None].repeat(1, 1, 12), torch.ones(12) > 0, lines_of(array))
    strongest = torch.linalg.eigh(view.covariance(view.amplitudes()[:, 0].abs() ** 2))[1][..., -1]
    assert squared_cosine(path[None], strongest.cfloat()) > 0.98
