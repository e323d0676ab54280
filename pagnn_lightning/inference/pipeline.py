"""The one way from a user's SRS to an answer. Each stage has a file of its own."""

from collections.abc import Callable, Iterable, Iterator

import torch

from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.inference.correct import correct, restore
from pagnn_lightning.inference.measure import measure
from pagnn_lightning.inference.models.loading import Model, load_for, narrowband_twin
from pagnn_lightning.inference.options import Options
from pagnn_lightning.inference.plan import Plan, make_plan, refuse_unfit
from pagnn_lightning.inference.read import Chunk, Source
from pagnn_lightning.inference.run import check, run
from pagnn_lightning.inference.view import View
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.problem import PAPERS_PROBLEM
from pagnn_lightning.radio.setting import samples_per_chunk

Watch = Callable[[Iterator[Chunk]], Iterable[Chunk]]  # Such as a progress bar.


def prepare(source: Source, task: str, given: Options, watch: Watch = iter) -> Plan:
    """Load the model, measure the input, and decide what to do with it."""
    model, array = _model_for(source, task, given)
    models = [model, *narrowband_twin(model, array)]
    views = [View.of(each, array, source) for each in models]
    refuse_unfit(model, views[0], source, given)
    measured = measure(watch(source.blocks()), views, source.noise_power)
    return make_plan(source, given, models, measured)


def execute(source: Source, plan: Plan, store: Callable[..., None], watch: Watch = iter) -> None:
    """Call ``store`` with each block of the source, and then the parts of its answer."""
    for message in plan.input_warnings:
        warn_out_of_range(message)
    pending = [*plan.range_warnings]  # An input that the model refuses is spared them.
    for block in source.blocks():
        answers = []
        for chunk in watch(block.split(samples_per_chunk(plan.setting))):
            corrected = correct(plan, chunk)
            answer = check(plan, run(plan, corrected))
            answers.append(restore(plan, corrected, *answer))
            while pending:
                warn_out_of_range(pending.pop())
        store(block, *map(torch.cat, zip(*answers, strict=True)))


def _model_for(source: Source, task: str, given: Options) -> tuple[Model, AntennaArray]:
    """Shipped weights depend on whether the source has a band, and that on what they can take."""

    def load(wideband: bool) -> tuple[Model, AntennaArray]:
        geometry = source.array, given["spacing_wavelengths"], given["row_spacing_wavelengths"]
        kind = wideband, task == "estimation" and given["horizon"] != 0
        return load_for(given["model"], task, source.antennas, *geometry, given["trust"], *kind)

    model, array = load(source.has_subcarriers)
    spans_band = not getattr(model.policy, "problem", PAPERS_PROBLEM).is_the_papers
    source.arrange(source.has_subcarriers and (model.is_wideband or spans_band))
    if source.has_subcarriers and not source.band:
        model, array = load(wideband=False)
    source.order_ports(array)
    return model, array
