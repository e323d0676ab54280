"""The whole pipeline as a policy, so that a study scores what a user of it gets."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from pagnn_lightning.configurable import import_class
from pagnn_lightning.errors import InputError, OutOfRangeWarning
from pagnn_lightning.inference.api import estimate, precode
from pagnn_lightning.inference.models.loading import CLASSICAL
from pagnn_lightning.inference.models.saved import read_saved
from pagnn_lightning.inference.models.shipped import SHIPPED, files_of
from pagnn_lightning.policies.base import Estimator, Observation, Policy, Precoder
from pagnn_lightning.policies.robust import SOLVES
from pagnn_lightning.radio.sounding import snr_db_at


class Pipeline(Policy):
    """One call of ``estimate`` or ``precode`` for each batch, with its warnings silenced.

    The call is given what a user knows of their link: the array, the pilots and the timing. It is
    also given the channel power, which the downlink SNR is relative to.

    Args:
        model: The name of shipped weights or of a classical method.
        gives_noise: Whether it is given the noise power too, or has to measure it.
        gives_doppler: Likewise for the largest Doppler shift.
        check: As for those functions.
        estimator: For a precoder, a model whose estimate of the last subframe replaces the SRS.
    """

    def __init__(
        self,
        model: str = "adaptive",
        gives_noise: bool = False,
        gives_doppler: bool = False,
        check: bool | None = None,
        estimator: str | None = None,
    ) -> None:
        super().__init__()
        if model not in (names := [*SHIPPED, *CLASSICAL[self.task]]):
            raise InputError(
                f"The pipeline's model must be one of {', '.join(names)}, not {model}."
            )
        self.model, self.gives_noise, self.gives_doppler = model, gives_noise, gives_doppler
        if estimator not in (
            None,
            *[*SHIPPED, *CLASSICAL["estimation"]] * (self.task == "precoding"),
        ):
            raise InputError(f"The estimator of a pipeline for {self.task} can't be {estimator}.")
        self.check, self.estimator = check, estimator
        self.name_variant(given_noise=gives_noise, given_doppler=gives_doppler)

    def loaded_parts(self) -> list[Path | type]:
        """All that its models' names can stand for, since the SRS decides among them."""
        parts: list[Path | type] = []
        for name, task in ((self.model, self.task), (self.estimator, "estimation")):
            if name in CLASSICAL[task]:
                parts.append(type(CLASSICAL[task][name]()))
            elif name:
                files = files_of(name, task)
                parts += files
                parts += [import_class(read_saved(f).policy_config["class_path"]) for f in files]
        return parts

    def adapter(self, observation: Observation) -> None:
        """The pipeline takes any SRS whole."""

    def forward(self, observation: Observation) -> Tensor:
        doppler_hz = observation.doppler / observation.subframe_s
        with warnings.catch_warnings(action="ignore", category=OutOfRangeWarning):
            return self._answer(
                observation,
                model=self.model,
                noise_power=observation.noise_power if self.gives_noise else None,
                max_doppler_hz=doppler_hz if self.gives_doppler else None,
                channel_power=1.0,
                check=self.check,
                user_antennas=observation.user_antennas,
                array=observation.array,
                sounded=observation.sounded,
                horizon=observation.horizon,
                subframe_s=observation.subframe_s,
            )

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        raise NotImplementedError


class PipelineEstimator(Pipeline, Estimator):
    method = "pipeline"

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        result: Tensor = estimate(observation.srs, **options)
        return result.expand_as(observation.srs)  # A prediction stands in every subframe.


class PipelinePrecoder(Pipeline, Precoder):
    method = "pipeline"
    uses = (*Precoder.uses, *SOLVES)

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        srs, snr_db = observation.srs, snr_db_at(observation.downlink_noise_power)
        if self.estimator:
            last = observation.mask()[0, 0, :, -1] if observation.is_wideband else None
            srs = estimate(
                srs[:, :, :, -1:],
                **options | {"model": self.estimator, "horizon": 0, "sounded": last},
            )
            options |= {"sounded": None, "noise_power": 0.0}
        options |= vars(self.problem_in(observation)) | {"user_weights": observation.weight_table()}
        options |= {
            "subcarrier_group": observation.subcarrier_group,
            "streams": observation.streams,
        }
        if observation.user_downlink_noise_power is None:
            return precode(srs, downlink_snr_db=snr_db, **options)
        each = observation.own_powers() / observation.table(
            "downlink_noise_power"
        )  # Users report it.
        return precode(
            srs, downlink_snr_db=10 * each[:, :: observation.user_antennas].log10(), **options
        )
