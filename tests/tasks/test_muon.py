"""Which weights Muon takes, and that it steps as PyTorch's does."""

import copy
from pathlib import Path

import pytest
import torch

from pagnn_lightning.policies import (
    AttentionCNNEstimator,
    ComplexPAGNNPrecoder,
    DualCNNEstimator,
    TransformerEstimator,
)
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.studies.planning.budgets import config_arguments
from pagnn_lightning.tasks.muon import Muon, muon, muon_revision

BETAS = (0.9, 0.99)


def pytorchs_muon(matrices, momentum=0.95):
    return torch.optim.Muon(matrices, 0.01, 0.1, momentum, adjust_lr_fn="match_rms_adamw")


def step_alike(optimizers, weights, matrices):
    """Give each weight and its matrix the same random gradient, and step."""
    for weight, matrix in zip(weights, matrices, strict=True):
        weight.grad = torch.randn(weight.shape)
        matrix.grad = weight.grad.flatten(1).clone()
    for optimizer in optimizers:
        optimizer.step()


@pytest.mark.parametrize("shape", [(16, 40), (40, 16), (16, 8, 5), (48, 4, 1, 5), (16, 16, 2)])
@pytest.mark.parametrize("momentum", [0.5, 0.95])
def test_each_weight_steps_as_pytorch_steps_its_matrix(shape, momentum):
    torch.manual_seed(0)
    starts = [torch.randn(shape) for _ in range(3)]
    weights = [start.clone() for start in starts]
    matrices = [start.flatten(1).clone() for start in starts]
    optimizers = Muon(weights, 0.01, momentum), pytorchs_muon(matrices, momentum)
    for _ in range(3):
        step_alike(optimizers, weights, matrices)
    for start, weight, matrix in zip(starts, weights, matrices, strict=True):
        ours, theirs = (weight - start).flatten(1), matrix - start.flatten(1)
        assert (ours - theirs).norm() < 0.02 * theirs.norm()  # Both round to bfloat16.


def test_it_goes_on_from_the_state_of_pytorchs_muon():
    """Older checkpoints hold that state."""
    torch.manual_seed(0)
    weight, matrix = torch.zeros(16, 40), torch.zeros(16, 40)
    ours, theirs = Muon([weight], 0.01), pytorchs_muon([matrix])
    for _ in range(10):
        step_alike([theirs], [weight], [matrix])
    ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    matrix.zero_()
    step_alike([ours, theirs], [weight], [matrix])
    assert (weight - matrix).norm() < 0.02 * matrix.norm()


@pytest.mark.parametrize(
    "network",
    [
        lambda: AttentionCNNEstimator(subframes=1, array_axes=1),
        lambda: AttentionCNNEstimator(subframes=1, array_axes=2),
        lambda: DualCNNEstimator(subframes=1, array_axes=1),
        lambda: TransformerEstimator(subframes=1),
    ],
)
def test_muon_takes_nearly_all_of_a_baselines_weights(network):
    """Adam is left the biases, the norms, and the thin layers at both ends."""
    groups = muon(network(), 0.01, BETAS).param_groups
    by_muon, by_adam = (sum(weight.numel() for weight in group["params"]) for group in groups)
    assert by_muon > 0.95 * (by_muon + by_adam)


def test_muon_takes_all_of_complex_pagnn_but_an_embedding_of_the_users():
    plain, embedded = (ComplexPAGNNPrecoder(2, embedded_users=users) for users in (0, 4))
    (everything,) = muon(plain, 0.01, BETAS).param_groups
    by_muon, by_adam = muon(embedded, 0.01, BETAS).param_groups
    assert len(by_muon["params"]) == len(everything["params"]) == len([*plain.parameters()])
    assert len(by_adam["params"]) == 8  # One for each layer.
    assert (muon_revision(plain), muon_revision(embedded)) == (0, 1)


@pytest.mark.parametrize(
    ("task", "configs"),
    [
        ("estimation", ["pagnn", "cnn-attention", "dual-cnn", "transformer", "vanilla-gnn"]),
        ("precoding", ["pagnn", "gnn-2d", "gnn-1d2d", "transformer"]),
    ],
)
def test_the_papers_budget_gives_muon_to_pagnn_and_to_all_its_rivals(task, configs):
    for config in configs:
        arguments = config_arguments(Method(config, config), task, "paper", Path())
        assert "--model.optimizer=muon" in arguments, config
