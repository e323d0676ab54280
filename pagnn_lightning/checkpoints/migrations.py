"""Reading what earlier releases stored, so that it means what it meant then.

A stored config lacks the arguments that were added after it, and some leave out those that were
at their defaults. ``ADDED_ARGUMENTS`` and ``CHANGED_DEFAULTS`` fill them in. Both are keyed by a
class's name, and hold for its subclasses too. So a new argument can have the best default.

``numpy_numbers.py`` reads the NumPy numbers in old checkpoints.
"""

from typing import Any

from pagnn_lightning.checkpoints.arguments import Arguments, entries_for, map_arguments
from pagnn_lightning.configurable import defaults_of

FIRST_VERSION = "0.1.0"  # That of every result which does not say.

# Each argument that is newer than release 0.1.0, with the value that gives the behaviour before it.
# A fingerprint leaves it out while it has that value, so finished runs are still found.
ADDED_ARGUMENTS: dict[str, Arguments] = {
    "Task": {"weight_decay": 0.0, "momentum": 0.95, "compile": False},
    "ChannelTask": {"learn_pilots": False},
    "ChannelData": {"hop_order": "ascending", "sounding": None, "phase_bits": None},
    "PrecodingData": {"qam_order": None, "rf_chains": None},
    "ComplexPAGNNPolicy": {"operator_step": False},
    "OMPEstimator": {"most_atoms": None},
    "PerfectRZFBound": {"loading": 1.0},
    "ChannelFile": {"legacy": True, "split": "auto", "gap": None, "test_path": None},
}
# Each older argument whose default has changed since, with its default in release 0.1.0.
CHANGED_DEFAULTS: dict[str, Arguments] = {
    "Task": {"learning_rate": 0.01, "warmup_fraction": 0.05, "optimizer": "adam"},
    "EstimationTask": {"log_loss": False},
    "PrecodingTask": {"equal_power_fraction": 0.1},
    "ChannelData": {"batch_size": 32, "speed_kmh": 30.0},
    "ChannelFile": {"test_fraction": 0.2},
    "PAGNNEstimator": {"directions": 128, "gain": 1 / 64, "batch_norm": True},
    "WidebandPAGNNEstimator": {"lag_window": None, "skip": False},
    "PAGNNPrecoder": {"directions": 128, "user_antennas": 1},
    "WidebandPAGNNPrecoder": {"lag_window": None},
    "AttentionCNNEstimator": {"batch_norm": True},
    "WidebandCNNEstimator": {"domain": "spatial", "skip": False},
    "OutdatedRZFPrecoder": {"loading": 1.0},
    "DualCNNEstimator": {"batch_norm": True},
    "VanillaGNNEstimator": {"batch_norm": True},
    "WidebandVanillaGNNEstimator": {"domain": "spatial", "skip": False},
    "WidebandComplexPAGNNEstimator": {"width": 8, "layers": 6},
    "ComplexPAGNNPrecoder": {"gate_width": 16, "sees_weights": False, "user_antennas": 1},
    "WidebandComplexPAGNNPrecoder": {"width": 12, "layers": 2, "user_layers": 6},
}

# A config whose section ``run`` has all these keys was written by a run, and not by hand.
_WRITTEN_BY_A_RUN = {"tags", "checkpoint_steps", "patience_s"}
# Modules that a config file may name a policy by. ``pagnn_lightning.policies`` has them all.
_FORMER_POLICY_MODULES = ("bounds", "cnns", "gmm", "gnns", "transformers")

# The tag of a study's run in release 0.1.0, which holds the fingerprint that it had then.
RELEASED_JOB_TAG = "study.job"
# Release 0.1.0 left these parameters out of a run's record while they had these values.
_UNLOGGED_OF_A_LINK = {
    "gain_spread_db": "0.0",
    "user_weights": "()",
    "walker_share": "0.0",
    "user_antennas": "1",
    "streams": "1",
    "power_control": "0.0",
}
_UNLOGGED_OF_A_BAND = {"unused_subcarriers": "()", "missed_subcarriers": "()", "hops": "1"}

