"""A policy as an MLflow model, which answers requests by ``estimate`` or ``precode``."""

import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import INVALID_PARAMETER_VALUE
from mlflow.pyfunc.model import PythonModel

from pagnn_lightning.deploy.signature import given_options
from pagnn_lightning.errors import InputError, OutOfRangeWarning
from pagnn_lightning.receiver.api import estimate, precode
from pagnn_lightning.receiver.geometry import stated_array
from pagnn_lightning.receiver.options import options_of

_ONE_AT_A_TIME = threading.Lock()  # Python catches warnings for all threads together.


class BadRequest(MlflowException, InputError):
    """MLflow's server answers it with the status 400 and its message."""


class ServedPolicy(PythonModel):
    """``estimate`` or ``precode``, on pairs of real numbers, since MLflow has no complex ones.

    A registered model stores the artifact ``weights``, and the config's ``task``, ``output`` and
    ``trust``. Every later release has to read those.
    """

    def load_context(self, context: Any) -> None:
        config = context.model_config
        self.decide = precode if config["task"] == "precoding" else estimate
        self.options = options_of(config["task"], "server")
        self.output, self.trust = config["output"], config["trust"]
        self.weights = context.artifacts["weights"]

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        # MLflow would check requests against any annotations, in place of the signature.
        try:
            with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", OutOfRangeWarning)
                given = given_options(params or {}, self.options) | self._tensors(model_input)
                given["array"] = stated_array(given.get("array"))  # A request may name no file.
                answer = self.decide(**given, model=self.weights, trust=self.trust)
        except InputError as error:
            raise BadRequest(self._without_path(error), INVALID_PARAMETER_VALUE) from None
        for each in caught:  # For a caller in Python, and for the server's log.
            warnings.warn(each.message, stacklevel=1)

        outputs = {"warnings": np.array([self._without_path(each.message) for each in caught], str)}
        decision = answer
        if given.get("return_variance"):
            decision, outputs["variance"] = answer
        return {self.output: np.stack([decision.real, decision.imag], -1)} | outputs

    def _without_path(self, message: object) -> str:
        """A client has no use for the place of the weights on the server."""
        return str(message).replace(self.weights, "The served model")

    def _tensors(self, inputs: Any) -> dict[str, np.ndarray]:
        """The SRS, and any option that is sent as a tensor."""
        if not isinstance(inputs, Mapping):
            inputs = {"srs": inputs}
        tables = [name for name, option in self.options.items() if option.as_tensor]
        if "srs" not in inputs or inputs.keys() - {"srs", *tables}:
            raise InputError(
                f"The inputs must be srs, and any of {', '.join(tables)}; but they are "
                f"{', '.join(map(str, inputs))}."
            )
        try:
            tensors = {name: np.asarray(values, float) for name, values in inputs.items()}
        except (TypeError, ValueError) as error:
            raise InputError(f"Each input must be a tensor of numbers: {error}") from error
        if tensors["srs"].shape[-1:] != (2,):
            raise InputError(
                "srs needs a last axis of real and imaginary parts, but its shape is "
                f"{list(tensors['srs'].shape)}."
            )
        pairs = np.ascontiguousarray(tensors["srs"], np.float32)
        return tensors | {"srs": pairs.view(np.complex64)[..., 0]}
