"""Link adaptation, and its abstraction against real decoding."""

import pytest
import torch

from pagnn_lightning import load
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.radio.measures import sinr
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies.jobs import job_for
from pagnn_lightning.tasks.channels import throughput
from tests.helpers import runs
from tests.links import LINK

pytest.importorskip("sionna")


def scores(reported, actual):
    outcome, metrics = throughput.deliveries(reported, actual), []
    for metric in (throughput.Throughput(), throughput.BlockErrorRate()):
        metric.update(*outcome)
        metrics.append(float(metric.compute()[0]))
    return metrics


def test_fresh_feedback_nears_capacity_and_stale_feedback_costs_bits_but_keeps_the_target():
    actual = 10 ** (2 * torch.rand(100, 1, 2))
    capacity = float((1 + actual).log2().sum(-1).mean())
    fresh, errors = scores(actual, actual)
    assert 0.7 * capacity < fresh < capacity
    assert errors <= 0.1
    stale, errors = scores(actual * 10 ** (0.4 * torch.randn_like(actual)), actual)
    assert stale < 0.8 * fresh
    assert 0.07 < errors <= 0.1


def test_a_user_below_the_tables_delivers_nothing():
    good, none = torch.full((2, 1, 1), 10.0), torch.full((2, 1, 1), 0.01)
    assert scores(1000 * good, none) == [0, 1]  # No back-off holds its block back.
    assert scores(good, none) == [0, 0]  # One does.
    assert scores(0 * none, good) == [0, 0]  # It is sent no block.


@pytest.mark.parametrize(("sinr_db", "code_rate"), [(-5, 120 / 1024), (-2.5, 193 / 1024)])
def test_weak_users_get_the_rates_of_the_two_lowest_schemes(sinr_db, code_rate):
    """TS 38.214, table 5.1.3.1-2: QPSK at these rates, less the rounding of a block's size."""
    ratio = torch.full((2, 1, 1), 10 ** (sinr_db / 10))
    bits, errors = scores(ratio, ratio)
    assert bits == pytest.approx(2 * code_rate, rel=0.12)
    assert errors <= 0.1


def test_users_that_the_precoder_drops_cost_the_others_nothing():
    reported, before = 10 ** (2 * torch.rand(50, 1, 4)), torch.ones(50, 1, 1, 4, dtype=torch.cfloat)
    now = before * torch.tensor([0, 1, 1, 1])
    actual = reported * torch.tensor([0, 1, 1, 1])
    others = scores(reported[..., 1:], actual[..., 1:])
    assert scores(throughput.expected_sinr(reported, before, now), actual) == pytest.approx(others)
    assert throughput.expected_sinr(reported, now, before).equal(reported)  # A rise is not trusted.


def test_users_at_the_end_of_the_tables_do_not_drive_the_back_off_up():
    actual = torch.tensor([0.3, 100.0]).expand(4, 1, 2)
    alone, _ = scores(actual[..., 1:], actual[..., 1:])
    bits, errors = scores(actual * torch.tensor([1.1, 1]), actual)
    assert bits > 0.9 * alone
    assert errors <= 0.1


def test_the_feedback_is_of_the_same_users_one_frame_earlier():
    data = PrecodingData(link_adaptation=True, test_samples=200, uplink_snr_db=100, speed_kmh=10)
    batch = next(iter(data.test_dataloader()))
    longer = PrecodingData(subframes=6, test_samples=200, uplink_snr_db=100, speed_kmh=10)
    whole = next(iter(longer.test_dataloader()))
    count, srs = len(whole.truth.channel), whole.observation.srs
    pairs = [
        (batch.earlier.observation.srs, srs[..., :2]),
        (batch.earlier.truth.channel, srs[..., 3]),
        (batch.observation.srs, srs[..., 4:]),
        (batch.truth.channel, whole.truth.channel),
    ]
    for ours, expected in pairs:
        torch.testing.assert_close(ours[:count], expected, atol=1e-3, rtol=0)
    assert next(iter(data.val_dataloader())).earlier is None


