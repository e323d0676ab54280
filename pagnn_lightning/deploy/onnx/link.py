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
    data = saved.config["data"].get("init_args", {})
    trained = {key: high for key, (_, high) in saved.record.get("trained_range", {}).items()}
    given = {key: value for key, value in data.items() if value is not None}
    of_policy = {"subframes": saved.policy_config.get("init_args", {}).get("subframes", 1)}
    link = {"users": 1, "antennas": 1} | of_policy | trained | given
    link["antennas"] = antennas_in(spec or link.get("array", "ula")) or link["antennas"]
    link |= sizes
    model, array = load_for(saved.path, saved.record["task"], link["antennas"], spec, trust=trust)

    band, of_the_band = None, sizes.keys() & {"subcarriers", "comb", "subcarrier_group"}
    if model.policy.is_wideband:
        is_resized = link["subcarriers"] != trained.get("subcarriers")
        band = Band(
            link["subcarriers"],
            link.get("subcarrier_spacing_hz", Band.subcarrier_spacing_hz),
            link.get("comb", 1),
            () if is_resized else tuple(link.get("unused_subcarriers", ())),
            subcarrier_group=link.get("subcarrier_group", 1),
        )
    elif of_the_band:
        raise InputError(
            f"{model.policy.method} is narrowband, so it takes no --{min(of_the_band)}."
        )
    horizon = link.get("horizon", 0)
    is_prediction = model.policy.task == "estimation" and horizon > 0
    frame = link["users"], link["subframes"]
    snr_db = link.get("downlink_snr_db", Setting.downlink_snr_db)
    if "downlink_snr_db" in sizes and "downlink_snr" not in model.policy.uses:
        raise InputError(f"{model.policy.method} does not use the --downlink_snr_db.")
    timing = {"horizon": horizon, "is_prediction": is_prediction}
    setting = Setting(array, *frame, downlink_snr_db=snr_db, band=band, **timing)
    for message in model.lost_steps() + model.outside_range(setting, only={*sizes, "antennas"}):
        warn_out_of_range(message)
    return model, setting
