import pytest
import torch

from pagnn_lightning.solvers.toeplitz_products import OnBeams, OnEntries, products_on


@pytest.mark.parametrize(
    ("grid", "kind"),
    [((1, 6), OnBeams), ((5, 1), OnBeams), ((8, 7), OnBeams), ((33, 2), OnEntries)],
    ids=str,
)
def test_a_product_is_that_of_padded_ffts_in_either_basis(grid, kind):
    bins = [2 * size for size in grid]
    values, gains = torch.randn(3, *grid, dtype=torch.cdouble), torch.rand(3, *bins).double()
    expected = torch.fft.ifft2(torch.fft.fft2(values, bins) * gains)[:, : grid[0], : grid[1]]
    products = products_on(grid, None, values)
    assert isinstance(products, kind)
    in_basis = products.apply(products.gains(gains), products.to_basis(values))
    torch.testing.assert_close(products.from_basis(in_basis), expected)
