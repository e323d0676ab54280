"""A plotted beam points where the array's geometry says."""

import math

import numpy as np
import pytest
import torch

import pagnn_lightning
from pagnn_lightning import InputError, plot_beams
from pagnn_lightning.radio.array_specs import make_array


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def steering(array, azimuths_deg, elevation_deg=0.0):
    azimuths = torch.tensor(azimuths_deg).deg2rad()
    return array.steering(azimuths, torch.full_like(azimuths, math.radians(elevation_deg))).T


def test_an_even_beam_has_the_array_factor():
    ((azimuth, gain_db),) = curves(plot_beams(np.ones((8, 1)) / 8**0.5, spacing_wavelengths=0.7))
    turns = 0.7 * np.sin(np.radians(azimuth))
    expected = 8 * (np.sinc(8 * turns) / np.sinc(turns)) ** 2
    np.testing.assert_allclose(10 ** (gain_db / 10), expected, atol=1e-9)


@pytest.mark.parametrize("convention", ["hermitian", "transpose"])
def test_rzf_has_a_peak_at_each_user_and_a_null_at_the_other(convention):
    channel = steering(make_array("ula", 16), [-30.0, 20.0])
    precoder = pagnn_lightning.precode(channel[None], 1e-6, 40, "rzf", convention=convention)[0]
    first, second = curves(plot_beams(precoder, convention=convention))
    for (azimuth, gain_db), own, other in ((first, -30, 20), (second, 20, -30)):
        assert azimuth[gain_db.argmax()] == pytest.approx(own, abs=0.5)
        assert gain_db[abs(azimuth - other).argmin()] < gain_db.max() - 50


def test_a_panel_adds_its_polarisations_and_a_band_is_averaged(tmp_path):
    beam = steering(make_array("upa:4x4", 16), [40.0], elevation_deg=-15)
    precoder = torch.cat([beam, -beam])[..., None] * torch.tensor([1, 1j, -1]) / 32**0.5
    figure = plot_beams(precoder, "upa:4x4x2", elevation_deg=-15)
    ((azimuth, gain_db),) = curves(figure)
    assert azimuth[gain_db.argmax()] == pytest.approx(40)
    assert gain_db.max() == pytest.approx(10 * math.log10(16), abs=1e-4)
    figure.savefig(tmp_path / "beams.pdf")
    assert (tmp_path / "beams.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("precoder", "options", "cause"),
    [
        (np.ones((5, 8, 2)) / 4, {}, "5 samples"),
        (np.ones(8), {}, "one sample's precoder"),
        (np.zeros((8, 2)), {}, "not zero"),
        (np.ones((8, 2)), {"array": "unknown"}, "positions"),
        (np.ones((8, 2)), {"array": make_array("ula", 4)}, "4 antennas"),
    ],
)
def test_what_has_no_pattern_is_refused(precoder, options, cause):
    with pytest.raises(InputError, match=cause):
        plot_beams(precoder, **options)
