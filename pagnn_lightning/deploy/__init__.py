"""Models outside this package: ONNX files, MLflow's registry, and its server."""

from pagnn_lightning import runs  # noqa: F401 (It configures MLflow before that is imported.)
