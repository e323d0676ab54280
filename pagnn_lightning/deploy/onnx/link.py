"""The link that a file is fixed to: that of the training, with any sizes that the user changes."""

from typing import Any

from pagnn_lightning.checkpoints.loading import Model, load_for
from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.radio.array_specs import ArraySpec, antennas_in
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.setting import Setting


def model_and_link(
    saved: Saved, spec: ArraySpec | None, sizes: dict[str, Any], trust: bool
) -> tuple[Model, Setting]:
    """``sizes`` may hold the link's sizes, its comb and subcarrier_group, and downlink_snr_db."""
    ranges = saved.record.get("trained_range", {})
    largest_trained = {name: high for name, (_, high) in ranges.items()}
    link = _trained_link(saved, largest_trained)
    link["antennas"] = antennas_in(spec or link.get("array", "ula")) or link["antennas"]
    link |= sizes
    model, array = load_for(saved.path, saved.record["task"], link["antennas"], spec, trust=trust)
    _check_that_sizes_apply(model, sizes)

    band = _band(link, largest_trained.get("subcarriers")) if model.policy.is_wideband else None
    horizon = link.get("horizon", 0)
    setting = Setting(
        array,
        link["users"],
        link["subframes"],
        downlink_snr_db=link.get("downlink_snr_db", Setting.downlink_snr_db),
        band=band,
        horizon=horizon,
        is_prediction=model.policy.task == "estimation" and horizon > 0,
    )
    for message in model.lost_steps() + model.outside_range(setting, only={*sizes, "antennas"}):
        warn_out_of_range(message)
    return model, setting


def _trained_link(saved: Saved, largest_trained: dict[str, Any]) -> dict[str, Any]:
    """The data's arguments. A size that they leave open is the largest that training saw."""
    subframes = saved.policy_config.get("init_args", {}).get("subframes", 1)
    arguments = saved.config["data"].get("init_args", {})
    given = {name: value for name, value in arguments.items() if value is not None}
    return {"users": 1, "antennas": 1, "subframes": subframes} | largest_trained | given


def _check_that_sizes_apply(model: Model, sizes: dict[str, Any]) -> None:
    method = model.policy.method
    of_a_band = sizes.keys() & {"subcarriers", "comb", "subcarrier_group"}
    if of_a_band and not model.policy.is_wideband:
        raise InputError(f"{method} is narrowband, so it takes no --{min(of_a_band)}.")
    if "downlink_snr_db" in sizes and "downlink_snr" not in model.policy.uses:
        raise InputError(f"{method} does not use the --downlink_snr_db.")


def _band(link: dict[str, Any], trained_subcarriers: int | None) -> Band:
    unused = ()
    if link["subcarriers"] == trained_subcarriers:  # Their numbers mean nothing in another band.
        unused = tuple(link.get("unused_subcarriers", ()))
    return Band(
        link["subcarriers"],
        link.get("subcarrier_spacing_hz", Band.subcarrier_spacing_hz),
        link.get("comb", 1),
        unused,
        subcarrier_group=link.get("subcarrier_group", 1),
        hops=link.get("hops", 1),
        hop_order=link.get("hop_order", Band.hop_order),
    )
