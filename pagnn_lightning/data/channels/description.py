"""What the data of a MU-MISO link tells tasks and runs about itself."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from pagnn_lightning.checkpoints.hardware import other_hardware
from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.checkpoints.migrations import upgraded_params
from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.checkpoints.shipped import find_weights
from pagnn_lightning.configurable import as_config, flatten
from pagnn_lightning.data.channels.downlink import Downlink, DownlinkDescription
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.pagnn.heat_maps import attention_layers, heat_maps
from pagnn_lightning.policies.symmetry import symmetry_errors
from pagnn_lightning.policies.training import Provenance
from pagnn_lightning.radio.sounding import noise_power_at
from pagnn_lightning.solvers.wmmse import tries_schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pagnn_lightning.data.channels.modules import ChannelData

_DECISION_NAMES = {"estimation": "estimate", "precoding": "precoder"}
_DOWNLINK_FLAGS = ("downlink_snr_db", "downlink_subframe", "subcarrier_group")
_ROUNDING = 1e-9

# The arguments that the data module may be left to choose.
_AUTOMATIC_ARGUMENTS = (
    "antennas",
    "array",
    "users",
    "user_antennas",
    "streams",
    "subframes",
    "srs_repetitions",
    "subcarriers",
    "speed_kmh",
)


def chosen_sizes(params: Mapping[str, Any]) -> dict[str, Any]:
    """The values that those arguments took, from a run's parameters. Empty for other data."""
    if not {"antennas", "array"} <= params.keys():
        return {}
    sizes = upgraded_params(dict(params))
    return {name: sizes[name] for name in _AUTOMATIC_ARGUMENTS if name in sizes}


class LinkDescription(DownlinkDescription):
    data: "ChannelData"

    def params(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The link as the data module has settled it, and the source's arguments."""
        data, setting = self.data, self.data.setting
        source = arguments.get("source", {}).get("init_args", {})
        params: dict[str, Any] = {
            "antennas": setting.array.antennas,
            "source": type(data.source).__name__,
            **setting.as_flags(),
            "array": str(setting.array),
            **dict(flatten(source, "source.")),
        }
        if not setting.sounding.is_full:
            params["sounding"] = type(setting.sounding).__name__
            params |= dict(flatten(as_config(setting.sounding).get("init_args", {}), "sounding."))
        if data.task == "estimation":
            params = {key: value for key, value in params.items() if key not in _DOWNLINK_FLAGS}
        for key in ("horizon", "link_adaptation", "qam_order"):
            if getattr(data, key):
                params[key] = getattr(data, key)
        return params

    def identity(self) -> dict[str, Any]:
        """The antennas' positions, since several names and spacings can give the same array."""
        array = self.data.setting.array
        if array.kind == "unknown":
            return {"array": None}
        return {"array": array.positions().round(decimals=9).tolist()}

    def parts(self) -> list[Any]:
        return [self.data, self.data.source, self.data.setting.sounding]

    def policy_revisions(self) -> list[str]:
        """Corrections at a high downlink SNR leave the runs on other links as they are."""
        names = super().policy_revisions()
        if tries_schedule(noise_power_at(self.data.setting.downlink_snr_db)):
            names.append("high_snr_revision")
        return names

    def account(self) -> str | None:
        return self.data.source.account()

    def is_recording(self, split: Split) -> bool:
        return self.data.source.is_recording(split)

    def alike_test_samples(self, samples: int) -> Tensor | None:
        return self.data.source.alike_test_samples(self.data.setting_of(Split.TEST), samples)

    def downlink(self) -> Downlink:
        return Downlink(bool(self.data.setting.user_weights), qam_order=self.data.qam_order)

    def size_policy(self, policy: nn.Module) -> None:
        setting = self.data.setting
        largest_link = self.data.training_extremes()[-1]
        if isinstance(policy, Policy):
            if policy.is_wideband and not (setting.band or policy.takes_narrowband):
                raise InputError(f"{policy.method} is wideband, so it needs --data.subcarriers.")
            if getattr(policy, "predicts", False) and not setting.horizon:
                raise InputError(f"{policy.method} predicts, so it needs --data.horizon.")
            policy.size_for(setting, largest_link)
        for part in policy.modules():
            if isinstance(part, Policy):
                if part.link:
                    raise InputError(f"{part.method} is not for {type(self.data).__name__}.")
                if not setting.sounding.is_full:
                    part.check_takes_fewer_pilots()
                # A part that is built any later would have weights that the optimiser lacks.
                if missing := part.missing_sizes():
                    raise InputError(
                        f"{type(part).__name__} is inside a policy; give its {missing[0]}."
                    )
                part.size_for(setting, largest_link)  # It may still have directions="auto".

    def find_weights(self, name: str, policy: type | None) -> Saved:
        """A name such as ``pagnn`` stands for the shipped weights that suit this link."""
        setting = self.data.setting
        if policy is None:
            wideband = setting.band is not None
            return find_weights(
                name, self.data.task, setting.array, wideband, setting.is_prediction
            )
        if not issubclass(policy, Policy):
            return super().find_weights(name, policy)
        predicts = getattr(policy, "predicts", False)
        return find_weights(name, policy.task, setting.array, policy.is_wideband, predicts)

    def training_conditions(self) -> dict[str, Any]:
        array_kind = self.data.setting.array.kind
        return {"array_kind": array_kind, "trained_range": self.data.trained_range()}

    def is_familiar_to(self, record: dict[str, Any]) -> bool:
        """Whether the weights were trained on this channel model, over ranges that cover ours."""
        trained_on = record["config"]["data"].get("init_args", {})
        known_source, source = trained_on.get("source"), as_config(self.data.source)
        if not known_source or known_source["class_path"] != source["class_path"]:
            return False
        if not known_source.get("init_args", {}).items() <= source.get("init_args", {}).items():
            return False
        if self.data.setting.gain_spread_db != trained_on.get("gain_spread_db", 0):
            return False
        if other_hardware(trained_on, self.data.setting):
            return False
        if record.get("array_kind") != self.data.setting.array.kind:
            return False
        covered = record.get("trained_range", {})
        return all(
            covered[name][0] - _ROUNDING <= low and high <= covered[name][1] + _ROUNDING
            for name, (low, high) in self.data.trained_range().items()
            if name in covered
        )

    def range_warnings(self, policy: nn.Module, trained: Provenance) -> tuple[str, ...]:
        if not isinstance(policy, Policy):
            return ()
        saved = Saved(trained.path or Path(), trained.record, {})
        return Model(policy.method, policy, saved).outside_range(self.data.setting)

    def symmetry_errors(
        self, policy: nn.Module, test_input: Callable[[int], Any]
    ) -> dict[str, float]:
        if not isinstance(policy, Policy):
            return {}
        last_sample = self.data.samples(Split.TEST) - 1
        return symmetry_errors(policy, test_input(0), test_input(last_sample))

    def picture(self, policy: nn.Module) -> "Figure | None":
        """Heat maps of any positional attention."""
        if not attention_layers(policy):
            return None
        return heat_maps(policy, self.data.setting.array)

    def decision_name(self, policy: nn.Module) -> str:
        return _DECISION_NAMES.get(getattr(policy, "task", ""), "decision")
