"""Users with several antennas: their rates against Sionna and theory, and who serves them."""

import numpy as np
import pytest
import torch

from pagnn_lightning import InputError, OutOfRangeWarning, estimate, precode
from pagnn_lightning.data import ChannelFile, PrecodingData, SalehValenzuela, Urban
from pagnn_lightning.policies import (
    ComplexPAGNNPrecoder,
    GreedyRZFPrecoder,
    PAGNNPrecoder,
    PerfectWMMSEBound,
)
from pagnn_lightning.radio import mimo_rates, stream_sinr, user_rates
from pagnn_lightning.radio.measures import power
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import draw, equivariance_error, mismatch, quiet_trainer, randomized

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
SOLVERS = ["wmmse", "group-wmmse", "greedy-rzf", "block-diagonalization"]


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


def solved(channel, model, snr_db=10, **options):
    return precode(channel[..., None], 0, snr_db, model, channel_power=1, **options)


@pytest.mark.parametrize("convention", ["hermitian", "transpose"])
def test_the_receiver_and_the_rate_are_sionnas(convention):
    mimo = pytest.importorskip("sionna.phy.mimo")
    channel = gaussian(5, 8, 3 * 3)
    beams = solved(channel, "wmmse", 20, user_antennas=3, streams=2, convention=convention)
    downlink = (
        channel.mH.resolve_conj() if convention == "hermitian" else channel.mT
    )  # Sionna's y = Hx.
    ours = channel, beams if convention == "hermitian" else beams.conj(), 0.01, 3
    for user in range(3):
        seen = downlink[:, 3 * user : 3 * user + 3] @ beams
        own, others = seen[..., 2 * user : 2 * user + 2], seen.roll(-2 * user, -1)[..., 2:]
        disturbance = others @ others.mH + 0.01 * torch.eye(3)
        _, noise = mimo.lmmse_equalizer(own[..., 0], own, disturbance, precision="double")
        assert mismatch(stream_sinr(*ours)[:, 2 * user : 2 * user + 2], 1 / noise) < 1e-5
        # WMMSE parts a user's streams, so a linear receiver reaches the log-determinant.
        assert mismatch(mimo_rates(*ours)[:, user], (1 + 1 / noise).log2().sum(1)) < 1e-5


def test_one_antenna_is_the_special_case_and_a_deaf_second_changes_nothing():
    channel, beams = gaussian(4, 6, 3), gaussian(4, 6, 3)
    padded = torch.stack([channel, 0 * channel], -1).flatten(2)
    assert mismatch(mimo_rates(padded, beams, 0.3, 2), user_rates(channel, beams, 0.3)) < 1e-9


@pytest.mark.parametrize("model", ["wmmse", "block-diagonalization"])
@pytest.mark.parametrize("snr_db", [-12, 10])
def test_one_user_gets_water_filling(model, snr_db):
    channel, noise = gaussian(6, 8, 4), 10 ** (-snr_db / 10)
    floors = noise / torch.linalg.svdvals(channel).square()
    levels = ((1 + floors.cumsum(1)) / torch.arange(1, 5)).amin(1, keepdim=True)
    capacity = (levels / floors).log2().relu().sum(1)
    beams = solved(channel, model, snr_db, user_antennas=4)
    rate = mimo_rates(channel, beams, noise, 4)[:, 0]
    assert mismatch(rate, capacity) < (2e-3 if model == "wmmse" else 0.05)
    assert (power(beams).sum(1) == 0).any() == (snr_db < 0)


def test_block_diagonalisation_leaves_no_interference_and_wmmse_is_ahead():
    channel = gaussian(10, 8, 6 * 2)
    beams = {name: solved(channel, name, user_antennas=2) for name in SOLVERS}
    rates = {name: mimo_rates(channel, v, 0.1, 2).sum(1).mean() for name, v in beams.items()}
    assert (
        rates["wmmse"]
        > max(rates["greedy-rzf"], rates["block-diagonalization"])
        > 0.85 * rates["wmmse"]
    )
    nulled = solved(channel[..., :6], "block-diagonalization", 60, user_antennas=2)
    gains = power(channel[..., :6].mH @ nulled).view(10, 3, 2, 3, 2).sum((2, 4))
    assert (gains * (1 - torch.eye(3))).max() < 1e-12