# Release 0.1.0 put these into the configs and the commands of a study's runs.
_STUDY_TAGS = ("mlflow.parentRunId", "mlflow.runName")
_STUDY_TAG_PREFIX = "study."
# The rest serves ``studies/released.py``, which computes the fingerprints of release 0.1.0.
# Those left out each argument that was at its default, except for these arguments.
ALWAYS_COUNTED = {
    "AdaptiveEstimator": "array_axes width layers rounds",
    "AdaptivePrecoder": "array_axes width layers rounds doppler_shifts iterations",
    "AttentionCNNEstimator": "subframes array_axes width layers domain",
    "DualCNNEstimator": "subframes array_axes width layers",
    "GMMEstimator": "antennas components max_iterations",
    "GNN1D2DPrecoder": "antennas subframes width layers user_layers user_width",
    "GNN2DPrecoder": "subframes width layers input_positions",
    "IterativePrecoder": "iterations",
    "OMPEstimator": "oversampling",
    "PAGNNEstimator": "subframes width layers domain directions lag_window",
    "PAGNNPrecoder": "subframes width layers domain directions lag_window",
    "TransformerEstimator": "subframes width layers heads domain positional_encoding",
    "TransformerPrecoder": "users subframes width layers heads",
    "VanillaGNNEstimator": "subframes width layers domain input_positions",
    "Task": "learning_rate warmup_fraction equal_power_fraction",
    "ChannelData": "source uplink_snr_db carrier_hz subframe_s batch_size val_samples test_samples",
    "Ranges": "antennas users subframes uplink_snr_db downlink_snr_db downlink_subframe speed_kmh"
    " clusters",
    "CDL": "profile sector_deg train_users val_users test_users pool_seed",
    "ChannelFile": "axes variable upa_order normalization val_fraction test_fraction split_seed",
    "MixedChannels": "clusters paper_share rayleigh_share rayleigh_antennas",
    "SalehValenzuela": "clusters rays gain_variance azimuth_range_deg elevation_range_deg"
    " angle_spread_deg movement_range_deg",
}
# Those fingerprints held these fields at the values that the data resolved, not at the given ones.
RELEASED_SETTLED_FIELDS = ("srs_repetitions", "speed_kmh", "downlink_snr_db", "downlink_subframe")
# Those fingerprints left out these arguments of the data. The positions stood for the spacings.
RELEASED_IGNORED_ARGUMENTS = ("num_workers", "spacing_wavelengths", "row_spacing_wavelengths")
# How the SHA-256 of each weight file of release 0.1.0 begins.
RELEASED_WEIGHTS = (
    *("757980b3", "01c1ea84", "d93726b1", "17a1a07f", "f99b4a69", "981513a5"),
    *("5ace4afb", "e0f739a9", "88c2fca3", "cafe6d7d", "bc4b7c06", "177d6c45"),
    *("bd5c5af8", "1e67e55f", "693e8ec5", "be47b5ae", "61621433", "f1392635"),
    *("28aef8a3", "3662f772", "f3299b39", "42913015", "5a87c3c7", "026f0f77"),
)


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A stored config, with each argument that it lacks at the value that it had then."""
    return map_arguments(config, lambda kind, given: earlier_defaults(kind) | given)


def completed_config(config: dict[str, Any]) -> dict[str, Any]:
    """A config to be stored, with today's value of each argument that an upgrade would fill in.

    A user's subclass may leave those to its base, through ``**kwargs``.
    """

    def completed(kind: type, given: Arguments) -> Arguments:
        defaults = defaults_of(kind)
        current = {name: defaults[name] for name in earlier_defaults(kind) if name in defaults}
        return current | given

    return map_arguments(config, completed)


def upgraded_file(config: dict[str, Any]) -> dict[str, Any]:
    """A config file. One that a run wrote is upgraded, and a user's own takes today's defaults."""
    config = _with_current_modules(config)
    run = config.get("run")
    is_from_a_run = isinstance(run, dict) and run.keys() >= _WRITTEN_BY_A_RUN
    return upgraded_config(config) if is_from_a_run else config


def _with_current_modules(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    config = {key: _with_current_modules(value) for key, value in config.items()}
    module, _, name = str(config.get("class_path")).rpartition(".")
    package, _, inner = module.rpartition(".")
    if package == "pagnn_lightning.policies" and inner in _FORMER_POLICY_MODULES:
        config["class_path"] = f"{package}.{name}"
    return config


def without_added_arguments(config: Any) -> Any:
    """A config as release 0.1.0 would have written it, as far as that behaved the same."""

    def older(kind: type, given: Arguments) -> Arguments:
        added = entries_for(kind, ADDED_ARGUMENTS)
        return {
            name: value
            for name, value in without_idle_arguments(kind, given).items()
            if name not in added or value != added[name]
        }

    return map_arguments(config, older)


def without_idle_arguments(kind: type, given: Arguments) -> Arguments:
    """Leave out the added arguments that can't change a run's result, and so its fingerprint.

    Compiling changes only the rounding, as another processor does. The order of hops changes
    nothing unless users hop.
    """
    added = entries_for(kind, ADDED_ARGUMENTS)
    if "compile" in added:
        return {name: value for name, value in given.items() if name != "compile"}
    if "hop_order" not in added:
        return given
    ranges: Any = given.get("train_ranges") or {}
    ranges = ranges.get("init_args", ranges)  # A dataclass may be given with or without its class.
    if given.get("hops") != 1 or ranges.get("hops"):
        return given
    return {name: value for name, value in given.items() if name != "hop_order"}


def upgraded_params(params: dict[str, str]) -> dict[str, str]:
    """A run's MLflow parameters, with those that release 0.1.0 left out."""
    unlogged: dict[str, str] = {}
    if "antennas" in params:
        unlogged |= _UNLOGGED_OF_A_LINK
    if "subcarriers" in params:
        unlogged |= _UNLOGGED_OF_A_BAND
    if params.get("hops", "1") != "1":
        unlogged["hop_order"] = "ascending"
    return params | {name: text for name, text in unlogged.items() if name not in params}


