"""Fewer pilots than antennas: the operator against theory, and what each sounding allows."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.data import EstimationData, PrecodingData, SalehValenzuela, SimulatedRecording
from pagnn_lightning.radio import AnalogCombining, DownlinkPilots, Impairments, Operator, Sounding
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.phases import unit_modulus
from tests.helpers import draw, mismatch


@pytest.mark.parametrize("sounding", [AnalogCombining(6), DownlinkPilots(6)], ids=type)
def test_the_pilots_are_the_operator_on_the_channel_plus_white_noise(sounding):
    batch = draw("estimation", 4000, antennas=16, sounding=sounding, uplink_snr_db=7)
    seen, channel = batch.observation, batch.truth.channel
    assert mismatch(power(seen.operator.matrix).sum(1), torch.ones(6)) < 1e-5
    noise = (seen.operator.received(seen.srs) - seen.operator.apply(channel))[:, :, 0, 0]
    covariance = noise.mT @ noise.conj() / len(noise)
    assert mismatch(covariance, 10**-0.7 * torch.eye(6)) < 0.06


@pytest.mark.parametrize("sounding", [AnalogCombining(6), DownlinkPilots(6)], ids=type)
def test_the_srs_has_the_error_of_the_lmmse_estimate(sounding):
    batch = draw("estimation", 4000, antennas=16, sounding=sounding)
    seen = batch.observation
    matrix, covariance = seen.operator.matrix.cdouble(), seen.prior.covariance(seen.array)
    information = covariance.inverse() + matrix.mH @ matrix / seen.noise_power
    least_error = float(information.inverse().trace().real) / 16
    assert power(seen.srs - batch.truth.channel).mean() == pytest.approx(least_error, rel=0.04)
    assert seen.operator.estimated_power == pytest.approx(1 - least_error, rel=1e-4)


@given(st.integers(1, 12), st.integers(1, 12), st.floats(-20, 40), st.integers(0, 99))
def test_the_back_projection_loses_nothing_of_the_channel(pilots, antennas, snr_db, seed):
    torch.manual_seed(seed)
    matrix = torch.randn(pilots, antennas, dtype=torch.cdouble)
    operator = Operator.of(matrix, torch.eye(antennas), 10 ** (-snr_db / 10))
    received = operator.apply(torch.randn(3, antennas, 2, dtype=torch.cdouble))
    assert mismatch(operator.received(operator.back_project(received)), received) < 1e-6


def test_a_sounding_changes_no_channel_and_no_pilot_depends_on_the_batch():
    plain = draw("precoding", 5)
    few, fewer = (draw("precoding", count, sounding=AnalogCombining(4)) for count in (5, 2))
    assert torch.equal(few.truth.channel, plain.truth.channel)
    torch.testing.assert_close(fewer.observation.srs, few.observation.srs[:2])
    assert plain.observation.operator is None


def test_downlink_pilots_spend_their_power_in_the_sector():
    source = SalehValenzuela(azimuth_range_deg=(-30, 30), angle_spread_deg=0)
    batch = draw("estimation", 2000, antennas=64, source=source, sounding=DownlinkPilots(8))
    received = batch.observation.operator.apply(batch.truth.channel)
    assert power(received).mean() == pytest.approx(2, rel=0.1)  # The sector has half the sines.


@given(st.integers(1, 8), st.integers(0, 99))
def test_a_phase_shifter_takes_the_nearest_of_its_phases(bits, seed):
    torch.manual_seed(seed)
    values = torch.randn(50, dtype=torch.cfloat)
    values[0] = 0
    shifted = unit_modulus(values, bits)
    assert mismatch(shifted ** (2**bits), torch.ones(50)) < 1e-3
    assert (shifted * values.conj())[1:].angle().abs().max() <= math.pi / 2**bits + 1e-5


@pytest.mark.parametrize("bits", [None, 2])
def test_combiners_are_phase_shifters(bits):
    seen = draw("estimation", antennas=16, sounding=AnalogCombining(5), phase_bits=bits).observation
    entries = 4 * seen.operator.matrix
    assert mismatch(entries.abs(), torch.ones(5, 16)) < 1e-5
    assert (mismatch(entries**4, torch.ones(5, 16)) < 1e-4) == (bits == 2)


def test_a_band_is_combined_alike_on_its_sounded_subcarriers():
    link = {"antennas": 8, "users": 2, "subcarriers": 6, "comb": 2, "uplink_snr_db": 80}
    batch = draw("estimation", sounding=AnalogCombining(3), **link)
    seen = batch.observation
    expected = seen.operator.apply(batch.truth.channel) * seen.mask()
    assert mismatch(seen.operator.received(seen.srs), expected) < 1e-3


class Transposed(Sounding):
    def matrix(self, setting, covariance):
        return torch.ones(setting.array.antennas, 2)


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"Transposed.matrix .* \[pilot, 8 antennas\].*\[8, 2\]"):
        draw("estimation", antennas=8, sounding=Transposed())


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"rf_chains": 7}, "from the 8 streams of all users to the 16 antennas"),
        ({"rf_chains": 17}, "from the 8 streams"),
        ({"phase_bits": 2}, "phase_bits needs"),
        ({"rf_chains": 8, "phase_bits": 0}, "phase_bits must be at least 1"),
        ({"sounding": DownlinkPilots(4, 10)}, "--data.subframes 1"),
        ({"sounding": DownlinkPilots(4, 10), "subframes": 1, "subcarriers": 4}, "no subcarriers"),
        (
            {"sounding": AnalogCombining(4), "impairments": Impairments(phase_jump_deg=5)},
            "AnalogCombining combines",
        ),
        ({"sounding": AnalogCombining(4), "source": SimulatedRecording()}, "sounded already"),
    ],
)
def test_a_link_that_cannot_be_is_refused(link, words):
    with pytest.raises(InputError, match=words):
        PrecodingData(**link)


def test_estimation_takes_no_feedback():
    with pytest.raises(InputError, match="no feedback_bits"):
        EstimationData(sounding=DownlinkPilots(4, 10))
