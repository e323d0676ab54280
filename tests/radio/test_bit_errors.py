"""The bit error rate against the textbook's formulas, and against sending and deciding symbols."""

import math

import pytest
import torch

from pagnn_lightning import InputError
from pagnn_lightning.data import PrecodingData, Rayleigh
from pagnn_lightning.policies import PerfectRZFBound
from pagnn_lightning.radio import bit_error_rate
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import quiet_trainer

ONE = torch.ones(1, 1, dtype=torch.cdouble)


def tail(x):
    return math.erfc(x / math.sqrt(2)) / 2


@pytest.mark.parametrize("snr", [0.1, 10, 300])
def test_without_interference_it_is_the_closed_form(snr):
    assert bit_error_rate(ONE, 1j * ONE, 1 / snr, 4) == pytest.approx(tail(snr**0.5), abs=0)
    x = (snr / 5) ** 0.5
    sixteen = (3 * tail(x) + 2 * tail(3 * x) - tail(5 * x)) / 4
    assert bit_error_rate(ONE, ONE, 1 / snr, 16) == pytest.approx(sixteen, rel=1e-9, abs=0)


def simulated(channel, precoder, noise_power, order, user_antennas, symbols=100_000):
    levels, streams = math.isqrt(order), precoder.shape[1]
    amplitudes = torch.arange(1 - levels, levels, 2).double()
    amplitudes /= (2 * amplitudes.square().mean()).sqrt()
    sent = torch.randint(levels, (streams, symbols, 2))
    gains = channel.mH @ precoder
    received = gains @ torch.view_as_complex(amplitudes[sent])
    received += noise_power**0.5 * torch.randn_like(received)
    rates = []
    for stream in range(streams):
        user = stream // (streams * user_antennas // channel.shape[1])
        ports = slice(user * user_antennas, (user + 1) * user_antennas)
        own = gains[ports]
        combiner = (own @ own.mH + noise_power * torch.eye(user_antennas)).inverse() @ own[
            :, stream
        ]
        equalised = combiner.conj() @ received[ports] / (combiner.conj() @ own[:, stream])
        decided = (torch.view_as_real(equalised)[..., None] - amplitudes).abs().argmin(-1)
        wrong = (decided ^ decided >> 1) ^ (sent[stream] ^ sent[stream] >> 1)
        bits = torch.stack([wrong >> bit & 1 for bit in range(levels.bit_length() - 1)])
        rates.append(bits.double().mean())
    return torch.stack(rates)


@pytest.mark.parametrize(("user_antennas", "streams"), [(1, 1), (2, 2), (3, 2)])
@pytest.mark.parametrize("order", [4, 16, 256])
def test_with_interference_it_is_that_of_a_simulated_link(order, user_antennas, streams):
    channel = torch.randn(8, 2 * user_antennas, dtype=torch.cdouble)
    precoder = channel.unflatten(1, (2, -1))[..., :streams].flatten(1)
    precoder = precoder / precoder.norm()
    ours = bit_error_rate(channel, precoder, 0.3, order, user_antennas, symbols=4096)
    expected = simulated(channel, precoder, 0.3, order, user_antennas)
    torch.testing.assert_close(ours, expected, rtol=0.05, atol=5e-4)


@pytest.mark.parametrize("order", [4, 64, 1024])
def test_a_stream_with_no_power_is_guessed_and_no_random_number_is_used_up(order):
    state = torch.get_rng_state()
    precoder = torch.tensor([[1, 0], [0, 0]], dtype=torch.cfloat)
    assert bit_error_rate(torch.ones_like(precoder), precoder, 0.1, order)[1] == pytest.approx(0.5)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("band", [{}, {"subcarriers": 2}])
def test_a_test_gives_the_rate_of_qpsk_in_rayleigh_fading(band):
    link = {"source": Rayleigh(), "antennas": 1, "users": 1, "downlink_snr_db": 10, **band}
    task = PrecodingTask(PerfectRZFBound())
    (scores,) = quiet_trainer().test(task, PrecodingData(qam_order=4, **link), verbose=False)
    expected, stderr = (1 - math.sqrt(5 / 6)) / 2, scores["test/bit_error_rate_stderr"]
    assert scores["test/bit_error_rate"] == pytest.approx(expected, abs=3 * stderr)
    assert stderr < 0.05 * expected
    (plain,) = quiet_trainer().test(task, PrecodingData(test_samples=2, **link), verbose=False)
    assert "test/bit_error_rate" not in plain


def test_a_constellation_that_is_not_square_is_refused():
    with pytest.raises(InputError, match="qam_order must be one of 4, 16"):
        PrecodingData(qam_order=32)
