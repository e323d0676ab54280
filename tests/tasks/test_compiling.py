"""Training through torch.compile. All but the slow tests trace without generating any code."""

from copy import deepcopy
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from torch._inductor import config as inductor_config

from pagnn_lightning import InputError, policies
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.data import Ranges
from pagnn_lightning.radio import AnalogCombining
from pagnn_lightning.runs.identity import Identity
from pagnn_lightning.runs.settings.parser import PagnnCLI
from pagnn_lightning.tasks import EstimationTask, PrecodingTask, Quantity, Task, compiling
from pagnn_lightning.tasks.gradient_check import gradient_error
from tests.helpers import DATA, TINY, assert_same_weights, quiet_trainer, randomized, runs, sampled

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:torch", "ignore::DeprecationWarning:torch"
)

TASKS = {"estimation": EstimationTask, "precoding": PrecodingTask}
SMALL = {"width": 4, "layers": 1}
PAGNN = partial(policies.PAGNNPrecoder, width=4, layers=2)
COMPLEX_PAGNN = partial(policies.ComplexPAGNNPrecoder, **SMALL, user_layers=1)
BAND = {"array": "upa:1x2x2", "subcarriers": 40, "comb": 2, "unused_subcarriers": [3]}
GROUPS = BAND | {"subcarrier_group": 3}
PAGNNS = {
    "precoder": (PAGNN, {}),
    "complex precoder": (COMPLEX_PAGNN, {}),
    "estimator": (partial(policies.PAGNNEstimator, **SMALL), {"antennas": 40}),
    "wideband complex estimator": (partial(policies.WidebandComplexPAGNNEstimator, **SMALL), BAND),
}
OTHERS = {
    "complex estimator": (partial(policies.ComplexPAGNNEstimator, **SMALL), {"antennas": 40}),
    "wideband estimator": (partial(policies.WidebandPAGNNEstimator, **SMALL), BAND),
    "wideband precoder": (partial(policies.WidebandPAGNNPrecoder, **SMALL), GROUPS),
    "wideband complex precoder": (
        partial(policies.WidebandComplexPAGNNPrecoder, **SMALL, user_layers=1),
        GROUPS,
    ),
    "narrowband precoder on a band": (PAGNN, GROUPS),
    "users with antennas": (COMPLEX_PAGNN, {"user_antennas": 2, "user_weights": [1.0, 2.0]}),
    "cnn": (partial(policies.AttentionCNNEstimator, **SMALL), {}),
    "dual cnn": (partial(policies.DualCNNEstimator, **SMALL), {}),
    "vanilla gnn": (partial(policies.VanillaGNNEstimator, **SMALL, input_positions=True), {}),
    "transformer": (partial(policies.TransformerEstimator, **SMALL), {}),
    "gnn-2d": (partial(policies.GNN2DPrecoder, **SMALL), {}),
    "gnn-1d2d": (partial(policies.GNN1D2DPrecoder, **SMALL, user_width=4), {}),
    "transformer precoder": (partial(policies.TransformerPrecoder, **SMALL), {}),
}


@pytest.fixture
def graphs(monkeypatch):
    """Lists the graphs that are compiled. They run on PyTorch's own kernels."""
    found = []

    def backend(graph, inputs):
        found.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return found


class Steps(Callback):
    """Keeps each step's loss and gradient, and leaves the weights as they are."""

    def __init__(self):
        self.losses, self.gradients = [], []

    def on_before_backward(self, trainer, task, loss):
        self.losses.append(loss.detach())

    def on_after_backward(self, trainer, task):
        used = [weight.grad for weight in task.parameters() if weight.grad is not None]
        self.gradients.append(torch.cat([gradient.flatten() for gradient in used]))
        task.zero_grad()


def trained(network, link, compile, steps=3, task=None, **controls):
    """The first step has equal powers, and the others have not."""
    torch.manual_seed(0)
    policy, kept = network(), Steps()
    task = (task or TASKS[policy.task])(policy, compile=compile)
    data = DATA[policy.task](**{"antennas": 4, "users": 2, "batch_size": 3} | link)
    task.fit_to(data)
    randomized(policy)
    quiet_trainer(max_steps=steps, limit_val_batches=0, callbacks=kept, **controls).fit(task, data)
    assert "loss" not in vars(task)
    return torch.stack(kept.losses), torch.stack(kept.gradients)


