"""Each method's symmetries, and the sizes that it can move between."""

import inspect
import re
from dataclasses import dataclass, field, replace

import pytest
import torch

from pagnn_lightning import InputError, policies
from pagnn_lightning.policies.adaptive import estimator
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.radio.measures import normalize_power, power
from tests.helpers import draw, equivariance_error, mismatch, randomized

SIZES = {"antennas": 6, "users": 4, "subframes": 2}


@dataclass
class Claim:
    name: str
    equivariant_to: str
    tied_to: str = ""
    arguments: dict = field(default_factory=dict)

    def build(self, array="ula"):
        kind = getattr(policies, self.name)
        sizes = SIZES | {"array_axes": 1 if array == "ula" else 2}
        wanted = inspect.signature(kind).parameters
        policy = kind(**{k: v for k, v in sizes.items() if k in wanted}, **self.arguments)
        if getattr(policy, "learns_by", None) == "fit":
            batch = draw("estimation", 40, array=array, **SIZES)
            policy.fit(batch.truth.channel, batch.observation.array)
        return randomized(policy).eval()


CLAIMS = [
    Claim("LSEstimator", "users antennas"),
    Claim("LMMSEEstimator", "users"),
    Claim("SampleLMMSEEstimator", "users antennas"),
    Claim("OMPEstimator", "users"),
    Claim("GMMEstimator", "users", "antennas", {"components": 2, "max_iterations": 200}),
    Claim("PAGNNEstimator", "users", "subframes"),
    Claim("PAGNNEstimator", "users", "subframes", {"domain": "spatial"}),
    Claim("PAGNNEstimator", "users", "subframes", {"batch_norm": False, "skip": True}),
    Claim("VanillaGNNEstimator", "users antennas", "subframes"),
    Claim("VanillaGNNEstimator", "users", "subframes", {"domain": "angular"}),
    Claim("VanillaGNNEstimator", "users", "subframes", {"input_positions": True}),
    Claim("AttentionCNNEstimator", "users", "subframes"),
    Claim("AttentionCNNEstimator", "users", "subframes", {"domain": "angular"}),
    Claim("DualCNNEstimator", "users", "subframes"),
    Claim("DualCNNEstimator", "users", "subframes", {"batch_norm": False, "skip": False}),
    Claim("TransformerEstimator", "users", "subframes"),
    Claim("TransformerEstimator", "users", "subframes", {"domain": "angular"}),
    Claim("TransformerEstimator", "users antennas", "subframes", {"positional_encoding": False}),
    Claim("ComplexPAGNNEstimator", "users", "subframes"),
    Claim("AdaptiveEstimator", "users"),
    Claim("WienerPredictor", "users"),
    Claim("AdaptivePredictor", "users"),
    Claim("RZFPrecoder", "users antennas"),
    Claim("WMMSEPrecoder", "users antennas"),
    Claim("OutdatedWMMSEPrecoder", "users"),
    Claim("WienerPrecoder", "users"),
    Claim("PAGNNPrecoder", "users", "subframes"),
    Claim("PAGNNPrecoder", "users", "subframes", {"lag_window": 3}),
    Claim("PAGNNPrecoder", "users", "subframes", {"domain": "angular"}),
    Claim("GNN2DPrecoder", "users antennas", "subframes"),
    Claim("GNN2DPrecoder", "users", "subframes", {"input_positions": True}),
    Claim("GNN1D2DPrecoder", "users", "antennas subframes", {"user_width": 16}),
    Claim("TransformerPrecoder", "", "users subframes"),
    Claim("ComplexPAGNNPrecoder", "users", "subframes", {"user_layers": 2}),
    Claim("AdaptivePrecoder", "users"),
]
NETWORKS = [claim for claim in CLAIMS if re.match("Adaptive|.*(GNN|CNN|Transformer)", claim.name)]


def name_of(claim):
    return "-".join([claim.name, *map(str, claim.arguments.values())])


def test_every_deployable_policy_makes_a_claim():
    exported = [getattr(policies, name) for name in policies.__all__]
    methods = [kind for kind in exported if inspect.isclass(kind) and hasattr(kind, "method")]
    # Those for a band, a surface or a cell-free network have tests of their own.
    narrowband = (kind for kind in methods if not (kind.is_wideband or kind.link))
    deployable = {kind.__name__ for kind in narrowband if "true_channel" not in kind.uses}
    assert deployable - {"Estimator", "Precoder"} == {claim.name for claim in CLAIMS}


