"""Choosing how to treat SRS that has subcarriers, by what the SRS itself shows."""

from collections.abc import Callable
from dataclasses import replace

import torch

from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.inference.levels import UnmeasurableNoise
from pagnn_lightning.inference.models import Model, narrowband_twin
from pagnn_lightning.inference.runner import Runner
from pagnn_lightning.inference.survey import heard_bands
from pagnn_lightning.policies.grouped import can_track
from pagnn_lightning.radio.arrays import AntennaArray, UnknownArray
from pagnn_lightning.solvers.band_noise import DelayProfile
from pagnn_lightning.solvers.beams import follows_lines, lines_of
from pagnn_lightning.solvers.combs import Comb

MIN_SOUNDED = 12  # With fewer subcarriers, the narrowband weights take each by itself.
MIN_LINE = 3  # Along fewer antennas, a plane wave can't be told from any other.
TESTED_ENTRIES = 2**16


def start_running(model: Model, array: AntennaArray, start: Callable[[Model], Runner]) -> Runner:
    """The runner for a model, or for its narrowband twin where that suits the input better.

    Args:
        model: What the user has asked for.
        array: The antennas.
        start: Measures the input for a model.
    """
    if not model.policy.is_wideband:
        return start(model)
    if (twin := narrowband_twin(model, array)) is None:
        return _with_its_geometry(start(model))
    try:
        runner = start(model)
        if not (doubt := _against_wideband(runner)):
            return _with_its_geometry(runner)
    except UnmeasurableNoise:
        doubt = "seem unrelated or out of order, or are too few"
    runner = start(twin())
    warn_out_of_range(f"The subcarriers {doubt}, so each is estimated by itself.")
    return runner


def _against_wideband(runner: Runner) -> str | None:
    srs = heard_bands(runner.excerpt)
    if not len(srs):
        return None
    if srs.any(1).sum(1).max() < MIN_SOUNDED:
        return f"that are sounded are fewer than {MIN_SOUNDED}"
    if runner.model.predicts and not can_track(*runner.excerpt.shape[1:]):
        return "are too many to predict together"
    is_white = DelayProfile.of(srs).is_white(runner.levels.noise_power)
    return "seem unrelated or out of order" if is_white else None


def _with_its_geometry(runner: Runner) -> Runner:
    """A model that can do without the array's geometry is spared a wrong one."""
    array, srs = runner.setting.array, heard_bands(runner.excerpt)
    lines = lines_of(array)
    if not runner.model.serves_any_array or lines.shape[1] < MIN_LINE or not len(srs):
        return runner
    sounded = srs[0].any(0)
    alike = srs[(srs.any(1) == sounded).all(1)][: max(1, TESTED_ENTRIES // srs[0].numel())]
    unit = (runner.levels.channel_power * runner.setting.noise_power) ** -0.5
    if not follows_lines(Comb((alike * unit).to(torch.complex64), sounded).srs[:, lines]):
        warn_out_of_range(
            f"The SRS does not fit the array {array}, so that is taken as unknown; check the order "
            "and the calibration of its ports."
        )
        runner.setting = replace(runner.setting, array=UnknownArray(array.antennas))
    return runner
