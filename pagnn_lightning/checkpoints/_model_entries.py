"""The migrations' entries for the policies and the tasks."""

from typing import Any

ADDED_ARGUMENTS: dict[str, dict[str, Any]] = {
    "Task": {"weight_decay": 0.0},
    "PrecodingData": {"qam_order": None},
}
CHANGED_DEFAULTS: dict[str, dict[str, Any]] = {
    "Task": {"learning_rate": 0.01, "warmup_fraction": 0.05},
    "EstimationTask": {"log_loss": False},
    "PrecodingTask": {"equal_power_fraction": 0.1},
    "ChannelData": {"batch_size": 32},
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
