"""Choosing the objective, the constraint and the users' weights of a plan."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.models.loading import Model
from pagnn_lightning.inference.notes import Notes
from pagnn_lightning.inference.options import Options
from pagnn_lightning.inference.read import Source
from pagnn_lightning.radio.problem import Problem, check_weights


def choose_problem(
    model: Model, source: Source, given: Options, notes: Notes
) -> tuple[Problem, Tensor | None]:
    """The model's own, but for what is given; and any weights ``[sample or 1, user]``."""
    policy: Any = model.policy
    problem = policy.problem.changed(given["objective"], given["constraint"])
    for name, text in problem.names().items():
        notes.choose(name, text, "the model's own" if given.get(name) is None else "given")
    weights = None if source.user_weights is None else _table(source)
    notes.warnings += policy.shortcomings(problem, weights is not None, policy.problem, model.name)
    return problem, weights


def _table(source: Source) -> Tensor:
    values, users = np.asarray(source.user_weights), source.users
    if values.dtype.kind not in "biuf":
        raise InputError(f"user_weights must be real numbers, but are {values.dtype}.")
    if values.shape == (users, 1) and source.samples != users:  # As a spreadsheet has a vector.
        values = values.T
    weights = torch.from_numpy(values.astype(float))
    check_weights(weights, source.samples, users)
    return weights.reshape(-1, users)