def assert_as_uncompiled(network, link, **options):
    results = trained(network, link, True, **options), trained(network, link, False, **options)
    for compiled, plain in zip(*results, strict=True):
        assert (compiled - plain).norm() < 1e-4 * plain.norm()


@pytest.mark.parametrize("name", [*PAGNNS, *sampled(OTHERS)])
def test_all_steps_are_one_graph_from_the_srs_to_the_loss(graphs, name):
    assert_as_uncompiled(*(PAGNNS | OTHERS)[name])
    (graph,) = graphs
    inputs = [node.name for node in graph.graph.find_nodes(op="placeholder")]
    assert any(name.endswith("observation_srs") for name in inputs)
    (loss,) = graph.graph.output_node().args[0]
    assert loss.meta["example_value"].shape == ()


def test_mixed_precision_rounds_the_same_steps_as_without_the_compiler(graphs):
    assert_as_uncompiled(COMPLEX_PAGNN, {}, precision="bf16-mixed")
    assert len(graphs) == 1


def test_snrs_and_speeds_that_vary_take_one_more_graph(graphs):
    ranges = Ranges(uplink_snr_db=(0, 20), downlink_snr_db=(0, 20), speed_kmh=(0, 60))
    assert_as_uncompiled(COMPLEX_PAGNN, {"train_ranges": ranges}, steps=6)
    assert len(graphs) == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize("network", [PAGNN, COMPLEX_PAGNN])
def test_counts_of_users_that_vary_take_one_more_graph(graphs, network):
    ranges = Ranges(users=(2, 6), batch_size=(2, 9))
    assert_as_uncompiled(network, {"train_ranges": ranges}, steps=12)
    assert len(graphs) == 2


def test_beyond_a_few_arrays_the_others_run_uncompiled(graphs, monkeypatch):
    monkeypatch.setattr(compiling, "MAX_GRAPHS", 2)
    link = {"train_ranges": Ranges(antennas=(3, 30))}
    with pytest.warns(UserWarning, match="compiled for 2 kinds of batch"):
        assert_as_uncompiled(partial(policies.PAGNNEstimator, **SMALL), link, steps=8)
    assert len(graphs) == 2


class Plain(torch.nn.Module):
    task = "estimation"

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, observation):
        return self.gain * observation.srs


class Branching(Plain):
    def forward(self, observation):
        return super().forward(observation) if self.gain > 0 else observation.srs


class Annealed(Task):
    quantities = {"error": Quantity("Error")}  # noqa: RUF012

    def loss(self, batch):
        error = (self(batch.observation) - batch.truth.channel).abs().mean()
        return (1 - self.global_step / self.total_steps) * error


class OwnStep(Annealed):
    def training_step(self, batch, batch_idx):
        return self(batch.observation).abs().mean()


def test_a_users_module_and_a_loss_that_reads_the_step_compile(graphs):
    assert_as_uncompiled(Plain, {}, task=Annealed, steps=5)
    assert len(graphs) == 2


@pytest.mark.parametrize(
    ("network", "task", "reason"),
    [
        (Branching, Annealed, r"Data-dependent branching \(at .*test_compiling.py"),
        (Plain, OwnStep, "does not call the task's loss"),
        (partial(policies.AdaptiveEstimator, width=4), EstimationTask, ""),
    ],
)
def test_what_can_not_be_compiled_is_refused(graphs, network, task, reason):
    with pytest.raises(InputError, match=f"can't be compiled: .*{reason}.* --model.compile false"):
        trained(network, {}, True, task=task)


def test_a_compiler_that_gets_the_gradient_wrong_is_found_out(monkeypatch):
    def with_half_the_gradient(graph, inputs):
        return lambda *given: [(loss + loss.detach()) / 2 for loss in graph(*given)]

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=with_half_the_gradient))
    monkeypatch.setattr(compiling, "LONG_RUN_STEPS", 1)
    with pytest.raises(InputError, match="gradient is 50% off"):
        trained(PAGNN, {}, True)
    with pytest.warns(UserWarning, match="goes on uncompiled"):
        torch.testing.assert_close(trained(PAGNN, {}, "auto"), trained(PAGNN, {}, False))


