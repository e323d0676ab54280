"""A policy as an MLflow model. MLflow copies this file into the model, and runs it to load that."""

from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

import pagnn_lightning as pagnn
from pagnn_lightning.inference.geometry import stated_array


class ServedPolicy(PythonModel):
    """``estimate`` or ``precode``, on pairs of real numbers, since MLflow has no complex ones."""

    def load_context(self, context: Any) -> None:
        config = context.model_config
        self.decide = pagnn.precode if config["task"] == "precoding" else pagnn.estimate
        self.output = config["output"]
        self.fixed = {"model": context.artifacts["weights"], "trust": config["trust"]}

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        # MLflow would check requests against any annotations, in place of the signature.
        pairs = np.ascontiguousarray(model_input["srs"], np.float32)
        given = {key: value for key, value in (params or {}).items() if not _is_unset(key, value)}
        given["array"] = stated_array(given.get("array"))  # A request may name no file.
        answer = self.decide(pairs.view(np.complex64)[..., 0], **given, **self.fixed)
        decision, *variance = answer if given.get("return_variance") else [answer]
        outputs = {self.output: np.stack([decision.real, decision.imag], -1)}
        return outputs | dict(zip(["variance"], variance, strict=False))


def _is_unset(name: str, value: Any) -> bool:
    """A signature has no None. An empty text or list stands in, or a negative number."""
    return value in ("", []) or (name.endswith(("_power", "_hz", "_wavelengths")) and value < 0)


set_model(ServedPolicy())