@pytest.mark.parametrize("array", ["ula", "upa"])
@pytest.mark.parametrize("claim", CLAIMS, ids=name_of)
@torch.no_grad()
def test_symmetries_and_sizes(claim, array):
    policy = claim.build(array)
    seen = draw("precoding", array=array, **SIZES).observation
    for axis, name in ((1, "antennas"), (2, "users")):
        error = equivariance_error(policy, seen, axis)
        assert error < 1e-4 if name in claim.equivariant_to else error > 1e-3, name

    for name, size in (("antennas", 8), ("users", 3), ("subframes", 1)):
        other = draw("precoding", array=array, **SIZES | {name: size}).observation
        if name in claim.tied_to:
            with pytest.raises(InputError, match=f"{name} = {SIZES[name]} .* {name} = {size}"):
                policy.decide(other)
        elif isinstance(policy, Estimator):
            assert policy.decide(other).isfinite().all()
        else:
            torch.testing.assert_close(power(policy(other)).sum((1, 2)), torch.ones(3))


@pytest.mark.parametrize("name", ["AdaptiveEstimator", "AdaptivePrecoder"])
@pytest.mark.parametrize("array", ["ula", "upa"])
@torch.no_grad()
def test_adaptive_models_follow_each_users_phase(name, array):
    policy = Claim(name, "users").build(array)
    seen = draw("precoding", array=array, **SIZES).observation
    phases = torch.exp(1j * torch.tensor([0.3, 2.0, -1.0, 3.0]))
    turned = policy(replace(seen, srs=seen.srs * phases[:, None]))
    assert mismatch(turned, (policy(seen).movedim(2, -1) * phases).movedim(-1, 2)) < 2e-3


@pytest.mark.parametrize("claim", [c for c in CLAIMS if c.name != "GMMEstimator"], ids=name_of)
def test_networks_train_under_mixed_precision(claim):
    policy = claim.build().train()
    seen = draw("precoding", **SIZES).observation
    with torch.autocast("cpu", torch.bfloat16):
        decision = policy.decide(seen)
        stated = policy.posterior(seen).error_variance if "AdaptiveE" in claim.name else 0
    assert decision.dtype == torch.complex64
    if policy.is_trainable:
        (decision.real + stated).sum().backward()
        assert all(weight.grad.isfinite().all() for weight in policy.parameters())


@pytest.mark.parametrize("claim", NETWORKS, ids=name_of)
def test_every_weight_moves_the_output(claim):
    policy = claim.build().train()
    seen = draw("precoding", **SIZES).observation
    stated = policy.posterior(seen).error_variance if "AdaptiveE" in claim.name else 0
    output = torch.view_as_real(policy.decide(seen) + stated)
    (output * torch.randn_like(output)).sum().backward()
    assert not [name for name, w in policy.named_parameters() if w.grad.abs().max() < 1e-7]


@pytest.mark.parametrize(
    "claim", [c for c in NETWORKS if not re.match("Adaptive|Dual|Complex", c.name)], ids=name_of
)
@torch.no_grad()
def test_with_a_skip_a_silent_network_passes_the_srs_on(claim):
    seen = draw("precoding", **SIZES).observation
    plain = replace(claim, arguments=claim.arguments | {"skip": False}).build()
    skipping = replace(claim, arguments=claim.arguments | {"skip": True}).build()
    for weight in (*plain.parameters(), *skipping.parameters()):
        weight.zero_()
    is_estimator = isinstance(plain, Estimator)
    expected = seen.srs if is_estimator else normalize_power(seen.srs[..., -1])
    torch.testing.assert_close(skipping(seen), expected)
    assert not plain(seen).any()
    assert skipping.method == f"{plain.method}-skip"


@pytest.mark.parametrize(
    "name", ["PAGNNEstimator", "VanillaGNNEstimator", "AttentionCNNEstimator", "DualCNNEstimator"]
)
@pytest.mark.parametrize("batch_norm", [True, False])
@torch.no_grad()
def test_only_batch_norm_ties_a_training_sample_to_the_others(name, batch_norm):
    policy = Claim(name, "", arguments={"batch_norm": batch_norm}).build().train()
    seen = draw("precoding", **SIZES).observation
    alone = policy(replace(seen, srs=seen.srs[:1]))
    assert (mismatch(alone, policy(seen)[:1]) > 1e-3) == batch_norm


@pytest.mark.parametrize("array", ["ula", "upa"])
@pytest.mark.parametrize(
    "claim", [c for c in CLAIMS if c.name[:3] not in "GMM OMP Sam"], ids=name_of
)
def test_no_policy_leaves_a_tensor_on_the_cpu(claim, array, monkeypatch):
    """The meta device stands in for a GPU. It has no values for a solver to stop on."""
    monkeypatch.setattr(estimator, "solve_spectrum", lambda spectrum, srs, grid: srs)
    monkeypatch.setattr(torch.Tensor, "__float__", lambda _: 0.1)
    batch = draw("precoding", array=array, **SIZES).to(torch.device("meta"))
    policy = claim.build(array).to("meta")
    policy.iterations = 1
    assert policy.decide(batch.observation).is_meta


def test_a_ula_model_refuses_a_upa():
    seen = draw("estimation", array="upa", **SIZES).observation
    with pytest.raises(InputError, match="built for a ULA and can't serve a UPA"):
        Claim("DualCNNEstimator", "").build()(seen)
