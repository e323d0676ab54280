"""Sweeps of runs, with their tables and figures."""

from pagnn_lightning import runs  # noqa: F401 (It configures MLflow before that is imported.)
