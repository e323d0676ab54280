"""A surface's channel against its formula, and its statistics against its samples."""

import cmath
import math

import pytest
import torch

from pagnn_lightning import InputError
from pagnn_lightning.data import PrecodingData, SurfaceData
from pagnn_lightning.radio import AnalogCombining, PathLoss, Surface, SurfacePatterns
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.surface import reflected
from tests.helpers import batch_of, mismatch


def test_the_channel_is_its_formula_written_out_in_loops():
    """With only the lines of sight over the surface, whose phases the geometry fixes."""
    surface = Surface(rows=2, columns=3, rician_factor=1e14)
    places = surface.draw_places(Draws((0,), range(1)), users=2)
    paths = surface.draw_paths(Draws((1,), range(1)), places, antennas=4, snr_db=105)
    phases = torch.exp(1j * torch.arange(6.0))[None]
    over_the_surface = reflected(paths, phases) - paths[:, -1].mT

    station = (100, -100, 0)
    expected = torch.zeros(4, 2, dtype=torch.cfloat)
    for user, place in enumerate(places[0].tolist()):
        assert 5 <= place[0] <= 35 and abs(place[1]) <= 35 and place[2] == -20  # noqa: PT018
        near, far = math.hypot(*place), math.hypot(*station)
        loss_db = 30 + 22 * math.log10(near) + 30 + 22 * math.log10(far)
        for antenna in range(4):
            for row in range(2):
                for column in range(3):
                    to_user = (column * place[1] + row * place[2]) / near
                    to_station = (column * station[1] + row * station[2]) / far
                    turns = antenna * station[0] / far - to_station + to_user
                    path = 10 ** ((105 - loss_db) / 20) * cmath.exp(1j * math.pi * turns)
                    expected[antenna, user] += path * phases[0, 3 * row + column]
    assert mismatch(over_the_surface[0], expected) < 1e-3


@pytest.mark.parametrize("random_phases", [False, True])
def test_the_mean_and_the_covariance_are_those_of_the_samples(random_phases):
    surface = Surface(rows=2, columns=3, rician_factor=3, random_phases=random_phases)
    batch = batch_of(SurfaceData(surface=surface, antennas=2), 6000)
    paths, operator = batch.truth.channel, batch.observation.operator
    scales = power(paths).mean((0, 2, 3)).sqrt()
    mean = paths.mean((0, 2), keepdim=True)
    assert ((mean - operator.mean) / scales[:, None, None]).abs().max() < 0.04
    assert (operator.mean.abs().max() == 0) == random_phases
    centred = (paths - mean).movedim(1, 0).flatten(1)
    covariance = centred @ centred.mH / centred.shape[1]
    assert ((covariance - operator.covariance) / scales.outer(scales)).abs().max() < 0.05


def test_the_direct_link_and_the_pilots_noise_have_their_powers():
    surface = Surface(users_x_m=(20, 20), users_y_m=(0, 0), direct_loss=PathLoss(30, 35))
    batch = batch_of(SurfaceData(surface=surface, uplink_power_dbm=25), 2000)
    loss_db = 30 + 35 * math.log10(math.dist((100, -100, 0), (20, 0, -20)))
    paths, seen = batch.truth.channel, batch.observation
    assert power(paths[:, -1]).mean() == pytest.approx(10 ** ((105 - loss_db) / 10), rel=0.03)
    noise = seen.operator.received(seen.srs) - seen.operator.apply(paths)
    assert noise.shape == (2000, 10, 3, 8)  # 30 pilots are ten frames of three.
    assert power(noise).mean() == pytest.approx(10 ** ((105 - 125) / 10) / 3, rel=0.03)


@pytest.mark.parametrize("bits", [None, 1])
def test_a_pattern_turns_the_elements_and_leaves_the_direct_path(bits):
    matrix = SurfaceData(phase_bits=bits).operator.matrix
    assert mismatch(matrix.abs(), torch.ones(10, 101)) < 1e-5
    assert (matrix[:, -1] == 1).all()
    assert (matrix.imag.abs().max() < 1e-5) == (bits == 1)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: SurfaceData(users=4), "multiple of that, but is 30"),
        (lambda: SurfaceData(sounding=AnalogCombining()), "is SurfacePatterns"),
        (lambda: PrecodingData(sounding=SurfacePatterns(8)), "sounding of SurfaceData"),
        (lambda: Surface(rows=40, columns=40), "at most 1,024"),
        (lambda: Surface(users_x_m=(-5, 5)), "x above 0"),
        (lambda: SurfaceData(link="urban"), "EstimationData or PrecodingData"),
    ],
)
def test_a_link_that_cannot_be_is_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()
