"""The one way from a user's SRS to an answer: measure, plan, and run on each chunk."""

from collections.abc import Callable, Iterable, Iterator

import torch

from pagnn_lightning.checkpoints.loading import Model, load_for
from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.isolation import own_precision
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.radio.setting import samples_per_chunk
from pagnn_lightning.receiver.measure import measure
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.plan import Plan, make_plan, refuse_unfit
from pagnn_lightning.receiver.read import Chunk, Source
from pagnn_lightning.receiver.run import Tally, on_device, run
from pagnn_lightning.receiver.view import View

Watch = Callable[[Iterator[Chunk]], Iterable[Chunk]]  # Such as a progress bar.


@own_precision()
def prepare(source: Source, task: str, given: Options, watch: Watch = iter) -> Plan:
    """Load the model, measure the input, and decide what to do with it."""
    model, array = _model_for(source, task, given)
    refuse_unfit(model, View.of(model, array, source), source, given)
    survey = measure(watch(source.blocks()), source.noise_power)
    return make_plan(source, given, model, array, survey)


@own_precision()
def execute(source: Source, plan: Plan, store: Callable[..., None], watch: Watch = iter) -> None:
    """Call ``store`` with each block of the source, and then the parts of its answer."""
    for message in plan.input_warnings:
        warn_out_of_range(message)
    policy, tally = on_device(plan.model.policy, plan.device), Tally()
    pending = [*plan.range_warnings]  # They wait until the model has taken some of the input.
    for block in source.blocks():
        answers = []
        for chunk in watch(block.split(samples_per_chunk(plan.setting))):
            answers.append(run(plan, policy, chunk, tally))
            while pending:
                warn_out_of_range(pending.pop())
        store(block, *map(torch.cat, zip(*answers, strict=True)))
    for message in tally.warnings(plan):
        warn_out_of_range(message)


def _model_for(source: Source, task: str, given: Options) -> tuple[Model, AntennaArray]:
    """The model and its array. It also arranges the source for them.

    A file's subcarriers stay together only for a model that can take a band. If they can't stay
    together, the shipped weights are the narrowband ones.
    """

    def load(wideband: bool) -> tuple[Model, AntennaArray]:
        return load_for(
            given["model"],
            task,
            source.antennas,
            source.array,
            given["spacing_wavelengths"],
            given["row_spacing_wavelengths"],
            given["trust"],
            wideband,
            predicts=task == "estimation" and source.horizons != (0,),
        )

    model, array = load(source.has_subcarriers)
    spans_band = not getattr(model.policy, "problem", DEFAULT_PROBLEM).is_default
    source.arrange(source.has_subcarriers and (model.policy.is_wideband or spans_band))
    if source.has_subcarriers and not source.band:
        model, array = load(wideband=False)
    source.order_ports(array)
    return model, array
