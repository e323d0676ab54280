"""What tasks and runs ask of a data module besides its batches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from pagnn_lightning.checkpoints.saved import Saved, read_saved
from pagnn_lightning.configurable import flatten
from pagnn_lightning.data.split import Split
from pagnn_lightning.policies.training import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pagnn_lightning.data.sampled import SampledData

# The arguments of every data module. They say how samples are drawn, not what the problem is.
SAMPLING_ARGUMENTS = (
    "batch_size",
    "shares_batch",
    "train_samples",
    "val_samples",
    "test_samples",
    "seed",
    "num_workers",
)


class DataDescription:
    """Answers that hold for any data. Data that knows more returns a subclass from ``describe``."""

    def __init__(self, data: "SampledData") -> None:
        self.data = data

    # For a run's record

    def params(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The problem as a run's flat parameters, from the arguments in the data's config."""
        return {
            key.replace("init_args.", ""): value
            for key, value in flatten(arguments)
            if key not in SAMPLING_ARGUMENTS
        }

    def identity(self) -> dict[str, Any]:
        """Whatever else decides its samples and its config does not tell, as plain data."""
        return {}

    def parts(self) -> list[Any]:
        """The objects that draw the samples. Their ``revision``s enter a run's fingerprint."""
        return [self.data]

    def policy_revisions(self) -> list[str]:
        """The names of a policy's revisions that count on this data."""
        return ["revision"]

    def account(self) -> str | None:
        """A few sentences for the user on how the samples were obtained, or None."""
        return None

    # For scoring

    def is_recording(self, split: Split) -> bool:
        """Whether the split has only what was measured, and no truth."""
        return False

    def alike_test_samples(self, samples: int) -> Tensor | None:
        """A label ``[sample]`` for each of the first test samples, unless all are independent.

        Samples with one label are alike, so that a standard error must count them as one.
        """
        return None

    # About a policy on this data

    def size_policy(self, policy: nn.Module) -> None:
        """Give a policy any sizes that it leaves to the data, or refuse one that can't serve it."""

    def find_weights(self, name: str, policy: type | None) -> Saved:
        """The weights that ``--weights`` names, for the class of policy that a config has."""
        return read_saved(name)

    def training_conditions(self) -> dict[str, Any]:
        """What a checkpoint's record is to say about the conditions that its training covered."""
        return {}

    def is_familiar_to(self, record: dict[str, Any]) -> bool:
        """Whether the weights with that record were trained on such data already."""
        return False

    def range_warnings(self, policy: nn.Module, trained: Provenance) -> tuple[str, ...]:
        """A warning if a test on this data lies outside what the policy's training covered."""
        return ()

    def symmetry_errors(
        self, policy: nn.Module, test_input: Callable[[int], Any]
    ) -> dict[str, float]:
        """How far the policy is from each symmetry, given its input for any one test sample."""
        return {}

    def picture(self, policy: nn.Module) -> "Figure | None":
        """A figure of what the policy has learned, if there is one to draw."""
        return None

    def decision_name(self, policy: nn.Module) -> str:
        """The variable under which a file holds a decision that has no named parts."""
        return "decision"
