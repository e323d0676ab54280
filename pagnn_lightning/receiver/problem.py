"""Choosing the objective and the constraint of a plan, and what is given for each user."""

from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.problem import Problem, check_weights
from pagnn_lightning.radio.streams import check_streams
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.read import Source


def choose_problem(model: Model, source: Source, given: Options, notes: Notes) -> Problem:
    """The model's own, but for what is given."""
    policy: Any = model.policy
    problem = policy.problem.changed(given["objective"], given["constraint"])
    for name, text in problem.names().items():
        notes.choose(name, text, "the model's own" if given.get(name) is None else "given")
    has_weights = "user_weights" in source.tables
    notes.warnings += policy.shortcomings(problem, has_weights, policy.problem, model.name)
    return problem


def user_table(source: Source, name: str, user_antennas: int) -> Tensor | None:
    """That option, if it is given, as ``[sample or 1, user × its antenna]``."""
    if name not in source.tables:
        return None
    values, samples, users = source.tables[name], source.samples, source.users // user_antennas
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, but are {values.dtype}.")
    if values.shape == (users, 1) and samples != users:  # As a spreadsheet has a vector.
        values = values.T
    table = torch.from_numpy(values.astype(float))
    if name == "user_weights":
        check_weights(torch.atleast_1d(table), samples, users)
    elif table.shape not in ((), (users,), (1, users), (samples, users)):
        raise InputError(
            f"{name} must be one number, [user] or [sample, user], which is [{users}] or "
            f"[{samples}, {users}], but its shape is {list(table.shape)}."
        )
    elif table.ndim == 1 and samples == users > 1:
        raise InputError(
            f"{name} could be one for each sample or for each user; give it as [1, {users}] or "
            f"[{samples}, {users}]."
        )
    table = table.expand(1, users) if table.ndim < 2 else table
    return table.repeat_interleave(user_antennas, 1)


def antennas_and_streams(source: Source, given: Options) -> tuple[int, int]:
    """Those of each user."""
    antennas = 1 if given["user_antennas"] is None else given["user_antennas"]
    ports = source.antennas * source.polarizations
    streams = min(antennas, ports) if given["streams"] is None else given["streams"]
    check_streams(ports, antennas, streams)
    if source.users % antennas:
        raise InputError(f"A user axis of {source.users} can't hold {antennas} antennas a user.")
    return antennas, streams