def test_a_test_reports_the_delivered_bits(pagnn):
    flags = ["--data.link_adaptation=true", "--data.test_samples=12", "--data.subcarriers=24"]
    for config in ("rzf-outdated", "robust-perfect"):
        assert "test/throughput" in pagnn("test", f"--config=precoding/{config}", *flags).out
    outdated, perfect = (run.data.metrics for run in runs()[1])
    assert 0 < outdated["test/throughput"] < perfect["test/throughput"] < perfect["test/sum_rate"]


@pytest.mark.slow
@torch.no_grad()
def test_the_abstraction_agrees_with_ldpc_decoding_of_our_precoders_streams():
    """All users' real symbols interfere. Each receiver knows its own gain and its disturbance."""
    from sionna.phy import mapping, nr

    data = PrecodingData(**LINK, users=4, subcarrier_group=4, test_samples=5)
    batch = next(iter(data.test_dataloader()))
    precoder = load("adaptive", "precoding", wideband=True).decide(batch.observation)
    channel, precoder = batch.truth.channel.movedim(-1, 1), precoder.movedim(-1, 1)
    ratios, gains = sinr(channel, precoder, 0.1), channel.mH @ precoder
    every = torch.arange(28, dtype=torch.int32)[:, None, None].expand(-1, 5, 4)
    fastest = (throughput.transmit(every, ratios)[1] < 0.5).sum(0) - 1

    outcomes, elements = [], throughput.SYMBOLS * 48
    for step in (-2, -1, 1):  # Both sides of the edge, which is right only to within a scheme.
        schemes = (fastest + step).clamp(1, 27).int()
        sizes, errors = (part[0] for part in throughput.transmit(schemes[None], ratios))
        for sample in range(5):
            orders, rates = nr.utils.decode_mcs_index(schemes[sample], 2, is_pusch=False)
            blocks = []
            for order, code_rate, size in zip(orders.tolist(), rates, sizes[sample], strict=True):
                encoder = nr.TBEncoder(int(size), order * elements, float(code_rate), order)
                bits = torch.randint(2, (1, encoder.k)).float()
                blocks.append((encoder, bits, mapping.Mapper("qam", order)(encoder(bits))))
            sent = torch.cat([symbols for *_, symbols in blocks]).view(4, -1, 48)
            heard = torch.einsum("fkj,jtf->ktf", gains[sample], sent)
            heard += 0.1**0.5 * torch.randn_like(heard)
            for user, (encoder, bits, _) in enumerate(blocks):
                even = (heard[user] / gains[sample, :, user, user]).reshape(1, -1)
                noise = (1 / ratios[sample, :, user]).repeat(throughput.SYMBOLS)[None]
                soft = mapping.Demapper("app", "qam", int(orders[user]))(even, noise)
                is_lost = not torch.equal(nr.TBDecoder(encoder)(soft)[0], bits)
                outcomes.append((float(errors[sample, user]), is_lost))

    expected, is_lost = torch.tensor(outcomes).T
    assert 0.2 < is_lost.mean() < 0.6
    assert ((expected > 0.5) == is_lost).float().mean() >= 0.85
    assert float(expected.mean()) == pytest.approx(float(is_lost.mean()), abs=0.1)


def test_a_correction_of_the_throughput_redoes_only_the_runs_that_have_it(monkeypatch):
    def fingerprints():
        runs = (
            ["--config=precoding/rzf-outdated", f"--data.link_adaptation={on}"]
            for on in (True, False)
        )
        return [job_for(flags, parse_run, False, None).fingerprint for flags in runs]

    with_score, without = fingerprints()
    monkeypatch.setattr(
        "pagnn_lightning.tasks.channels.throughput.Throughput.revision", 1, raising=False
    )
    assert fingerprints()[0] != with_score
    assert fingerprints()[1] == without