@pytest.mark.parametrize("model", ["group-wmmse", "greedy-rzf", "adaptive"])
def test_fairness_serves_the_weak_users_and_each_port_keeps_its_limit(model):
    batch = draw(
        "precoding",
        1,
        antennas=8,
        users=6,
        user_antennas=2,
        subcarriers=48,
        speed_kmh=3,
        uplink_snr_db=20,
    )
    snrs_db, channel = torch.linspace(-5, 20, 6), batch.truth.channel
    noise = power(channel).mean((0, 1, 3)).view(6, 2).mean(1) * 10 ** (-snrs_db / 10)
    options = {"user_antennas": 2, "subcarrier_group": 6}

    def beams(**problem):
        return precode(batch.observation.srs, None, snrs_db, model, **options, **problem)

    greedy, fair = (
        mimo_rates(channel.movedim(-1, 1), v.movedim(-1, 1), noise, 2).mean(1)
        for v in (beams(), beams(objective="proportional-fair"))
    )
    assert greedy.sum() > fair.sum()
    assert fair.min() > max(0.2, 2 * greedy.min())
    assert float(power(beams(constraint="per-antenna")).sum(2).mean(-1).max()) == pytest.approx(
        1 / 8, rel=0.01
    )


def test_a_users_own_snr_does_not_depend_on_its_power_on_the_uplink():
    srs = draw("precoding", 3, users=4).observation.srs
    gains = torch.tensor([1, 10, 0.1, 1])[:, None]
    plain, scaled = (precode(x, 0, [0, 5, 10, 20], "wmmse") for x in (srs, srs * gains))
    assert mismatch(scaled, plain) < 1e-3
    with pytest.raises(InputError, match="each sample or for each user"):
        precode(srs[:, :, :3], 0, [0, 5, 10], "wmmse")
    with pytest.warns(OutOfRangeWarning, match="one downlink SNR"):
        precode(srs, 0.05, [0, 5, 10, 20], "pagnn-complex")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"user_antennas": 3}, "can't hold 3"),
        ({"user_antennas": 2, "streams": 3}, "as many antennas"),
        ({"streams": 2}, "as many antennas"),
        ({"user_antennas": 0}, "at least 1"),
        ({"user_antennas": 2, "streams": 1, "model": "pagnn"}, "as a user"),
        ({"user_antennas": 2, "user_weights": [1] * 8}, r"\[4\]"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        precode(draw("precoding").observation.srs, 0.05, 10, **options)


def test_a_users_antennas_are_correlated_as_jakes_says():
    channel = draw("estimation", 1500, antennas=4, user_antennas=2).truth.channel
    correlation = (channel[:, :, 0] * channel[:, :, 1].conj()).mean()
    assert abs(correlation + 0.304) < 0.05  # J₀(π)


def test_power_control_moves_the_uplink_and_leaves_the_downlink():
    link = {"users": 3, "user_antennas": 2, "gain_spread_db": 30}
    plain, full = (draw("precoding", 4, power_control=share, **link) for share in (0, 1))
    levels = full.observation.own_powers()
    assert (
        levels.max() / levels.min()
        < 3
        < 30
        < plain.observation.own_powers().max() / plain.observation.own_powers().min()
    )
    assert mismatch(full.observation.at_one_noise(full.truth.channel), plain.truth.channel) < 1e-4


def test_each_user_can_have_a_sector_of_its_own():
    rays = draw(
        "precoding", 20, users=2, source=SalehValenzuela(user_sectors=True, angle_spread_deg=0)
    ).truth.rays
    assert rays.azimuth[:, 0].max() <= 0 <= rays.azimuth[:, 1].min()


@pytest.mark.parametrize("network", [PAGNNPrecoder, ComplexPAGNNPrecoder])
def test_a_network_knows_which_antennas_belong_together(network):
    seen = draw("precoding", antennas=4, users=3, user_antennas=2, streams=1).observation
    policy = randomized(network(subframes=2, width=4, user_antennas=2)).eval()
    users = torch.tensor([2, 3, 4, 5, 0, 1])
    with torch.no_grad():
        beams, moved, mixed = (
            policy.decide(seen.rearranged(lambda x, o=o: x[:, :, o]))
            for o in (users.sort()[0], users, [0, 3, 2, 1, 4, 5])
        )
    assert mismatch(moved, beams[:, :, [1, 2, 0]]) < 1e-5 < 1e-3 < mismatch(mixed, beams)
    with pytest.raises(InputError, match="user_antennas = 2"):
        policy.decide(draw("precoding", antennas=4, users=6).observation)


@pytest.mark.parametrize("network", [PAGNNPrecoder, ComplexPAGNNPrecoder])
def test_an_embedding_along_users_ends_their_symmetry(network):
    seen = draw("precoding", antennas=4, users=3).observation
    errors = [
        equivariance_error(
            randomized(network(subframes=2, width=4, embedded_users=n)).eval(), seen, 2
        )
        for n in (0, 3)
    ]
    assert errors[0] < 1e-4 < 1e-2 < errors[1]


@pytest.mark.parametrize("wideband", [False, True])
def test_the_commands_read_a_generators_receive_antennas_as_the_users(pagnn, wideband):
    srs = draw(
        "precoding", 2, users=3, user_antennas=2, subcarriers=24 if wideband else None
    ).observation.srs
    sionna = srs.unflatten(2, (3, 2)).movedim(1, 3).unsqueeze(3).unsqueeze(5)
    np.save("a.npy", sionna)  # batch, rx, rx antenna, tx, tx antenna, path, time
    flags = ["--axes=sample,user,rx,tx,antenna,path,time,subcarrier"] * wideband
    flags += ["--layout=sionna", "--user-antennas=2", "--streams=1", "--noise-power=0.05"]
    assert not pagnn("precode", "a.npy", *flags, "--downlink-snr-db=0,10,20", "--output=v.npy").err
    expected = precode(srs, 0.05, [0, 10, 20], user_antennas=2, streams=1, convention="transpose")
    assert mismatch(torch.from_numpy(np.load("v.npy"))[:, :, 0, 0].transpose(1, 2), expected) < 1e-3
    if not wideband:
        np.save("h.npy", sionna.repeat(20, *[1] * 6) * gaussian(40, *[1] * 6))
        source = ChannelFile("h.npy", layout="sionna", user_antennas=2)
        data = PrecodingData(source=source, subframes=1, downlink_subframe=1)
        assert next(iter(data.test_dataloader())).truth.channel.shape[1:] == (16, 6)


def test_estimates_treat_a_users_antennas_as_users():
    srs = draw("estimation", antennas=16, users=2, user_antennas=2).observation.srs
    assert torch.equal(estimate(srs, 0.1, user_antennas=2), estimate(srs, 0.1))


@pytest.mark.slow
def test_the_cell_has_walkers_unequal_users_and_a_throughput_below_its_rate():
    pytest.importorskip("sionna")
    source = Urban(train_users=8, val_users=8, test_users=96, indoor_share=0.7, path_loss=True)
    link = {
        "source": source,
        "array": "upa:1x4x2",
        "users": 4,
        "user_antennas": 2,
        "subcarriers": 24,
    }
    batch = draw("precoding", 24, **link, uplink_snr_db=100)
    srs = batch.observation.srs
    levels = 10 * power(srs).mean((1, 3, 4)).log10()
    assert abs(levels.median()) < 3 < 10 < levels.std()
    changes = power(srs.diff(dim=3)).mean((1, 3, 4)) / power(srs).mean((1, 3, 4))
    assert float((changes < 0.01).float().mean()) == pytest.approx(0.7, abs=0.15)

    still = {
        "users": 3,
        "user_antennas": 2,
        "speed_kmh": 0,
        "uplink_snr_db": 40,
        "test_samples": 20,
    }
    data = PrecodingData(link_adaptation=True, **still)
    for policy in (PerfectWMMSEBound(), GreedyRZFPrecoder()):
        (scores,) = quiet_trainer().test(PrecodingTask(policy), data, verbose=False)
        assert 0.55 < scores["test/throughput"] / scores["test/sum_rate"] < 0.95