def test_comparing_gradients_allows_for_dropout_and_changes_nothing():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(50), torch.nn.Dropout())
    inputs, before = 3 + torch.randn(8, 50), deepcopy(network.state_dict())
    state = torch.get_rng_state()

    def loss():
        return network(inputs).square().mean()

    assert gradient_error(network, loss, loss) == 0
    assert gradient_error(network, lambda: -5 * loss(), loss) > 1
    assert torch.get_rng_state().equal(state)
    torch.testing.assert_close(network.state_dict(), before)


def test_a_mistake_in_the_input_keeps_its_own_error(graphs):
    with pytest.raises(InputError, match=r"^PAGNNPrecoder was built for subframes"):
        trained(PAGNN, {"train_ranges": Ranges(subframes=(3, 3))}, True)


@pytest.mark.parametrize(
    ("network", "link", "steps", "expected"),
    [
        (PAGNN, {}, 3, 1),
        (PAGNN, {}, 2, 0),
        (PAGNN, {"train_ranges": Ranges(users=(2, 4))}, 3, 0),
        (partial(policies.AdaptiveEstimator, width=4), {}, 3, 0),
    ],
)
def test_auto_compiles_only_long_trainings_of_real_networks_on_one_size(
    graphs, monkeypatch, recwarn, network, link, steps, expected
):
    monkeypatch.setattr(compiling, "LONG_RUN_STEPS", 3)
    trained(network, link, "auto", steps)
    assert len(graphs) == expected
    assert not [warning for warning in recwarn if "compiled" in str(warning.message)]


@pytest.mark.slow
@torch.compiler.config.patch(force_disable_caches=True)
@inductor_config.patch({"cpp.cxx": (None, "no-such-compiler")})
def test_without_a_compiler_only_a_training_that_asks_for_one_fails(monkeypatch):
    monkeypatch.setattr(compiling, "LONG_RUN_STEPS", 1)
    network = partial(policies.PAGNNEstimator, **SMALL)
    with pytest.raises(InputError, match=r"needs a C\+\+ compiler"):
        trained(network, {}, True)
    with pytest.warns(UserWarning, match="goes on uncompiled"):
        torch.testing.assert_close(trained(network, {}, "auto"), trained(network, {}, False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["precoder", *sampled([name for name in PAGNNS | OTHERS if name != "precoder"])]
)
def test_the_generated_code_gives_the_same_losses_and_gradients(name):
    assert_as_uncompiled(*(PAGNNS | OTHERS)[name])


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_compiled_run_resumes_exactly_and_may_go_on_uncompiled(pagnn, graphs):
    saving = ["--trainer.callbacks=ModelCheckpoint", "--trainer.callbacks.every_n_train_steps=2"]
    saving += ["--trainer.callbacks.save_top_k=-1", "--trainer.callbacks.filename=at-{step}"]
    small = ["--config=precoding/pagnn", *TINY, "--model.policy.layers=2", *saving]
    pagnn("fit", *small, "--model.compile=true", "--run.dir=whole")
    pagnn(
        "fit",
        "--trust_checkpoint",
        "--ckpt_path=whole/checkpoints/at-step=2.ckpt",
        "--run.dir=resumed",
    )
    assert_same_weights("whole/last.ckpt", "resumed/last.ckpt")
    assert len(graphs) == 2

    pagnn(
        "fit",
        "--trust_checkpoint",
        "--ckpt_path=whole/last.ckpt",
        "--model.compile=false",
        "--trainer.max_steps=5",
    )
    assert (len(graphs), len(runs()[1])) == (2, 2)
    assert read_saved("whole/last.ckpt").weights.keys() == PAGNN(2).state_dict().keys()


def test_compiling_is_no_part_of_a_runs_identity():
    def fingerprint(*flags):
        config = PagnnCLI("fit", ["--config=precoding/pagnn", *flags]).resolved_config()
        return Identity.of(config).fingerprint

    assert fingerprint("--model.compile=true") == fingerprint() != fingerprint("--data.users=2")


def test_an_unknown_choice_is_refused():
    with pytest.raises(InputError, match="true, false or auto"):
        PrecodingTask(PAGNN(), compile="yes")


def test_a_hybrid_array_with_learned_pilots_is_one_graph(graphs):
    link = {"antennas": 8, "sounding": AnalogCombining(3), "rf_chains": 3}
    assert_as_uncompiled(COMPLEX_PAGNN, link, task=partial(PrecodingTask, learn_pilots=True))
    assert len(graphs) == 1