def without_ignored_controls(trainer: Arguments) -> Arguments:
    """An old checkpoint's trainer arguments, less those that its release ignored.

    A run that is resumed then goes on as it began. Such a checkpoint has no count of its samples.
    """
    ignored = {"enable_autolog_hparams", "enable_checkpointing", "model_registry"}
    if trainer.get("logger") is False:
        ignored.add("logger")
    if not trainer.get("limit_train_batches"):  # The training was one long epoch.
        ignored |= {"max_epochs", "min_epochs", "reload_dataloaders_every_n_epochs"}
    return {name: value for name, value in trainer.items() if name not in ignored}


def without_study_tags(tags: dict[str, str]) -> dict[str, str]:
    """Drop the study's tags from a config of release 0.1.0, so that a repeat stays outside it."""
    if RELEASED_JOB_TAG not in tags:
        return tags
    return {
        key: value
        for key, value in tags.items()
        if key not in _STUDY_TAGS and not key.startswith(_STUDY_TAG_PREFIX)
    }


def upgraded_tracker(state: dict[str, Any]) -> dict[str, Any]:
    """A tracker's saved state of any version, as the latest has it."""
    if state["tracker_version"] > 1:
        return state
    learned_user, update, done = state["job"] or (None, None, 0)
    users = {}
    for name, track in state["tracks"].items():
        pending = (update, done) if name == learned_user else None
        users[name] = _upgraded_user(track, state["_noise"][name], pending)
    renamed = {name.removeprefix("_"): value for name, value in state.items()}
    return renamed | {
        "shape": tuple(state["_shape"] or ()),
        "users": users,
        "inspections": {"since": 0, "gap": state["_noise_due"] - state["_updates"]},
    }


def _upgraded_user(track: dict[str, Any], noise_power: float, pending: Any) -> dict[str, Any]:
    """Version 1 had one track, which kept missed soundings and left its jumps' gain in ``offset``.

    It scored only the model and holding.
    """
    offset = track["offset"]
    gain = 1.0 if offset is None else float(offset[0].abs())
    history, age = [srs * gain for srs in track["history"]], 0
    while history and not history[-1].any():
        history, age = history[:-1], age + 1

    record = track["record"]
    model, held, apart, stated = (
        gain**2 * record[name] for name in ("error", "held", "apart", "stated")
    )
    bound = (model * held) ** 0.5
    shared = max(-bound, min((model + held - apart) / 2, bound))
    # Turning and the line have done as holding has. Zero has done worse than any blend of them.
    errors = [[model, shared, shared, shared, 0.0]]
    errors += [[shared, held, held, held, 0.0]] * 3
    errors += [[0.0, 0.0, 0.0, 0.0, 1e3 * held]]
    no_mean = 0.0, 0.0
    plain = {
        "length": track["length"],
        "aligns": False,
        "noise_power": noise_power,
        "history": history,
        "age": age,
        "latest": track["latest"] * gain if history else None,
        "offset": None if offset is None else offset.sgn(),
        "unexplained": None,
        "unlearned": track["unlearned"],
        "recent_jump": 0,
        "scores": (errors, record["weight"]),
        "stated": (stated, record["weight"]),
        "aligned_share": no_mean,
        "correlation": no_mean,
        "learned": track["lesson"] and track["lesson"] | {"strong": [], "taps": {}},
        "pending": pending,
    }
    received = [srs if offset is None else srs * offset for srs in track["history"][-1:]]
    return {"tracks": [plain], "received": received, "scores": no_mean}


def earlier_defaults(kind: type) -> Arguments:
    """For each new or changed argument, the value that gives the behaviour of release 0.1.0."""
    return entries_for(kind, CHANGED_DEFAULTS) | entries_for(kind, ADDED_ARGUMENTS)
