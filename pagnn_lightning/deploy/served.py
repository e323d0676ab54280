"""A policy as an MLflow model. MLflow copies this file into the model, and runs it to load that."""

import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.protos.databricks_pb2 import INVALID_PARAMETER_VALUE
from mlflow.pyfunc.model import PythonModel

import pagnn_lightning as pagnn
from pagnn_lightning.receiver.geometry import stated_array
from pagnn_lightning.receiver.options import options_of

_ONE_AT_A_TIME = threading.Lock()  # Python catches warnings for all threads together.


class BadRequest(MlflowException, pagnn.InputError):
    """MLflow's server answers it with the status 400 and its message."""


class ServedPolicy(PythonModel):
    """``estimate`` or ``precode``, on pairs of real numbers, since MLflow has no complex ones."""

    def load_context(self, context: Any) -> None:
        config = context.model_config
        self.decide = pagnn.precode if config["task"] == "precoding" else pagnn.estimate
        self.options, self.output = options_of(config["task"], "server"), config["output"]
        self.fixed = {"model": context.artifacts["weights"], "trust": config["trust"]}

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        # MLflow would check requests against any annotations, in place of the signature.
        given = {key: value for key, value in (params or {}).items() if not _is_unset(key, value)}
        try:
            with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pagnn.OutOfRangeWarning)
                given |= self._tensors(model_input)
                given["array"] = stated_array(given.get("array"))  # A request may name no file.
                answer = self.decide(**given, **self.fixed)
        except pagnn.InputError as error:
            raise BadRequest(self._shown(error), INVALID_PARAMETER_VALUE) from None
        for each in caught:  # For a caller in Python, and for the server's log.
            warnings.warn(each.message, stacklevel=1)
        decision, *variance = answer if given.get("return_variance") else [answer]
        outputs = {self.output: np.stack([decision.real, decision.imag], -1)}
        outputs |= {"warnings": np.array([self._shown(each.message) for each in caught], str)}
        return outputs | dict(zip(["variance"], variance, strict=False))

    def _shown(self, message: object) -> str:
        """A client has no use for the place of the weights on the server."""
        return str(message).replace(self.fixed["model"], "The served model")

    def _tensors(self, inputs: Any) -> dict[str, np.ndarray]:
        """The SRS, and any option that is sent as a tensor."""
        inputs = inputs if isinstance(inputs, Mapping) else {"srs": inputs}
        known = ["srs", *(name for name, option in self.options.items() if option.as_tensor)]
        if "srs" not in inputs or inputs.keys() - {*known}:
            raise pagnn.InputError(
                f"The inputs must be srs, and any of {', '.join(known[1:])}; but they are "
                f"{', '.join(map(str, inputs))}."
            )
        try:
            tensors = {name: np.asarray(values, float) for name, values in inputs.items()}
        except (TypeError, ValueError) as error:
            raise pagnn.InputError(f"Each input must be a tensor of numbers: {error}") from error
        if tensors["srs"].shape[-1:] != (2,):
            raise pagnn.InputError(
                "srs needs a last axis of real and imaginary parts, but its shape is "
                f"{list(tensors['srs'].shape)}."
            )
        pairs = np.ascontiguousarray(tensors["srs"], np.float32)
        return tensors | {"srs": pairs.view(np.complex64)[..., 0]}


def _is_unset(name: str, value: Any) -> bool:
    """A signature has no None. An empty text or list stands in, or a negative number."""
    if name in ("user_antennas", "streams"):
        return bool(value == -1)
    return value in ("", []) or (name.endswith(("_power", "_hz", "_wavelengths")) and value < 0)


set_model(ServedPolicy())
