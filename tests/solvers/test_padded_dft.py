import pytest
import torch

from pagnn_lightning.radio.angular import crop, grid_axes
from pagnn_lightning.solvers.padded_dft import cropped_idft, padded_dft


@pytest.mark.parametrize("grid", [(5,), (1, 7), (8, 6), (16, 1), (17, 3)], ids=str)
def test_both_ways_are_those_of_the_fft(grid):
    axes, bins = grid_axes(grid), tuple(2 * size for size in grid)
    values, spectra = (torch.randn(3, 2, *shape, dtype=torch.cdouble) for shape in (grid, bins))
    torch.testing.assert_close(padded_dft(values, bins), torch.fft.fftn(values, bins, axes))
    expected = crop(torch.fft.ifftn(spectra, dim=axes), grid)
    torch.testing.assert_close(cropped_idft(spectra, grid), expected)
