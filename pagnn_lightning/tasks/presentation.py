"""All that tables and figures know of the shipped tasks, their links and their methods.

Studies and reports name none of these themselves. What is not listed here, such as a parameter of
a user's own data, is shown under its own name.
"""

# The metrics that every table of a task has. The first ranks the methods.
USUAL_METRICS = {"estimation": ("mse", "nmse_db"), "precoding": ("sum_rate",)}

# How a swept parameter reads on an axis and in a table's corner.
AXIS_LABELS = {
    "antennas": "Antennas N",
    "array": "Array",
    "carrier_hz": "Carrier (Hz)",
    "comb": "Comb",
    "downlink_snr_db": "Downlink SNR (dB)",
    "gain_spread_db": "Spread of the gains (dB)",
    "horizon": "Horizon (subframes)",
    "phase_bits": "Bits of a phase shifter",
    "rf_chains": "RF chains",
    "sites": "Sites",
    "sounding.feedback_bits": "Feedback bits B",
    "sounding.pilots": "Pilots",
    "sounding.seed": "Draw of the random patterns",
    "source.clusters": "Clusters",
    "source.scenario": "Cell",
    "source.user_sectors": "Each user has its own sector",
    "speed_kmh": "Speed (km/h)",
    "steps": "Training steps",
    "subcarriers": "Subcarriers",
    "subframe_s": "Time between soundings (s)",
    "subframes": "Sounded subframes",
    "surface.rows": "Rows and columns of elements",
    "train_samples": "Training samples",
    "uplink_snr_db": "Uplink SNR (dB)",
    "user_antennas": "Antennas of a user",
    "users": "Users K",
}
# The parameters that a report gives in its caption, if all its runs share them.
LINK_PARAMETERS = ("antennas", "users", "uplink_snr_db", "downlink_snr_db")
# Parameters that make another problem, and so another table, and those that only tune a training.
PROBLEM_PARAMETERS = ("user_weights",)
TUNING_PARAMETERS = ("equal_power_fraction",)

# The headings of the scores of single users, and the score whose distribution a report draws.
USER_SCORE_HEADINGS = {"rate": "A user's rate (bit/s/Hz)", "sinr_db": "A user's SINR (dB)"}
USUAL_USER_SCORE = "rate"
# The heading of each cost that tells how far a policy is from a symmetry.
SYMMETRY_HEADINGS = {"user_error": "Asymmetry: users", "antenna_error": "Asymmetry: antennas"}

SIZES_IN_RUN_NAMES = {"antennas": "N", "users": "K"}  # Parameters, and their symbols.

BOUND_MARKER = "_"  # The marker of the genie-aided methods, which are no rivals in a ranking.
# Each method's colour, under its family's marker. A family shares a hue.
METHOD_FAMILIES = {
    "o": {
        "pagnn": "#d62728",
        "pagnn-spatial": "#ff8c82",
        "pagnn-window": "#ff9500",
        "pagnn-shipped": "#7f0000",
    },
    "h": {"pagnn-complex": "#e0218a", "pagnn-complex-shipped": "#8c0f55"},
    "*": {"pagnn-recorded": "#e8663c", "adaptive-recorded": "#2b6fd6"},
    "D": {
        "adaptive": "#4fa8ff",
        "adaptive-shipped": "#0b3c9d",
        "adaptive-small": "#7b68ee",
        "adaptive-held": "#9ecae1",
        "pipeline": "#00426b",
    },
    "s": {
        "gnn-2d": "#2ca02c",
        "gnn-2d-positions": "#93d36e",
        "vanilla-gnn": "#14652f",
        "vanilla-gnn-positions": "#66c2a5",
        "vanilla-gnn-angular": "#3c8d5a",
    },
    "x": {"gnn-1d2d": "#00b5b5"},  # It often ties with gnn-2d, which a solid marker would hide.
    "^": {
        "transformer": "#9467bd",
        "transformer-angular": "#54278f",
        "transformer-no-pe": "#f08ad2",
    },
    "v": {"cnn-attention": "#c9c21a", "cnn-attention-angular": "#7d7a00", "dual-cnn": "#d6189b"},
    "P": {
        "omp": "#d2a06b",
        "omp-oversampled": "#8c510a",
        "gmm": "#00798c",
        "wiener": "#8c564b",
        "group-wmmse": "#2a9d5c",
        "robust": "#1f77b4",
    },
    "p": {"threshold": "#c49a6c", "autoregressive": "#00a08c", "block-diagonalization": "#b07a30"},
    "X": {
        "ls": "#c2c2c2",
        "lmmse": "#7f7f7f",
        "sample-lmmse": "#4d4d4d",
        "wmmse-outdated": "#999999",
        "cell-lmmse": "#858585",
        "user-lmmse": "#474747",
        "rzf-outdated": "#9e9e9e",
        "greedy-rzf": "#8f8f8f",
        "maximum-ratio": "#bdbdbd",
        "local-rzf": "#8a8a8a",
        "central-rzf": "#525252",
    },
    BOUND_MARKER: {
        "wmmse-perfect": "#000000",
        "rzf-perfect": "#556677",
        "robust-perfect": "#101010",
        "alternating-perfect": "#080808",
        "genie-rays": "#1a1a1a",
        "genie-clusters": "#667788",
    },
}


def family_name(method: str) -> str:
    """The name under which a method is in ``METHOD_FAMILIES``, if it is there."""
    return method.removeprefix("wideband-")
