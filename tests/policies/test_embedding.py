"""A user's own embedding, against the paper's formula."""

import pytest
import torch

from pagnn_lightning import InputError, policies
from pagnn_lightning.deploy.onnx.graph import ExportedPolicy
from pagnn_lightning.policies import Embedding, PositionalAttention
from pagnn_lightning.radio import UniformArray
from pagnn_lightning.radio.directions import direction_grid
from tests.helpers import draw, mismatch, randomized


class PlaneWaves(Embedding):
    def steering(self, array, count):
        return array.steering(*direction_grid(count, is_level=True))


class Chirps(Embedding):
    per_antenna = 3

    def steering(self, array, count):
        return torch.exp(1j * torch.arange(count)[:, None] * torch.arange(array.antennas) ** 2 / 7)


@pytest.mark.parametrize("antennas", [5, 70])
def test_the_papers_waves_as_ones_own_give_the_papers_attention(antennas):
    built_in = randomized(PositionalAttention(3, 0.5, 512))
    own = PositionalAttention(3, 0.5, 512, embedding=PlaneWaves())
    own.load_state_dict(built_in.state_dict())
    edges, array = torch.randn(3, 2, antennas), UniformArray(antennas)
    assert mismatch(own(edges, array), built_in(edges, array)) < 1e-4


@pytest.mark.parametrize("kind", [policies.PAGNNPrecoder, policies.ComplexPAGNNPrecoder])
def test_it_changes_the_network_and_its_export_alike(kind):
    plain, own = (kind(2, 16, 2, embedding=each).eval() for each in (None, Chirps()))
    own.load_state_dict(randomized(plain).state_dict())
    seen = draw("precoding", antennas=6, users=2).observation
    assert mismatch(own.decide(seen), plain.decide(seen)) > 0.05
    real = ExportedPolicy(own, seen)(torch.view_as_real(seen.srs).contiguous())
    assert mismatch(real, torch.view_as_real(own.decide(seen))) < 1e-3


@pytest.mark.parametrize("kind", [policies.WidebandPAGNNEstimator, policies.WidebandPAGNNPrecoder])
def test_a_wideband_network_keeps_its_window_for_the_subcarriers(kind):
    domain = {"domain": "spatial"} if kind.task == "estimation" else {}
    policy = kind(1, lag_window=4, embedding=Chirps(), **domain)
    found = {
        ("over_subcarriers" in name, part.lag_window, part.embedding is None)
        for name, part in policy.named_modules()
        if isinstance(part, PositionalAttention)
    }
    assert found == {(True, 4, True), (False, None, False)}


def test_what_it_cannot_go_with_is_refused():
    with pytest.raises(InputError, match="domain: spatial"):
        policies.PAGNNEstimator(1, embedding=Chirps())
    with pytest.raises(InputError, match="lag_window"):
        policies.PAGNNPrecoder(2, lag_window=4, embedding=Chirps())
    with pytest.raises(InputError, match="lag_window"):
        PositionalAttention(2, lag_window=4, embedding=Chirps())
    short = type("Short", (Embedding,), {"steering": lambda self, array, count: torch.ones(2, 2)})
    with pytest.raises(InputError, match=r"Short.steering must return .* \[256, 128\]"):
        policies.ComplexPAGNNEstimator(1, embedding=short())(draw("estimation").observation)
